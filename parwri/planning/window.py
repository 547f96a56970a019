"""Offsets that grow during a batch."""

from dataclasses import dataclass

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real
from parwri.job.stage import Stage
from parwri.physics.survey import Survey


@dataclass(frozen=True)
class Window:
    """The greatest offset (m) that is fitted: `start`, and `growth` more at each iteration."""

    start: float
    growth: float

    def mask(self, survey: Survey, iteration: int) -> Mask:
        """It always holds the nearest traces."""
        least = survey.offsets[survey.mask].min()
        return survey.mask & (survey.offsets <= max(self.start + self.growth * iteration, least))


def stated_window(stage: Stage, before: int, offsets: Real) -> Window | None:
    """After `before` iterations of the stage. `offsets` are those of the live traces."""
    if not (stage.offset_start and stage.offset_growth):
        return None
    start = stage.offset_start + stage.offset_growth * before
    return Window(start, stage.offset_growth) if start < offsets.max() else None


def opening_window(start: float, iterations: int, offsets: Real) -> Window | None:
    """One that opens fully within a batch, from `start` (m) or from the nearest traces."""
    start = max(start, float(np.quantile(offsets, tuning.FIRST_OFFSETS)))
    growth = (offsets.max() - start) / max(tuning.OPEN_BY * iterations - 1, 0.5)
    return Window(start, growth) if growth > 0 else None
