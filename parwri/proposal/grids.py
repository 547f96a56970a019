"""The grid of a first job."""

import math
from dataclasses import dataclass

import numpy as np

from parwri import tuning
from parwri.job.stage import Stage
from parwri.physics.grid import Grid
from parwri.physics.survey import Survey
from parwri.proposal.draft import Draft, to_digits

DIVING = 1 / 3  # of the longest offset: the depth that its first arrival reaches
NODES = {2: 30_000, 3: 60_000}  # that a first run on a workstation can afford


@dataclass(frozen=True)
class Box:
    """What a grid must hold: the stations, the depth `bottom` (m), and any surface at `top` (m)."""

    survey: Survey
    bottom: float
    top: float | None = None

    def grid(self, spacing: tuple[float, ...]) -> Grid:
        """Two cells beyond the stations."""
        stations = np.vstack([self.survey.sources, self.survey.receivers])
        first = np.floor(stations.min(axis=0) / spacing) - 2
        last = stations.max(axis=0) / spacing + 2
        if self.top is not None:
            first[0] = self.top / spacing[0]
        last[0] = max(last[0], self.bottom / spacing[0])
        shape = tuple(max(math.ceil(n) + 1, 8) for n in last - first)
        return Grid(shape, spacing, tuple(round(float(x), 9) for x in first * spacing))

    def for_waves(self, slowest: float, frequency: float) -> Grid:
        """With a round step that carries this `frequency` (Hz) at the `slowest` velocity (m/s)."""
        step = slowest / frequency / tuning.MESH_POINTS
        unit = 10 ** math.floor(math.log10(step) - 1)
        return self.grid((to_digits(unit * (step // unit)),) * self.survey.sources.shape[1])

    def affordable(self, slowest: float, lowest: float, highest: float) -> float:
        """The greatest frequency between these two whose grid has no more than NODES."""
        while highest > lowest:
            grid = self.for_waves(slowest, highest)
            if grid.size <= NODES[grid.ndim]:
                return highest
            highest /= 1.03
        return lowest


def stated_frequencies(draft: Draft) -> list[float] | None:
    """Those that the user has set for all stages."""
    value = draft.stated("stage.frequencies")
    if value is None:
        return None
    return Stage.model_validate({"frequencies": value}).frequencies


def add_grid(draft: Draft, box: Box, slowest: float, frequency: float, holds: str) -> None:
    """A stated spacing is used, and one stated step serves the other axes too."""
    grid = box.for_waves(slowest, frequency)
    stated = [draft.stated(f"grid.d{axis}") for axis in grid.names]
    given = [step for step in stated if isinstance(step, int | float) and step > 0]
    why = f"Five nodes in the shortest wavelength at {frequency:g} Hz."
    if given:
        grid = box.grid(tuple(float(step if step in given else given[0]) for step in stated))
        why = "The stated spacing."
    draft.add("grid", why, **{f"d{a}": h for a, h in zip(grid.names, grid.spacing, strict=True)})
    extent: dict[str, float] = {f"n{a}": n for a, n in zip(grid.names, grid.shape, strict=True)}
    extent |= {f"{a}0": x for a, x in zip(grid.names, grid.origin, strict=True)}
    draft.add("grid", f"The grid holds the stations, and {holds}.", **extent)
