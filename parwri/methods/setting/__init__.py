"""Fitting a few numbers of the physics to a few gathers, in a model that may be far from right."""
