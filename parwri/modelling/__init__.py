"""Data modelled in a job's true model."""
