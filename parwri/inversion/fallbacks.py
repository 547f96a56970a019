"""Telling the user that another solver has taken over from the one that the log names."""

import numpy as np

from parwri.parallel.comm import Comm
from parwri.timing import clock

_TEXTS = (
    "single precision was too inexact for a matrix, so double precision took twice the memory",
    "the dense fronts were too inexact, so SuperLU has taken over. It is slower, and each rank "
    'then holds whole factors: consider `solver.name = "mumps"`',
)


def _counts() -> list[int]:
    return [clock.counts["fallbacks to double"], clock.counts["fallbacks"]]


class Fallbacks:
    """Those of any rank, from now on. Double precision is told of if the job states `single`."""

    def __init__(self, world: Comm, single: bool) -> None:
        self._world, self._before = world, _counts()
        self._told = set() if single else {_TEXTS[0]}

    def new_warnings(self) -> list[str]:
        """One for each kind that has happened, once. Collective."""
        counts = self._world.sum(np.subtract(_counts(), self._before))
        found = [
            text for text, n in zip(_TEXTS, counts, strict=True) if n and text not in self._told
        ]
        self._told.update(found)
        return found
