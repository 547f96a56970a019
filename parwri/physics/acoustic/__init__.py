"""Sound waves, with density, attenuation and known VTI anisotropy."""
