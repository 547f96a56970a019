"""This package measures the dispersion of surface waves, and finds flat layers that explain it."""
