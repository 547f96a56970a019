"""How predicted data are compared with observed ones: wavelets, weights, noise and norms."""
