"""This package turns shot records into a survey and spectra."""
