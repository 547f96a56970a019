"""Parallel frequency-domain waveform inversion."""
