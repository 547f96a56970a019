"""This package describes a survey: its stations, traces, spectra and wavelets."""
