"""A simulation that steps in time, and sums its spectra on the fly."""
