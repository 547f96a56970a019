"""A survey's sources and receivers on a mesh."""

import math
from functools import partial

import scipy.sparse as sp

from parwri.arrays import Real, Sparse
from parwri.physics.readings import Readings
from parwri.physics.rows import Factor, Rows, evaluated, stacked
from parwri.physics.sensors import Kind, PointRows, Sensor
from parwri.physics.separable import Separable
from parwri.physics.survey import Survey

_ENTRIES = 2**19  # of the stations' sincs, that are made at once
_MOST_SPARSE = 50_000  # receivers in 3D, whose rows take 300 MB as a sparse matrix
StationRows = tuple[Rows, Rows | Separable]


def is_separable(survey: Survey) -> bool:
    """Whether the receivers' rows are held so, on a mesh without topography."""
    plain = survey.kinds[1] == "pressure" and survey.sensors[1] is None
    return plain and survey.receivers.shape[1] == 3 and len(survey.receivers) > _MOST_SPARSE


class Stations:
    """The `readings` give the rows of single points. A survey's are made once, and `known`."""

    def __init__(self, readings: Readings, known: dict[Survey, StationRows]) -> None:
        self._readings, self._mesh, self._known = readings, readings.mesh, known

    def __call__(
        self, survey: Survey, omega: complex, wavenumber: complex
    ) -> tuple[Sparse, Sparse | Separable]:
        """The unit sources (ns, n) and the sampling (nr, n), at ω and k_y."""
        if survey not in self._known:
            self._known[survey] = self._rows(survey)
        sources, receivers = self._known[survey]
        emit = evaluated(sources, omega, wavenumber) * (-1 / math.prod(self._mesh.spacing))
        if isinstance(receivers, Separable):
            return emit, receivers
        return emit, evaluated(receivers, omega, wavenumber)

    def _rows(self, survey: Survey) -> StationRows:
        makers = [self._readings.emitting, self._readings.recording]
        if survey.reciprocal:
            makers.reverse()
        sources, receivers = zip(
            makers, (survey.sources, survey.receivers), survey.kinds, survey.sensors, strict=True
        )
        separable = None
        if is_separable(survey):
            separable = self._readings.separable(survey.receivers, survey.reciprocal)
        return self._in_pieces(*sources), separable or self._in_pieces(*receivers)

    def _in_pieces(self, make: PointRows, points: Real, kind: Kind, sensor: Sensor) -> Rows:
        """Making a station's row takes many times the memory of holding it."""
        if not len(points):
            return {Factor(): sp.csr_array((0, self._mesh.size))}
        if sensor is not None:
            make = partial(sensor.rows, make)
        step = _ENTRIES // 8**self._mesh.grid.ndim
        return stacked([make(points[i : i + step], kind) for i in range(0, len(points), step)])
