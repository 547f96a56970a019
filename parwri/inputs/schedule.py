"""The job's stages become a list of batches."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parwri.arrays import Complex
from parwri.job.stage import Stage


@dataclass(frozen=True)
class Batch:
    """A batch holds frequencies (Hz) that are inverted together, at one time damping (1/s).

    `before` counts the iterations that the stage may have spent on its earlier batches.
    """

    stage: int
    frequencies: tuple[float, ...]
    damping: float
    before: int

    def __str__(self) -> str:
        listed = ", ".join(f"{f:g}" for f in self.frequencies)
        return f"{listed} Hz" + (f", damped at {self.damping:g}/s" if self.damping else "")


def batches(stages: Sequence[Stage]) -> list[Batch]:
    found = []
    for index, stage in enumerate(stages):
        if not stage.frequencies:
            continue
        size = stage.batch or len(stage.frequencies)
        starts = range(0, max(len(stage.frequencies) - stage.overlap, 1), size - stage.overlap)
        groups = [tuple(stage.frequencies[start : start + size]) for start in starts]
        order = list(itertools.product(groups, stage.time_damping)) * stage.passes
        found += [Batch(index, *pair, count * stage.iterations) for count, pair in enumerate(order)]
    return found


def angular(pairs: Sequence[tuple[float, float]]) -> Complex:
    """Return ω = 2πf + iγ for (frequency, damping) pairs."""
    return np.array([2 * np.pi * frequency + 1j * damping for frequency, damping in pairs])


def needed(schedule: Sequence[Batch]) -> list[tuple[float, float]]:
    """Return the distinct (frequency, damping) pairs of a schedule, in rising order."""
    return sorted({(f, batch.damping) for batch in schedule for f in batch.frequencies})
