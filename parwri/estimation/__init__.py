"""The physics that a job leaves unstated, estimated from the data."""
