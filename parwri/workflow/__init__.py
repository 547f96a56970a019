"""This package runs an inversion: its batches, strategies, validation, checkpoints and log."""
