"""First-break times, and the paths that they belong to."""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Real, robust_deviation
from parwri.physics.survey import Survey


@dataclass(frozen=True, eq=False)
class Picks:
    """A `time` (s) for each of the `survey`'s traces, with any known `error` (s)."""

    survey: Survey
    time: Real
    error: Real | None = None

    @property
    def distances(self) -> Real:
        """Straight ones (m), also where the stations stand beside a line."""
        aside = self.survey.aside
        return np.hypot(self.survey.distances, 0.0 if aside is None else aside)

    def with_error(self, error: float | None) -> "Picks":
        """One (s) for all, if there is one."""
        return self if error is None else replace(self, error=np.full(len(self.time), error))

    def deviations(self, residual: Real) -> Real:
        """Standard ones (s): the errors, scaled up if the typical `residual` (s) is larger."""
        if self.error is None:
            return np.full(len(residual), robust_deviation(residual) + 1e-100)
        return self.error * max(robust_deviation(residual / self.error), 1.0)
