"""Faults of the recording, which are found and edited before the first batch."""
