"""This module holds first-break picks."""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Mask, Real, robust_deviation
from parwri.survey.geometry import Survey

_WILD = 4.0  # standard deviations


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

    def where(self, chosen: Mask) -> "Picks":
        error = None if self.error is None else self.error[chosen]
        return Picks(self.survey.where(chosen), self.time[chosen], error)

    def joined(self, other: "Picks", whole: Survey) -> "Picks":
        """Return these and the `other` picks of a `whole` survey, without their errors."""
        places = np.r_[self.survey.places_in(whole), other.survey.places_in(whole)]
        order = np.argsort(places)
        return Picks(whole.where(places[order]), np.r_[self.time, other.time][order])

    def with_error(self, error: float | None) -> "Picks":
        """Return the picks with this one `error` (s) for all, or unchanged if it is None."""
        return self if error is None else replace(self, error=np.full(len(self.time), error))

    def wild(self, residual: Real) -> Mask:
        """Mark the picks whose `residual` (s) is too large for their error and for the others'."""
        return np.abs(residual) > _WILD * self.deviations(residual)

    def deviations(self, residual: Real) -> Real:
        """Return standard deviations (s): the errors, scaled up to any larger `residual` (s)."""
        if self.error is None:
            return np.full(len(residual), robust_deviation(residual) + 1e-100)
        return self.error * max(robust_deviation(residual / self.error), 1.0)
