"""What a model must obey: bounds, a fixed region, and constraint sets."""

from dataclasses import dataclass, replace

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real
from parwri.physics.medium import Medium
from parwri.priors.constraints.intersection import Intersection

_ROUGH = 4


@dataclass(frozen=True, eq=False)
class Limits:
    """Lower and upper bounds at each node, on velocity (m/s) and α. They meet off `free`.

    Where there is no α, its bounds may have a single node.

    `sets` is the intersection of the velocity bounds with further constraints, if there are any.
    """

    velocity: tuple[Real, Real]
    alpha: tuple[Real, Real]
    free: Mask
    sets: Intersection | None = None

    def reached(self, before: Real, after: Real) -> tuple[Mask, Mask]:
        """Return where the velocity `after` lies at the lower and at the upper bound, and the one
        `before` did not."""
        lower, upper = tuning.NEAR_BOUND * self.velocity[0], self.velocity[1] / tuning.NEAR_BOUND
        return (after <= lower) & (before > lower), (after >= upper) & (before < upper)

    def clip_m(self, m: Real) -> Real:
        return np.clip(m, self.velocity[1] ** -2, self.velocity[0] ** -2)

    def project_m(self, m: Real, sweeps: int | None = _ROUGH) -> Real:
        """A squared slowness exactly within the bounds, whose velocity lies in all sets.

        Inside an iteration a few warm-started `sweeps` do. None projects to full precision.
        """
        m = self.clip_m(m)
        if self.sets is None:
            return m
        return np.clip(self.sets.project(m**-0.5, sweeps), *self.velocity) ** -2

    def project_alpha(self, alpha: Real) -> Real:
        return np.clip(alpha, *self.alpha)

    def clip(self, medium: Medium) -> Medium:
        alpha = None if medium.alpha is None else self.project_alpha(medium.alpha)
        return replace(medium, m=self.clip_m(medium.m), alpha=alpha)
