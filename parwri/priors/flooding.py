"""This module floods salt: it carries the velocity of a fast body down from its top."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter

from parwri import tuning
from parwri.arrays import Mask, Real


@dataclass(frozen=True, eq=False)
class Flooding:
    """This floods the bodies that an inversion has added to its `first` velocity (m/s).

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

    def finds_body(self, velocity: Real) -> bool:
        """Return whether a part half a wavelength wide has become much faster than it first was."""
        widths = [2 * round(cells) + 1 for cells in self._quarter(velocity.min())]
        # Edge nodes count once, since false bodies gather there.
        gain = uniform_filter(velocity / self.first - 1, widths, mode="constant")
        return bool(1 + gain.max() > tuning.FAST_BODY)

    def most_floods(self, velocity: Real) -> int:
        """Return how many floods would carry a body down through the whole model."""
        return math.ceil(len(velocity) / self._quarter(velocity.max())[0])

    def __call__(self, velocity: Real) -> Real:
        """Return the `velocity` with its bodies carried down by a quarter of their wavelength."""
        bodies = velocity * self.free * (velocity > tuning.FAST_BODY * self.first)
        reach = max(round(self._quarter(bodies.max())[0]), 1)
        carried = maximum_filter1d(bodies, reach + 1, axis=0, mode="nearest", origin=reach // 2)
        return np.where(self.free, np.maximum(velocity, carried), velocity)
