"""A survey's sources and receivers become rows of matrices on a mesh."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Array, Real, Sparse
from parwri.earth.interfaces import REACH, MeshedFloor, MeshedSurface
from parwri.earth.medium import WATER
from parwri.earth.mesh import Mesh, Separable
from parwri.physics.acoustic.floor_motion import FloorMotion
from parwri.physics.stations import rows_of
from parwri.survey import sensors
from parwri.survey.geometry import Survey
from parwri.survey.sensors import AXES, Factor, Kind, Rows

_MOST_SPARSE = 50_000  # the rows of so many receivers take 300 MB as a sparse matrix in 3D
StationRows = tuple[Rows, Rows | Separable]


@dataclass(frozen=True, eq=False)
class PointSampler:
    """This builds the rows of single points, for a field ψ whose pressure is `root` × ψ.

    The `density` (kg/m³), the squared slowness `m` (s²/m²) and VTI's `epsilon` are on the user's
    grid. Where the density is constant, it and the `root` are None.
    """

    mesh: Mesh
    root: Real | None
    density: Real | None
    m: Real
    epsilon: Real | None
    sea: MeshedFloor | None
    ground: MeshedSurface | None

    def emitting(self, points: Real, kind: Kind) -> Rows:
        """Return the rows of sources. A force is the reciprocal of a geophone."""
        return self._per_density(points, kind, WATER)

    def recording(self, points: Real, kind: Kind) -> Rows:
        """Return the rows of receivers. A geophone records the particle velocity ∇p/(iωρ)."""
        if kind == "pressure":
            return {Factor(): self._from_field(self._sampling(points, kind))}
        rows = self._per_density(points, kind, 1.0)
        return {factor._replace(time=factor.time - 1): rows[factor] for factor in rows}

    def separable(self, points: Real, emitting: bool) -> Separable | None:
        """Return the rows of pressure stations in separable form, or None under a topography."""
        if self.ground is not None:
            return None
        factors = WATER / self._density_at(points) if emitting else 1.0
        return self.mesh.separable(self._moved(points)).scaled(factors, self.root)

    def _per_density(self, points: Real, kind: Kind, scale: float) -> Rows:
        """Return rows that read `scale` × p/ρ, or `scale` × a component of ∇p/ρ."""
        if kind != "vertical" or self.sea is None:
            return self._smooth(points, kind, scale)
        near = self._floor_motion.covers(points)
        if not near.any():
            return self._smooth(points, kind, scale)
        rows = self._floor_motion.rows(points[near], self._moved(points[near]))
        rows = {factor: self._from_field(scale * matrix) for factor, matrix in rows.items()}
        if near.all():
            return rows
        rows = sensors.stacked([self._smooth(points[~near], kind, scale), rows])
        return sensors.ungrouped(rows, near)

    def _smooth(self, points: Real, kind: Kind, scale: float) -> Rows:
        """Do as `_per_density` does, for a quantity that is smooth around the `points`."""
        reading = self._from_field(self._sampling(points, kind))
        return sensors.scaled({Factor(): reading}, scale / self._density_at(points))

    @cached_property
    def _floor_motion(self) -> FloorMotion:
        assert self.sea is not None
        surface = None if self.ground is None else self.ground.surface
        density = np.full(self.m.shape, WATER) if self.density is None else self.density
        return FloorMotion(self.mesh, self.sea.floor, surface, density, self.m, self.epsilon)

    def _density_at(self, points: Real) -> Real:
        if self.density is None:
            return np.full(len(points), WATER)
        return (self.sea.floor if self.sea else self.mesh.grid).sample(self.density, points)

    def _moved(self, points: Real) -> Real:
        return points if self.sea is None else self.sea.moved(points)

    def _sampling(self, points: Real, kind: Kind) -> Sparse:
        """Return rows (n, nodes) that interpolate the pressure, or its derivative, at `points`."""
        axis = None if kind == "pressure" else AXES[kind] % points.shape[1]
        moved = self._moved(points)
        reading = self.mesh.sampling(moved, axis)
        if self.ground is not None:
            near = np.abs(reading) @ (self.ground.cover.ravel() <= 0) > 0
            near |= self.ground.surface.below(moved) < REACH * self.mesh.spacing[0]
            if near.any():
                rows = sp.vstack([reading[~near], self.ground.sampling(moved[near], axis)], "csr")
                reading = sp.csr_array(rows)[np.argsort(np.argsort(near, kind="stable"))]
        if axis and self.epsilon is not None:  # the horizontal stress exceeds the pressure
            stress = np.sqrt(1 + 2 * self.mesh.grid.sample(self.epsilon, points))
            reading.data *= np.repeat(stress, np.diff(reading.indptr))
        return reading

    def _from_field(self, reading: Sparse) -> Sparse:
        """Turn rows that read from the pressure into rows that read from ψ, in place."""
        if self.root is not None:
            reading.data *= self.root[reading.indices]
        return reading


def is_separable(survey: Survey) -> bool:
    """Say whether the receivers' rows are held in separable form, given no topography."""
    plain = survey.components_in_use(1) == {"pressure"} and survey.sensors[1] is None
    return plain and survey.receivers.shape[1] == 3 and len(survey.receivers) > _MOST_SPARSE


class Stations:
    """This builds a survey's rows from the `readings` of points, and caches them in `known`."""

    def __init__(self, readings: PointSampler, known: dict[Survey, StationRows]) -> None:
        self._readings, self._mesh, self._known = readings, readings.mesh, known

    def __call__(
        self, survey: Survey, omega: complex, wavenumber: complex
    ) -> tuple[Sparse, Sparse | Separable]:
        """Return the unit sources (ns, n) and the sampling matrix (nr, n), at ω and k_y."""
        sources, receivers = self.rows(survey)
        emit = sensors.evaluated(sources, omega, wavenumber) * (-1 / math.prod(self._mesh.spacing))
        if isinstance(receivers, Separable):
            return emit, receivers
        return emit, sensors.evaluated(receivers, omega, wavenumber)

    def rows(self, survey: Survey) -> StationRows:
        """Return the rows of the sources and of the receivers, which serve any frequency."""
        if survey not in self._known:
            self._known[survey] = self._rows(survey)
        return self._known[survey]

    def share(self, survey: Survey, shared: Callable[[Array], Array]) -> None:
        """Hold any separable rows as `shared` returns them. It is called twice in any case."""
        sources, rows = self.rows(survey)
        arrays = (rows.steps, rows.weights) if isinstance(rows, Separable) else np.zeros((2, 0))
        steps, weights = map(shared, arrays)
        if isinstance(rows, Separable):
            self._known[survey] = sources, replace(rows, steps=steps, weights=weights)

    def _rows(self, survey: Survey) -> StationRows:
        emit, record = self._readings.emitting, self._readings.recording
        if survey.reciprocal:
            emit, record = record, emit
        separable = None
        if is_separable(survey):
            separable = self._readings.separable(survey.receivers, survey.reciprocal)
        size = self._mesh.size
        return rows_of(emit, survey, 0, size), separable or rows_of(record, survey, 1, size)
