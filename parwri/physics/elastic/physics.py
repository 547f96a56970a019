"""The elastic physics, as a simulation sees it."""

from functools import cached_property

import numpy as np

from parwri import tuning
from parwri.arrays import Real
from parwri.earth.elements import ORDER, AnyMesh, ElementMesh, fitted_mesh
from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor, Surface, filled
from parwri.earth.medium import WATER, Medium
from parwri.earth.mesh import Box
from parwri.physics.density import WithDensity
from parwri.physics.elastic.equation import Elastics, top_of_rock
from parwri.physics.elastic.operator import ElasticOperator
from parwri.physics.elastic.stations import ElasticSampler
from parwri.physics.protocol import COMMON_PARAMETERS, Parameter
from parwri.survey.sensors import COMPONENTS, Kind


class ElasticEquation(Elastics):
    """The elastic `WaveEquation`."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mesh.shape

    def cropped(self, mesh: AnyMesh, box: Box) -> "ElasticEquation":
        assert isinstance(mesh, ElementMesh)
        grid, floor, surface = mesh.grid, self.floor, self.surface
        return ElasticEquation(
            mesh,
            self.speeds,
            self.density[box],
            self.medium.cropped(box),
            None if floor is None else SeaFloor(grid, floor.depth[box[1:]]),
            None if surface is None else Surface(grid, surface.depth[box[1:]]),
        )

    @cached_property
    def _sampler(self) -> ElasticSampler:
        return ElasticSampler(self)

    def operator(self, omega: complex, wavenumber: complex = 0) -> ElasticOperator:
        assert not wavenumber, "motion across the plane would need a third component"
        return ElasticOperator(self, omega, self._sampler)


class ElasticPhysics(WithDensity):
    """P and S waves in a medium with "m" and "vs", and perhaps "alpha" and "density"."""

    @property
    def parameters(self) -> dict[str, Parameter]:
        shear = Parameter("vs", "vs", "mean")
        return {"m": COMMON_PARAMETERS["m"], "vs": shear} | COMMON_PARAMETERS

    @property
    def components(self) -> tuple[Kind, ...]:
        return tuple(kind for kind in COMPONENTS if kind != "crossline")

    @property
    def width(self) -> int:
        return ORDER

    def mesh(self, grid: Grid, slowest: Real, frequency: float, free_surface: bool) -> ElementMesh:
        """Return the mesh for waves up to a `frequency` (Hz), of each node's `slowest` speed."""
        steps, sea_step = slowest / frequency / tuning.ELEMENT_POINTS, None
        if self.floor is not None:
            sea_step = float(steps[self.floor.water].min())
            steps = filled(steps, self.floor.water)
        elif self.surface is not None:
            steps = filled(steps, self.surface.air)
        top = top_of_rock(grid, self.floor or self.surface)
        return fitted_mesh(grid, top, steps, sea_step, free_surface)

    def discretize(
        self, mesh: AnyMesh, medium: Medium, speeds: tuple[float, float]
    ) -> ElasticEquation:
        assert isinstance(mesh, ElementMesh)
        density = self.density_in(medium)
        if density is None:
            density = np.full(mesh.grid.shape, WATER)
        return ElasticEquation(mesh, speeds, density, medium, self.floor, self.surface)
