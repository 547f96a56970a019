"""This module builds the rows of a survey's stations from those that a physics gives for points."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from parwri.survey import sensors
from parwri.survey.geometry import Survey
from parwri.survey.sensors import COMPONENTS, Factor, PointRows, Rows

_ENTRIES = 2**19  # so many weights are computed at once


def rows_of(make: PointRows, survey: Survey, side: int, unknowns: int) -> Rows:
    """Build the rows of the sources (`side` 0) or receivers (1), each by its component."""
    points, sensor = (survey.sources, survey.receivers)[side], survey.sensors[side]
    if not len(points):
        return {Factor(): sp.csr_array((0, unknowns))}
    if sensor is not None:
        make = partial(sensor.rows, make)
    # Building a row takes many times the memory of holding it, so few are built at once.
    step = _ENTRIES // 8 ** points.shape[1]
    components, parts = survey.station_components(side), []
    for number in np.unique(components):
        own, kind = points[components == number], COMPONENTS[number]
        parts += [make(own[i : i + step], kind) for i in range(0, len(own), step)]
    rows = sensors.ungrouped(sensors.stacked(parts), components)
    return sensors.scaled(rows, survey.scales(side)) if survey.balanced else rows
