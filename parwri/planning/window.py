"""Offsets that grow during a batch."""

from dataclasses import dataclass

import numpy as np

from parwri import tuning
from parwri.job.stage import Stage
from parwri.physics.survey import Survey


@dataclass(frozen=True)
class Window:
    """The greatest offset (m) that is fitted: `start`, and `growth` more at each iteration.

    The survey's offsets run from `nearest` to `farthest`.
    """

    start: float
    growth: float
    nearest: float
    farthest: float

    def limit(self, iteration: int) -> float:
        """It always holds the nearest traces."""
        return max(self.start + self.growth * iteration, self.nearest)


def stated_window(stage: Stage, before: int, survey: Survey) -> Window | None:
    """After `before` iterations of the stage."""
    if not (stage.offset_start and stage.offset_growth):
        return None
    start, offsets = stage.offset_start + stage.offset_growth * before, survey.offsets
    if start >= offsets.max():
        return None
    return Window(start, stage.offset_growth, offsets.min(), offsets.max())


def opening_window(start: float, iterations: int, survey: Survey) -> Window | None:
    """One that opens fully within a batch, from `start` (m) or from the nearest traces."""
    offsets = survey.offsets
    start = max(start, float(np.quantile(offsets, tuning.FIRST_OFFSETS)))
    growth = (offsets.max() - start) / max(tuning.OPEN_BY * iterations - 1, 0.5)
    return Window(start, growth, offsets.min(), offsets.max()) if growth > 0 else None
