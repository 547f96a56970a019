"""Stations, traces, spectra and wavelets."""
