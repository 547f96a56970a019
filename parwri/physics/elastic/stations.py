"""A survey's sources and receivers become rows of matrices on a mesh of elements.

They have the acoustic ones' signs and sizes, and a source is the reciprocal of its receiver.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Index, Mask, Real, Sparse
from parwri.earth.interfaces import filled
from parwri.earth.medium import WATER
from parwri.physics.elastic.equation import IMPEDANCE, Elastics
from parwri.physics.stations import rows_of
from parwri.survey import sensors
from parwri.survey.geometry import Survey
from parwri.survey.sensors import Factor, Kind, Rows

_DIRECTIONS: dict[Kind, int] = {"vertical": 0, "inline": 1}


@dataclass(frozen=True, eq=False)
class ElasticSampler:
    """This builds the rows of single points."""

    elastics: Elastics

    @cached_property
    def _known(self) -> dict[Survey, tuple[Rows, Rows]]:
        return {}

    def rows(self, survey: Survey) -> tuple[Rows, Rows]:
        """Return those of a survey's sources and of its receivers."""
        if survey not in self._known:
            emit, record, size = self.emitting, self.recording, self.elastics.mesh.size
            if survey.reciprocal:
                emit, record = record, emit
            self._known[survey] = rows_of(emit, survey, 0, size), rows_of(record, survey, 1, size)
        return self._known[survey]

    def recording(self, points: Real, kind: Kind) -> Rows:
        """Return the rows of hydrophones, or of geophones, which record the particle velocity."""
        wet = self._in_sea(points, kind)
        parts = []
        if not wet.all():
            parts.append(self._of_rock(points[~wet], kind))
        if wet.any():
            parts.append(self._of_sea(points[wet], kind))
        return sensors.ungrouped(sensors.stacked(parts), wet)

    def emitting(self, points: Real, kind: Kind) -> Rows:
        """Return the rows of explosions, or of forces."""
        rows = self.recording(points, kind)
        if kind == "pressure":
            density = self._at(self.elastics.density, points, self._in_sea(points, kind))
            return sensors.scaled(rows, WATER / density)
        return {factor._replace(time=factor.time + 1): WATER * x for factor, x in rows.items()}

    def _in_sea(self, points: Real, kind: Kind) -> Mask:
        """Return which stations are in the water.

        The pressure and the horizontal motion jump at the floor, whose depth is known to about half
        a cell. Within that, a hydrophone is in the water, and a geophone stands on the rock.
        """
        floor = self.elastics.floor
        if floor is None:
            return np.zeros(len(points), bool)
        cells = (points[:, 0] - floor.under(floor.depth, points)) / floor.grid.spacing[0]
        return cells < (0.5 if kind == "pressure" else -0.5)

    def _at(self, model: Real, points: Real, wet: Mask | bool) -> Real:
        """Return a `model` at the `points`, each from its own side of the sea floor."""
        grid, outside = self.elastics.mesh.grid, ~self.elastics.rock.nodes
        of_rock = grid.sample(filled(model, outside), points)
        if not np.any(wet):
            return of_rock
        return np.where(
            wet, grid.sample(filled(model[::-1], ~outside[::-1])[::-1], points), of_rock
        )

    @cached_property
    def _modulus(self) -> Real:
        """This is λ + μ (Pa), the ratio of the mean stress in the plane to the change of area."""
        medium = self.elastics.medium
        return self.elastics.density * (1 / medium.m - medium["vs"] ** 2)

    def _matrix(self, rows: Index, columns: Index, weights: Real) -> Sparse:
        """Return the matrix whose stations have these `weights` in the table of unknowns."""
        mesh, (count, each) = self.elastics.mesh, weights.shape
        unknowns = (rows * mesh.shape[1] + columns).astype(np.int32).ravel()
        starts = each * np.arange(count + 1, dtype=np.int32)
        return sp.csr_array((weights.flatten(), unknowns, starts), (count, mesh.size))

    def _of_rock(self, points: Real, kind: Kind) -> Rows:
        rows, columns, (value, by_z, by_x) = self.elastics.rock.locate(points)
        rows = self.elastics.mesh.sea_nodes + 2 * rows
        if kind != "pressure":
            return {Factor(): self._matrix(rows + _DIRECTIONS[kind], columns, value / IMPEDANCE)}
        # The pressure is −(λ + μ) div u, and the displacement u is the velocity over −iω.
        divergence = self._matrix(rows, columns, by_z) + self._matrix(rows + 1, columns, by_x)
        modulus = self._at(self._modulus, points, False)
        return sensors.scaled({Factor(time=-1): divergence}, modulus / IMPEDANCE)

    def _of_sea(self, points: Real, kind: Kind) -> Rows:
        sea = self.elastics.sea
        assert sea is not None
        rows, columns, weights = sea.locate(points)
        if self.elastics.mesh.free_surface:
            weights *= rows > 0
        if kind == "pressure":
            return {Factor(): self._matrix(rows, columns, weights[0])}
        slope = self._matrix(rows, columns, weights[1 + _DIRECTIONS[kind]])
        density = self._at(self.elastics.density, points, True)
        return sensors.scaled({Factor(time=-1): slope}, 1 / density)
