"""How long the waves of a source are followed."""

import math
from typing import NamedTuple

import numpy as np

from parwri.arrays import Complex
from parwri.errors import InputError

_NEPERS = 3.0  # of time damping after the farthest first arrival, beyond which no echo is awaited
_LONGEST = 12  # times the `least`
# The spectra have settled when a stretch changes all but the `_UNSETTLED` share of them by less.
_CHANGE, _UNSETTLED = 0.01, 0.1


class Ringing(InputError):
    """The waves have not died out in the longest time that they are followed for."""


class Duration(NamedTuple):
    """After its pulse, a run lasts the `least` time (s), and then goes on by a `stretch` at a time.

    It ends when a stretch has hardly changed the spectra at the receivers.
    """

    least: float
    stretch: float

    @classmethod
    def of(cls, offset: float, depth: float, speed: float, damping: float) -> "Duration":
        """Await the echo of the model's `depth` (m) at the longest `offset`, at a mean `speed`."""
        fading = 1 / damping if damping else math.inf
        least = min(math.hypot(offset, 2 * depth) / speed, offset / speed + _NEPERS * fading)
        # A shorter stretch might fall between two multiples.
        return cls(least, max(least / 4, min(depth / speed, fading)))

    @property
    def most(self) -> float:
        return _LONGEST * self.least

    def ringing(self) -> Ringing:
        return Ringing(
            f"time stepping cannot match these spectra: the waves still ring after {self.most:.3g} "
            "s, as they do between a free surface and a hard sea floor. State a `time_damping` of "
            'about 3 over the records\' length in each stage, or take `solver.name = "fronts"`'
        )


def settled(before: Complex, after: Complex) -> bool:
    """Return whether the spectra (nf, n) at some receivers have nearly stopped changing."""
    return bool(np.all(np.mean(np.abs(after - before) > _CHANGE * np.abs(after), 1) <= _UNSETTLED))
