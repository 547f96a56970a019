"""Factor once, solve many: sparse direct solvers behind one protocol."""
