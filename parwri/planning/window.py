"""Offsets that grow during a batch."""

from dataclasses import dataclass

import numpy as np

from parwri import tuning
from parwri.job.stage import Stage
from parwri.physics.survey import Survey

_SAMPLE = 2**21  # traces, whose offsets stand for all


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


def _range(survey: Survey) -> tuple[float, float]:
    """Of its offsets (m)."""
    slabs = (some.offsets for _, some in survey.slabs() if some.count)
    ends = np.array([(offsets.min(), offsets.max()) for offsets in slabs])
    return float(ends.min()), float(ends.max())


def stated_window(stage: Stage, before: int, survey: Survey) -> Window | None:
    """After `before` iterations of the stage."""
    if not (stage.offset_start and stage.offset_growth):
        return None
    start, (nearest, farthest) = stage.offset_start + stage.offset_growth * before, _range(survey)
    if start >= farthest:
        return None
    return Window(start, stage.offset_growth, nearest, farthest)


def opening_window(start: float, iterations: int, survey: Survey) -> Window | None:
    """One that opens fully within a batch, from `start` (m) or from the nearest traces."""
    nearest, farthest = _range(survey)
    start = max(start, float(np.quantile(survey.thinned(_SAMPLE).offsets, tuning.FIRST_OFFSETS)))
    growth = (farthest - start) / max(tuning.OPEN_BY * iterations - 1, 0.5)
    return Window(start, growth, nearest, farthest) if growth > 0 else None
