"""This module tells whether one prediction is better than another by more than chance."""

from dataclasses import dataclass

import numpy as np

from parwri import tuning
from parwri.arrays import Index, Real

_FEW_GATHERS = 3  # too few for their scatter to give a standard error


@dataclass(frozen=True)
class Gain:
    """One cost lies under another by this `mean`, which has this standard `error`."""

    mean: float
    error: float

    @classmethod
    def of(cls, shot: Index, before: Real, after: Real) -> "Gain":
        """Compare two costs (nf, m) of the same m samples, which belong to the gathers `shot`.

        A model's errors join a gather's samples, so only a few gathers have those counted singly.
        """
        samples = np.mean(before - after, axis=0)
        mean, counts = float(samples.mean()), np.bincount(shot)
        if np.count_nonzero(counts) > _FEW_GATHERS:
            samples = np.bincount(shot, samples)[counts > 0] / counts[counts > 0]
        if len(samples) < 2:
            return cls(mean, np.inf)
        return cls(mean, float(np.std(samples, ddof=1) / np.sqrt(len(samples))))

    def with_another(self, other: "Gain") -> "Gain":
        """Return its mean with a gain that was found in other data."""
        return Gain((self.mean + other.mean) / 2, float(np.hypot(self.error, other.error)) / 2)

    def exceeds(self, least: float) -> bool:
        return self.mean > max(least, tuning.DEVIATIONS * self.error)

    @property
    def wins(self) -> bool:
        """Whether it wins a single comparison. `exceeds` asks more, since it serves for many."""
        return self.mean > max(tuning.WINNING_ERRORS * self.error, tuning.LEAST_WIN)

    @property
    def loses(self) -> bool:
        return (-self).wins

    def __neg__(self) -> "Gain":
        return Gain(-self.mean, self.error)
