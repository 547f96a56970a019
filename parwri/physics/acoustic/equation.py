"""What the wave equation holds fixed while a batch changes the squared slowness."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parwri.arrays import Array, Real
from parwri.earth.medium import WATER, Medium
from parwri.earth.mesh import Mesh
from parwri.earth.sea_floor import MeshedFloor, SeaFloor
from parwri.earth.surface import MeshedSurface, Surface, filled
from parwri.physics.acoustic.stations import Readings, StationRows, Stations
from parwri.physics.acoustic.stencil import Stencil
from parwri.survey.geometry import Survey


@dataclass(frozen=True, eq=False)
class Thomsen:
    """VTI's ε and δ on the user's grid."""

    epsilon: Real
    delta: Real

    @cached_property
    def stretch(self) -> float:
        """The least squared ratio of horizontal to vertical velocity."""
        return 1 + 2 * float(self.epsilon.min())

    @cached_property
    def uniform(self) -> bool:
        """Whether the earth is an isotropic one, stretched."""
        return not np.ptp([self.epsilon, self.delta])


@dataclass(frozen=True, eq=False)
class Acoustics:
    """`speeds` are the lowest and highest velocity (m/s) that the operator is tuned for.

    `density` (kg/m³) is on the user's grid, or None where it is constant.
    `medium` is the batch's first, which shapes the kink in the vertical motion at the sea floor.
    """

    mesh: Mesh
    speeds: tuple[float, float]
    density: Real | None = None
    floor: SeaFloor | None = None
    surface: Surface | None = None
    thomsen: Thomsen | None = None
    medium: Medium | None = None

    def _resampler(self, mesh: Mesh) -> Mesh | MeshedFloor:
        if self.floor is None:
            return mesh
        density = np.ones(mesh.grid.shape) if self.density is None else self.density
        return MeshedFloor(mesh, self.floor, self.floor.jump(np.log(density)))

    @cached_property
    def _onto(self) -> Mesh | MeshedFloor:
        return self._resampler(self.mesh)

    @cached_property
    def ground(self) -> MeshedSurface | None:
        return None if self.surface is None else MeshedSurface(self.mesh, self.surface)

    def _filled(self, model: Array) -> Array:
        return model if self.surface is None else filled(model, self.surface.air)

    def extend(self, model: Array) -> Array:
        """As the operator's `extend`, and `fold` and `lump` likewise."""
        return self._onto.extend(self._filled(model))

    def fold(self, field: Array) -> Array:
        model = self._onto.fold(field)
        return model if self.surface is None else self.surface.gathered(model)

    def lump(self, diagonal: Real) -> Real:
        model = self._onto.lump(diagonal)
        return model if self.surface is None else self.surface.gathered(model)

    def within(self, model: Array) -> Array:
        """A real or complex model on the mesh, flat, with no ringing beyond its own range."""
        if np.iscomplexobj(model):
            return self.within(model.real) + 1j * self.within(model.imag)
        return np.clip(self.mesh.extend(self._filled(model)), model.min(), model.max())

    @cached_property
    def _root(self) -> Real:
        """√(ρ/ρ_water) at the mesh's nodes, and on a free surface."""
        assert self.density is not None
        mesh = replace(self.mesh, surface_row=True)
        onto = self._resampler(mesh)
        extend = onto.extend_logarithm if isinstance(onto, MeshedFloor) else onto.extend
        return np.exp(extend(np.log(self._filled(self.density) / WATER)) / 2).reshape(mesh.shape)

    def _unknowns(self, field: Real) -> Real:
        return field[int(self.mesh.free_surface) :].ravel()

    def potential(
        self, stencil: Stencil, beyond: Callable[[Real], Real] | None = None
    ) -> Real | float:
        """q (1/m²), flat on the mesh. `beyond(field)` is what anisotropy adds to the Laplacian.

        Density's is √ρ Δ(1/√ρ). Its Laplacian is the operator's own, so that a constant pressure
        stays a solution at ω = 0. With any other, a jump in density would scatter even the longest
        waves.
        """

        def laplacian(field: Real) -> Real:
            return stencil.applied(field)[0] + (beyond(field) if beyond else 0)

        q: Real | float = 0.0
        if self.density is not None:
            bent, field = stencil.applied(1 / self._root)
            q += self._unknowns((bent + (beyond(1 / self._root) if beyond else 0)) / field)
        if self.ground is not None:
            q += self.ground.potential(laplacian).ravel()
        return q

    @property
    def stations(self) -> Stations:
        return Stations(self._readings, self._rows)

    @cached_property
    def _rows(self) -> dict[Survey, StationRows]:
        return {}

    @cached_property
    def _readings(self) -> Readings:
        root = density = None
        if self.density is not None:
            root, density = self._unknowns(self._root), self._filled(self.density)
        if self.medium is None:
            m = np.broadcast_to(self.speeds[0] ** -2.0, self.mesh.grid.shape)
        else:
            m = self._filled(self.medium.m.real)
        epsilon = None if self.thomsen is None else self.thomsen.epsilon
        sea = self._onto if isinstance(self._onto, MeshedFloor) else None
        return Readings(self.mesh, root, density, m, epsilon, sea, self.ground)
