"""A window of the model as one rank sees it: its wave equation, and the rank's gathers in it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parwri.arrays import Array, Index
from parwri.earth.elements import AnyMesh
from parwri.earth.mesh import Box
from parwri.parallel.layout import Place
from parwri.physics.protocol import WaveEquation
from parwri.simulation.covariance import Spread, spreads_of
from parwri.simulation.windows import ShotWindows
from parwri.survey.geometry import Survey


@dataclass(frozen=True, eq=False)
class Window:
    """Window `number` of the `cut` of a `survey`, in which this rank has the sources `held`.

    `whole` is the wave equation on the whole mesh.
    """

    whole: WaveEquation
    survey: Survey
    cut: ShotWindows
    number: int
    held: slice

    @cached_property
    def _part(self) -> tuple[AnyMesh, Box]:
        return self.cut.of_mesh(self.whole.mesh, self.number)

    @property
    def box(self) -> Box:
        """These are the nodes of the job's grid that the window needs."""
        return self._part[1]

    @cached_property
    def equation(self) -> WaveEquation:
        return self.whole if self.cut.whole else self.whole.cropped(*self._part)

    @cached_property
    def shots(self) -> slice:
        """These are the window's sources on all ranks, as rows of the `survey`."""
        return self.cut.shots(self.number, len(self.survey.sources))

    @cached_property
    def own(self) -> slice:
        """These are this rank's sources among the `shots`. There may be none."""
        ends = np.clip([self.shots.start, self.shots.stop], self.held.start, self.held.stop)
        return slice(*ends.tolist())

    @property
    def gathers(self) -> slice:
        """These are the `own` sources, counted among those that the rank holds."""
        return slice(self.own.start - self.held.start, self.own.stop - self.held.start)

    @cached_property
    def local(self) -> Survey:
        """This is the survey of the `own` sources."""
        return self.survey.part(self.own)

    @cached_property
    def _stations(self) -> Index:
        return self.survey.part(self.held).rows_of_receivers(self.local)

    def rows(self, stations: Index) -> Index:
        """Return the rows in `local` of receivers that are counted among all of the rank's."""
        return np.searchsorted(self._stations, stations)

    @cached_property
    def spreads(self) -> list[Spread]:
        """These are the spreads of the window's `gathers`."""
        return spreads_of(self.survey, self.held, self.gathers)

    def add(self, totals: dict[str, Array], parts: dict[str, Array]) -> None:
        """Add arrays on the window's `box` to the `totals` of the same names on the job's grid."""
        for name, part in parts.items():
            if name not in totals:
                totals[name] = np.zeros(self.whole.mesh.grid.shape, part.dtype)
            totals[name][self.box] += part


def windows_of(
    equation: WaveEquation, survey: Survey, cut: ShotWindows, place: Place
) -> list[Window]:
    """Return the windows that the rank at this `place` solves in."""
    held = place.sources(len(survey.sources))
    return [Window(equation, survey, cut, number, held) for number in place.windows]
