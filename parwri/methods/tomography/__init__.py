"""First-arrival traveltime tomography."""
