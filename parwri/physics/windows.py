"""Gathers cut into windows of offset, so that weak traces can count like strong ones."""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import Array, Index, Mask, segment_sums
from parwri.physics.survey import Survey

_WINDOWS, _LEAST_TRACES = 12, 4  # of a gather, and in a window


@dataclass(frozen=True, eq=False)
class Windows:
    """The traces in this `order` form windows from each of the `starts`.

    shot: each window's, among so many `gathers`.
    """

    order: Index
    starts: Index
    shot: Index
    gathers: int

    @classmethod
    def of(cls, survey: Survey, used: Mask | None = None) -> "Windows":
        """Of the `used` traces, or of all."""
        order = np.lexsort((survey.distances, survey.shot))
        if used is not None:
            order = order[used[order]]
        sizes = np.bincount(survey.shot[order], minlength=len(survey.sources))
        counts = np.clip(sizes // _LEAST_TRACES, sizes > 0, _WINDOWS)
        shot = np.repeat(np.arange(len(sizes)), counts)
        within = np.arange(len(shot)) - (np.cumsum(counts) - counts)[shot]
        starts = (np.cumsum(sizes) - sizes)[shot] + sizes[shot] * within // counts[shot]
        return cls(order, np.append(starts, len(order)), shot, len(sizes))

    def sums(self, values: Array) -> Array:
        """From (..., n) to (..., windows)."""
        return segment_sums(values[..., self.order], self.starts)

    def by_gather(self, values: Array) -> Array:
        """Sums, from (..., windows) to (..., gathers)."""
        return segment_sums(values, np.searchsorted(self.shot, np.arange(self.gathers + 1)))
