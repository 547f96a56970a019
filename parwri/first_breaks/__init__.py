"""This package picks first breaks, computes their traveltimes, and inverts them by tomography."""
