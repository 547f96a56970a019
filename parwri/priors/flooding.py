"""Salt flooding: a fast body's velocity, carried down from its top."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter

from parwri import tuning
from parwri.arrays import Mask, Real


@dataclass(frozen=True, eq=False)
class Flooding:
    """Floods the bodies that an inversion has added to its `first` velocity (m/s).

    Data without low frequencies show the top of salt as a fast layer, about a quarter wavelength
    thick at their lowest `frequency` (Hz), over a false slow one. Only the `free` nodes change.
    """

    first: Real
    free: Mask
    spacing: tuple[float, ...]
    frequency: float

    def _quarter(self, speed: float) -> Real:
        """Return a quarter wavelength at this `speed`, in cells along each axis."""
        return speed / self.frequency / 4 / np.array(self.spacing)

    def _widths(self, velocity: Real, quarters: int) -> list[int]:
        """Return the odd counts of nodes that span so many quarters of the shortest wavelength."""
        return [2 * round(quarters * cells / 2) + 1 for cells in self._quarter(velocity.min())]

    def finds_body(self, velocity: Real) -> bool:
        """Return whether a part half a wavelength wide has become much faster than it first was."""
        ratio = uniform_filter(velocity / self.first, self._widths(velocity, 2), mode="nearest")
        return bool(ratio.max() > tuning.FAST_BODY)

    def most_floods(self, velocity: Real) -> int:
        """Return how many floods would carry a body down through the whole model."""
        return math.ceil(len(velocity) / self._quarter(velocity.max())[0])

    def __call__(self, velocity: Real) -> Real:
        """Return the `velocity` with its bodies carried down by a quarter of their wavelength.

        Nothing further under them stays slower than it first was.
        """
        sideways = [1, *self._widths(velocity, 1)[1:]]  # without this, a flood leaves streaks
        bodies = uniform_filter(velocity * self.free, sideways, mode="nearest")
        bodies *= bodies > tuning.FAST_BODY * self.first
        reach = max(round(self._quarter(bodies.max())[0]), 1)
        carried = maximum_filter1d(bodies, reach + 1, axis=0, mode="nearest", origin=reach // 2)
        under = np.maximum.accumulate(bodies, axis=0) > carried
        flooded = np.maximum.reduce([velocity, carried, under * self.first])
        return np.where(self.free, flooded, velocity)
