"""Over-relaxation of the model step, by a factor that finds its own level."""

import numpy as np

from parwri import tuning
from parwri.arrays import Array, Real


class Relaxation:
    """diag(LᴴL) is the curvature that receivers all around would see.

    A surface survey sees a fraction of it, so the published step is several times too short. But
    with full coverage a longer one is unstable, and then successive steps point opposite ways.
    So the factor grows while they agree and shrinks when they do not. A `stated` one stays.
    """

    def __init__(self, stated: float | None, x: Array) -> None:
        self._adapts = stated is None
        self.factor, self.last = np.array(stated or tuning.FIRST_RELAXATION), np.zeros_like(x)

    def observe(self, step: Array, illumination: Real) -> None:
        step = step * np.sqrt(illumination)
        size = np.linalg.norm(step) * np.linalg.norm(self.last)
        if self._adapts and size > 0:
            cosine = np.vdot(step, self.last).real / size
            growth = np.exp(tuning.RELAXATION_RATE * (cosine - tuning.RELAXATION_NEUTRAL))
            self.factor = np.array(np.clip(self.factor * growth, *tuning.RELAXATION_RANGE))
        self.last = step
