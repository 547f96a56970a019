"""This package provides the data that an inversion fits, and the bands that predict them."""
