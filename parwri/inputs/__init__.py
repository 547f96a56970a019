"""This package turns a job and its files into an earth model, a survey and spectra."""
