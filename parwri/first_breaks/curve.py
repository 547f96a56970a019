"""This module fits one time-distance curve to all picks of a survey."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from parwri.arrays import Real
from parwri.first_breaks.picks import Picks

_TERMS, _ROUNDS, _MOST_PICKS = 10, 6, 5000  # the curve's terms, reweightings and picks


@dataclass(frozen=True, eq=False)
class TimeCurve:
    """This is the traveltime curve t(r) = `delay` + Σ slowness × length × (1 − exp(−r / length)).

    It is concave, like the first arrival over any flat layers. `reach` is the longest distance (m).
    """

    delay: float
    slownesses: Real
    lengths: Real
    reach: float

    @classmethod
    def fit(cls, picks: Picks, delayed: bool = True) -> "TimeCurve":
        """Fit the curve by least absolute values, with extra weight on the near offsets.

        Unless it may be `delayed`, it passes through the origin.
        """
        order = np.lexsort((picks.time, picks.distances))[:: len(picks.time) // _MOST_PICKS + 1]
        distance, time = picks.distances[order], picks.time[order]
        reach = float(distance.max())
        # A bend before the nearest picks could not be told from a delay.
        nearest = min(2 * float(np.quantile(distance, 0.03)), reach / 2)
        sharpest = nearest if delayed else nearest / 2
        lengths = np.append(np.geomspace(max(sharpest, reach / 500), reach, _TERMS), 1e6 * reach)
        terms = -lengths * np.expm1(-distance[:, None] / lengths) / reach
        terms = np.column_stack([terms, np.outer(np.ones(len(time)), [delayed, -1 * delayed])])
        weights = nearness = (distance + nearest) ** -0.5
        for _ in range(_ROUNDS):
            found = nnls(terms * weights[:, None], time * weights, maxiter=100 * _TERMS)[0]
            misses = np.abs(time - terms @ found) + 1e-3 * np.ptp(time) + 1e-300
            weights = nearness / np.sqrt(misses)
        return cls(float(found[-2] - found[-1]), found[:-2] / reach, lengths, reach)

    def time(self, distance: Real) -> Real:
        """Return the traveltime (s), including the delay."""
        terms = self.lengths * np.expm1(-distance[:, None] / self.lengths)
        return self.delay - terms @ self.slownesses

    def speed(self, distance: Real) -> Real:
        """Return the apparent velocity (m/s), capped at twenty times that at zero offset."""
        slowness = np.exp(-distance[:, None] / self.lengths) @ self.slownesses
        return 1 / np.maximum(slowness, self.slownesses.sum() / 20 + 1e-300)

    def profile(self) -> tuple[Real, Real]:
        """Return depths (m) and velocities (m/s) from the Herglotz-Wiechert integral."""
        # The farthest picks are left out, because they are few and come from the line's ends alone.
        distance = 0.6 * self.reach * np.linspace(0, 1, 400) ** 2
        speed = self.speed(distance)
        integrand = np.arccosh(np.maximum(speed[:, None] / speed, 1))
        return integrand @ np.gradient(distance) / np.pi, speed
