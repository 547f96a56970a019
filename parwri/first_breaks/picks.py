"""This module holds first-break picks and estimates their errors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Real, robust_deviation
from parwri.first_breaks.picker import STEPS, Breaks
from parwri.survey.geometry import Survey


@dataclass(frozen=True, eq=False)
class Picks:
    """This holds a `time` (s) for each of the `survey`'s traces, and its `error` (s) if known."""

    survey: Survey
    time: Real
    error: Real | None = None

    @property
    def distances(self) -> Real:
        """Return the straight source-receiver distances (m), including any crossline offset."""
        aside = self.survey.aside
        return np.hypot(self.survey.distances, 0.0 if aside is None else aside)

    def with_error(self, error: float | None) -> "Picks":
        """Return the picks with this one `error` (s) for all, or unchanged if it is None."""
        return self if error is None else replace(self, error=np.full(len(self.time), error))

    def deviations(self, residual: Real) -> Real:
        """Return standard deviations (s): the errors, scaled up to any larger `residual` (s)."""
        if self.error is None:
            return np.full(len(residual), robust_deviation(residual) + 1e-100)
        return self.error * max(robust_deviation(residual / self.error), 1.0)


def reciprocity_errors(sources: Real, receivers: Real, breaks: Breaks, period: float) -> Real:
    """Return each pick minus that of the reciprocal path (s), or NaN if no trace is near it.

    `sources` and `receivers` have a row for each pick.
    """
    distance = np.linalg.norm(receivers - sources, axis=1)
    apart, other = KDTree(np.hstack([sources, receivers])).query(np.hstack([receivers, sources]))
    miss = breaks.time - breaks.time[other] - breaks.slowness * (distance - distance[other])
    # Within a quarter of the slowest wavelength, two stations see the same ground.
    reach = period / 4 / (np.quantile(breaks.slowness, 0.95) + 1e-300)
    return np.where(apart < np.minimum(reach, distance / 2), miss, np.nan)


def pick_errors(breaks: Breaks, misses: Real, period: float) -> Real:
    """Return each pick's standard error (s). Unpaired picks get the median reciprocity error."""
    paired = np.isfinite(misses)
    usual = np.median(np.abs(misses[paired])) if paired.any() else 0.0
    opposite = np.where(paired, misses, usual)
    return np.sqrt((period / STEPS / 2) ** 2 + breaks.scatter**2 + opposite**2 / 2)
