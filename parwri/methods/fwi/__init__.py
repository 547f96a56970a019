"""Reduced-space inversion: the data misfit and its gradient."""
