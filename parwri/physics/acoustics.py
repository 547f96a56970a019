"""What the wave equation holds fixed while a batch changes the squared slowness."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parwri.arrays import Real, Sparse
from parwri.physics.density import WATER, potential
from parwri.physics.mesh import Mesh
from parwri.physics.sea_floor import MeshedFloor, SeaFloor
from parwri.physics.stencil import Stencil
from parwri.physics.survey import Survey


@dataclass(frozen=True, eq=False)
class Acoustics:
    """`speeds` are the lowest and highest velocity (m/s) that the operator is tuned for.

    `density` (kg/m³) is on the user's grid, or None where it is constant.
    """

    mesh: Mesh
    speeds: tuple[float, float]
    density: Real | None = None
    floor: SeaFloor | None = None

    def _resampler(self, mesh: Mesh) -> Mesh | MeshedFloor:
        if self.floor is None:
            return mesh
        density = np.ones(mesh.grid.shape) if self.density is None else self.density
        return MeshedFloor(mesh, self.floor, self.floor.jump(np.log(density)))

    @cached_property
    def resampler(self) -> Mesh | MeshedFloor:
        """What moves models between the user's grid and the mesh."""
        return self._resampler(self.mesh)

    @cached_property
    def _root(self) -> Real:
        """√(ρ/ρ_water) at the mesh's nodes, and on a free surface."""
        assert self.density is not None
        mesh = replace(self.mesh, surface_row=True)
        onto = self._resampler(mesh)
        extend = onto.extend_logarithm if isinstance(onto, MeshedFloor) else onto.extend
        return np.exp(extend(np.log(self.density / WATER)) / 2).reshape(mesh.shape)

    def _unknowns(self, field: Real) -> Real:
        return field[int(self.mesh.free_surface) :].ravel()

    def potential(self, stencil: Stencil) -> Real:
        """q (1/m²), flat on the mesh."""
        if self.density is None:
            return np.zeros(self.mesh.size)
        return self._unknowns(potential(stencil, self._root))

    @cached_property
    def _stations(self) -> dict[Survey, tuple[Sparse, Sparse]]:
        return {}

    def stations(self, survey: Survey) -> tuple[Sparse, Sparse]:
        """The unit sources and the sampling, which all frequencies share."""
        if survey not in self._stations:
            emit, record = (self.injection, self.pressure)[:: -1 if survey.reciprocal else 1]
            scale = -1 / math.prod(self.mesh.spacing)
            self._stations[survey] = emit(survey.sources) * scale, record(survey.receivers)
        return self._stations[survey]

    def pressure(self, points: Real) -> Sparse:
        """(n, nodes): reads the pressure u = √ρ ψ at `points` (n, ndim) from the field ψ."""
        if self.density is None:
            return self.mesh.sampling(points)
        if isinstance(self.resampler, MeshedFloor):
            points = self.resampler.moved(points)
        return self.mesh.sampling(points).multiply(self._unknowns(self._root)).tocsr()

    def injection(self, points: Real) -> Sparse:
        """(n, nodes): δ(x − xₛ)/√ρ, times a cell's volume."""
        if self.density is None:
            return self.pressure(points)
        density = (self.floor or self.mesh.grid).sample(self.density, points)
        return self.pressure(points).multiply(WATER / density[:, None]).tocsr()
