"""The earth on a mesh: the map from the job's grid, the density's potential, and the stations.

With the pressure u = √ρ ψ, the equation (ρ∇·ρ⁻¹∇ + ω²m) u = f becomes (Δ + ω²m − q) ψ = f/√ρ, where
q = √ρ Δ(1/√ρ). So the operator keeps its stencil, its symmetry and its diagonal derivative by m.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parwri.arrays import Array, Real
from parwri.earth.interfaces import MeshedFloor, MeshedSurface, SeaFloor, Surface, filled
from parwri.earth.medium import WATER, Medium
from parwri.earth.mesh import Mesh
from parwri.physics.acoustic.stations import PointSampler, StationRows, Stations
from parwri.physics.acoustic.stencil import Stencil
from parwri.survey.geometry import Survey


@dataclass(frozen=True, eq=False)
class Thomsen:
    """Thomsen's parameters ε and δ of a VTI earth, on the job's grid."""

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
    """This holds all that the acoustic operators of one mesh share.

    speeds: the lowest and the highest velocity (m/s) that the stencil is tuned for.
    density: the density (kg/m³) on the job's grid, or None where it is constant.
    medium: the batch's first, which shapes the kink in the vertical motion at the sea floor.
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
        """Return E m: a model on the job's grid as a flat vector on the mesh. E is linear."""
        return self._onto.extend(self._filled(model))

    def _gathered(self, model: Array) -> Array:
        return model if self.surface is None else self.surface.gathered(model)

    def fold(self, field: Array) -> Array:
        """Return Eᵀ x."""
        return self._gathered(self._onto.fold(field))

    def lump(self, diagonal: Real) -> Real:
        """Return a diagonal on the job's grid that stands for Eᵀ diag(x) E."""
        return self._gathered(self._onto.lump(diagonal))

    def within(self, model: Array) -> Array:
        """Return a real or complex model on the mesh, flat, with no ringing beyond its range."""
        if np.iscomplexobj(model):
            return self.within(model.real) + 1j * self.within(model.imag)
        return np.clip(self.mesh.extend(self._filled(model)), model.min(), model.max())

    @cached_property
    def _with_surface_row(self) -> Mesh | MeshedFloor:
        return self._resampler(replace(self.mesh, surface_row=True))

    def root_of(self, density: Real) -> Real:
        """Return √(ρ/ρ_water) at the mesh's nodes and on a free surface, for any `density`."""
        onto = self._with_surface_row
        extend = onto.extend_logarithm if isinstance(onto, MeshedFloor) else onto.extend
        root = np.exp(extend(np.log(self._filled(density) / WATER)) / 2)
        return root.reshape(-1, *self.mesh.shape[1:])

    def root_gradient(self, density: Real, by_logarithm: Real) -> Real:
        """Turn a gradient by the logarithm of `root_of` into one by the `density`."""
        onto = self._with_surface_row
        fold = onto.fold_logarithm if isinstance(onto, MeshedFloor) else onto.fold
        return self._gathered(fold(by_logarithm)) / (2 * density)

    @cached_property
    def root(self) -> Real | None:
        """√(ρ/ρ_water) of the equation's own density, as `root_of` gives it."""
        return None if self.density is None else self.root_of(self.density)

    def at_unknowns(self, field: Real) -> Real:
        """Return a `field` without its row on a free surface, as a flat vector."""
        return field[int(self.mesh.free_surface) :].ravel()

    def potential(
        self, stencil: Stencil, root: Real | None, beyond: Callable[[Real], Real] | None = None
    ) -> Real | float:
        """Return q (1/m²), flat on the mesh, for the topography and the density with this `root`.

        `beyond(field)` is what anisotropy adds to the Laplacian. The Laplacian in q is the
        operator's own, so that a constant pressure stays a solution at ω = 0. With any other, a
        jump in density would scatter even the longest waves.
        """

        def laplacian(field: Real) -> Real:
            return stencil.applied(field)[0] + (beyond(field) if beyond else 0)

        q = self.density_potential(stencil, root, beyond)
        return q if self.ground is None else q + self.ground.potential(laplacian).ravel()

    def density_potential(
        self, stencil: Stencil, root: Real | None, beyond: Callable[[Real], Real] | None = None
    ) -> Real | float:
        """Return the density's part of the `potential`."""
        if root is None:
            return 0.0
        bent, field = stencil.applied(1 / root)
        return self.at_unknowns((bent + (beyond(1 / root) if beyond else 0)) / field)

    @property
    def stations(self) -> Stations:
        return Stations(self._readings, self._rows)

    @cached_property
    def _rows(self) -> dict[Survey, StationRows]:
        return {}

    @cached_property
    def _readings(self) -> PointSampler:
        root = density = None
        if self.root is not None and self.density is not None:
            root, density = self.at_unknowns(self.root), self._filled(self.density)
        if self.medium is None:
            m = np.broadcast_to(self.speeds[0] ** -2.0, self.mesh.grid.shape)
        else:
            m = self._filled(self.medium.m.real)
        epsilon = None if self.thomsen is None else self.thomsen.epsilon
        sea = self._onto if isinstance(self._onto, MeshedFloor) else None
        return PointSampler(self.mesh, root, density, m, epsilon, sea, self.ground)
