"""Smoothed, weighted total variation (Maharramov and Biondi, 2015, eq. 4 and 7)."""

import numpy as np

from parwri.arrays import Real
from parwri.priors.domain import Domain


def smooth_tv(x: Real, domain: Domain, weight: Real | float, epsilon: float) -> tuple[float, Real]:
    """Σ w √(|∇x|² + ε²), and its gradient."""
    slopes = domain.gradient(x)
    length = np.sqrt(np.sum(slopes**2, axis=0) + epsilon**2)
    return float(np.sum(weight * length)), domain.adjoint(slopes * (weight / length))
