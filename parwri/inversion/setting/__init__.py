"""Measuring what a job leaves unsaid about its physics, before and between the batches."""
