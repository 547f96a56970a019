"""Wavefield reconstruction inversion, with and without dual variables."""
