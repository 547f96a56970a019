"""This package holds the priors on a model: total variation, bounds, constraints and smoothing."""
