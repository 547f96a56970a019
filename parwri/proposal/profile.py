"""A velocity that rises with depth, from first breaks along a surface."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from parwri.arrays import Real
from parwri.methods.tomography.picks import Picks

_TERMS, _ROUNDS, _MOST = 10, 6, 5000  # of the curve; of reweighting; picks


@dataclass(frozen=True, eq=False)
class TimeCurve:
    """t(r) = `delay` + Σ slowness × length × (1 − exp(−r / length)), which can only bend down.

    So does the first arrival over any flat layers. `reach` (m) is the greatest distance.
    """

    delay: float
    slownesses: Real
    lengths: Real
    reach: float

    @classmethod
    def through(cls, picks: Picks) -> "TimeCurve":
        """By least absolute values, with every octave of distance counting more than its share."""
        order = np.lexsort((picks.time, picks.distances))[:: len(picks.time) // _MOST + 1]
        distance, time = picks.distances[order], picks.time[order]
        reach = float(distance.max())
        # A bend before the nearest picks could not be told from a delay.
        nearest = min(2 * float(np.quantile(distance, 0.03)), reach / 2)
        lengths = np.append(np.geomspace(max(nearest, reach / 500), reach, _TERMS), 1e6 * reach)
        terms = -lengths * np.expm1(-distance[:, None] / lengths) / reach
        terms = np.column_stack([terms, np.ones(len(time)), -np.ones(len(time))])
        weights = nearness = (distance + nearest) ** -0.5
        for _ in range(_ROUNDS):
            found = nnls(terms * weights[:, None], time * weights, maxiter=100 * _TERMS)[0]
            misses = np.abs(time - terms @ found) + 1e-3 * np.ptp(time) + 1e-300
            weights = nearness / np.sqrt(misses)
        return cls(float(found[-2] - found[-1]), found[:-2] / reach, lengths, reach)

    def time(self, distance: Real) -> Real:
        """In s, with the delay."""
        terms = self.lengths * np.expm1(-distance[:, None] / self.lengths)
        return self.delay - terms @ self.slownesses

    def speed(self, distance: Real) -> Real:
        """The apparent one (m/s). A curve that flattens early is not followed beyond twentyfold."""
        slowness = np.exp(-distance[:, None] / self.lengths) @ self.slownesses
        return 1 / np.maximum(slowness, self.slownesses.sum() / 20 + 1e-300)

    def profile(self) -> tuple[Real, Real]:
        """Depths (m) and velocities (m/s), by the Herglotz-Wiechert integral.

        The farthest picks are few, and come from the line's ends alone, so they are left out.
        """
        distance = 0.6 * self.reach * np.linspace(0, 1, 400) ** 2
        speed = self.speed(distance)
        integrand = np.arccosh(np.maximum(speed[:, None] / speed, 1))
        return integrand @ np.gradient(distance) / np.pi, speed
