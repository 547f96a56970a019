"""The density that goes with a medium, which every physics takes from the job in the same way."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from parwri.arrays import Mask, Real
from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor, Surface
from parwri.earth.medium import WATER, Medium, gardner
from parwri.survey.geometry import Survey
from parwri.survey.sensors import COMPONENTS

_PRESSURE = COMPONENTS.index("pressure")


@dataclass(frozen=True, eq=False)
class WithDensity:
    """The `density` (kg/m³) serves for a medium that has none of its own. None is a constant one.

    `contrast` is added to its logarithm under the sea `floor`.
    """

    density: Real | Literal["gardner"] | None = None
    contrast: float = 0.0
    floor: SeaFloor | None = None
    surface: Surface | None = None

    def density_in(self, medium: Medium) -> Real | None:
        """Return the density (kg/m³) that goes with a `medium`, or None for a constant one."""
        if "density" in medium.parameters:
            return medium["density"]
        water, density = self.floor is not None and self.floor.water, self.density
        if isinstance(density, str):
            density = gardner(medium.velocity, water)
        if not self.contrast:
            return density
        return np.where(water, 1, np.exp(self.contrast)) * (WATER if density is None else density)

    def start_of(self, name: str, medium: Medium) -> Real | None:
        return self.density_in(medium) if name == "density" else medium.parameters.get(name)

    def held(self, name: str, grid: Grid, survey: Survey) -> Mask | None:
        """Hold the density in the cell of each source, geophone or fibre that lies in the rock.

        Their strength goes with the density at their place, which they could not tell from their
        coupling. The data also leave the density's level open, and these nodes fix that.
        """
        if name != "density":
            return None
        sources, receivers = survey.sources, survey.receivers
        if survey.reciprocal:
            sources, receivers = receivers, sources
        hydrophones = survey.station_components(int(not survey.reciprocal)) == _PRESSURE
        points = np.concatenate([sources, receivers[~hydrophones]])
        if self.floor is not None:
            points = points[self.floor.below(points)]
        held, places = np.zeros(grid.shape, bool), grid.locate(points)
        for corner in itertools.product((False, True), repeat=grid.ndim):
            nodes = np.where(corner, np.ceil(places), np.floor(places)).astype(int)
            held.flat[np.ravel_multi_index(tuple(nodes.T), grid.shape, mode="clip")] = True
        return held

    def unsupported(self, names: Collection[str]) -> str | None:
        if "density" in names and self.density is None:
            return '"density" needs a start: state `model.density`'
        return None
