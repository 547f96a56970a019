"""Smoothed, weighted total variation (Maharramov and Biondi, 2015, eq. 4 and 7)."""

from collections.abc import Sequence

import numpy as np

from parwri.arrays import Real
from parwri.priors.differences import gradient, gradient_adjoint


def smooth_tv(
    x: Real, spacing: Sequence[float], weight: Real | float, epsilon: float
) -> tuple[float, Real]:
    """Σ w √(|∇x|² + ε²), and its gradient."""
    slopes = gradient(x, spacing)
    length = np.sqrt(np.sum(slopes**2, axis=0) + epsilon**2)
    return float(np.sum(weight * length)), gradient_adjoint(slopes * (weight / length), spacing)
