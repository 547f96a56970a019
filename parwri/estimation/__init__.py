"""This package estimates, from the data, the physics that a job leaves unstated."""
