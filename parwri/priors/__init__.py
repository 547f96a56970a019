"""Total variation, bounds, constraint sets and projections. Nothing here knows of waves."""
