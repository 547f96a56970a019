"""The acoustic physics, as a simulation sees it."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real
from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor, Surface
from parwri.earth.medium import WATER, Medium, gardner
from parwri.earth.mesh import Box, Mesh
from parwri.physics.acoustic.equation import Acoustics, Thomsen
from parwri.physics.acoustic.helmholtz import Helmholtz
from parwri.physics.acoustic.vti import VTI
from parwri.physics.protocol import Parameter
from parwri.survey.geometry import Survey
from parwri.survey.sensors import COMPONENTS, Kind

_PRESSURE = COMPONENTS.index("pressure")


class AcousticEquation(Acoustics):
    """The acoustic `WaveEquation`, which has one unknown at each node."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mesh.shape

    def cropped(self, mesh: Mesh, box: Box) -> "AcousticEquation":
        grid, floor, surface, vti = mesh.grid, self.floor, self.surface, self.thomsen
        return AcousticEquation(
            mesh,
            self.speeds,
            None if self.density is None else self.density[box],
            None if floor is None else SeaFloor(grid, floor.depth[box[1:]]),
            None if surface is None else Surface(grid, surface.depth[box[1:]]),
            None if vti is None else Thomsen(vti.epsilon[box], vti.delta[box]),
            None if self.medium is None else self.medium.cropped(box),
        )

    def operator(self, omega: complex, wavenumber: complex = 0) -> Helmholtz:
        if self.thomsen is None or self.thomsen.uniform:
            return Helmholtz(self, omega, wavenumber)
        return VTI(self, omega, wavenumber)


@dataclass(frozen=True, eq=False)
class AcousticPhysics:
    """Sound waves in a medium with the parameters "m", and perhaps "alpha" and "density".

    `density` (kg/m³) serves for a medium that has none of its own, and None is a constant one.
    `contrast` is added to its logarithm under the sea `floor`.
    """

    density: Real | Literal["gardner"] | None = None
    contrast: float = 0.0
    floor: SeaFloor | None = None
    surface: Surface | None = None
    thomsen: Thomsen | None = None

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {
            "m": Parameter("velocity", "velocity", "slowness"),
            "alpha": Parameter("attenuation", "alpha", 2.0, tuning.ALPHA_TV, tv_keeps_start=False),
            "density": Parameter("density", "density", "mean"),
        }

    @property
    def components(self) -> tuple[Kind, ...]:
        return COMPONENTS

    @property
    def width(self) -> int:
        return 1 if self.thomsen is None or self.thomsen.uniform else 2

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
        if "density" in names and self.width > 1:
            return '"density" cannot be inverted for where ε or δ varies'
        return None

    def discretize(
        self, mesh: Mesh, medium: Medium, speeds: tuple[float, float]
    ) -> AcousticEquation:
        density = self.density_in(medium)
        return AcousticEquation(
            mesh, speeds, density, self.floor, self.surface, self.thomsen, medium
        )
