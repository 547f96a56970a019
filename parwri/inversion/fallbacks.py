"""Telling the user that another solver has taken over from the one that the log names."""

import numpy as np

from parwri.parallel.comm import Comm
from parwri.timing import clock

_TEXTS = (
    "single precision was too inexact, so double precision has taken over, with twice the memory",
    "the dense fronts were too inexact, so SuperLU has taken over. It is slower, and each rank "
    'then holds whole factors: consider `solver.name = "mumps"`',
)


def _counts() -> list[int]:
    to_double = clock.counts["fallbacks to double"]
    return [to_double, clock.counts["fallbacks"] - to_double]


class Fallbacks:
    """Those of any rank, from now on."""

    def __init__(self, world: Comm) -> None:
        self._world, self._before, self._told = world, _counts(), set[str]()

    def news(self) -> list[str]:
        """A warning for each kind that has happened, once. Collective."""
        counts = self._world.sum(np.subtract(_counts(), self._before))
        found = [text for text, count in zip(_TEXTS, counts, strict=True) if count]
        news = [text for text in found if text not in self._told]
        self._told.update(news)
        return news
