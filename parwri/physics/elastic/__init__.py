"""P and S waves in 2D, under a free surface or a sea, by finite elements."""
