"""A job and its files become an earth, a survey and spectra."""
