"""A survey's sources and receivers on a mesh."""

import math
from functools import partial

import scipy.sparse as sp

from parwri.arrays import Real, Sparse
from parwri.physics.mesh import Mesh
from parwri.physics.rows import Factor, Rows, evaluated, stacked
from parwri.physics.sensors import Kind, PointRows, Sensor
from parwri.physics.survey import Survey

_ENTRIES = 2**19  # of the stations' sincs, that are made at once


class Stations:
    """`emitting` and `recording` give the rows of single points on the `mesh`.

    The rows of each survey are made once, and kept in `known`.
    """

    def __init__(
        self, mesh: Mesh, emitting: PointRows, recording: PointRows, known: dict[Survey, list[Rows]]
    ) -> None:
        self._mesh, self._makers, self._known = mesh, (emitting, recording), known

    def __call__(
        self, survey: Survey, omega: complex, wavenumber: complex
    ) -> tuple[Sparse, Sparse]:
        """The unit sources (ns, n) and the sampling (nr, n), at ω and k_y."""
        if survey not in self._known:
            makers = self._makers[::-1] if survey.reciprocal else self._makers
            points = survey.sources, survey.receivers
            sides = zip(makers, points, survey.kinds, survey.sensors, strict=True)
            self._known[survey] = [self._in_pieces(*side) for side in sides]
        emit, record = (evaluated(rows, omega, wavenumber) for rows in self._known[survey])
        return emit * (-1 / math.prod(self._mesh.spacing)), record

    def _in_pieces(self, make: PointRows, points: Real, kind: Kind, sensor: Sensor) -> Rows:
        """Making a station's row takes many times the memory of holding it."""
        if not len(points):
            return {Factor(): sp.csr_array((0, self._mesh.size))}
        if sensor is not None:
            make = partial(sensor.rows, make)
        step = _ENTRIES // 8**self._mesh.grid.ndim
        return stacked([make(points[i : i + step], kind) for i in range(0, len(points), step)])
