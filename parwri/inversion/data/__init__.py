"""The spectra that are fitted, and what is done to them first."""
