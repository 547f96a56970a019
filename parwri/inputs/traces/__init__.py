"""Shot records become a survey and spectra."""
