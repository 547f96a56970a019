"""Grid, stencil, absorbing layers, attenuation laws, sources and receivers."""
