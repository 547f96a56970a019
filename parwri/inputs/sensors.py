"""The job's source and receiver arrays, and its fibre."""

from dataclasses import replace

import numpy as np

from parwri.errors import Faults, InputError
from parwri.inputs.land import cover
from parwri.job.schema import Job
from parwri.job.survey import ArrayTable
from parwri.physics.grid import Grid
from parwri.physics.sensors import STRAINS, Fibre, Sensor, StationArray
from parwri.physics.surface import Surface
from parwri.physics.survey import Survey


def _array(table: ArrayTable, grid: Grid) -> StationArray:
    if table.y and grid.ndim == 2:
        raise InputError("`y` needs a 3D grid. Along a line, only x and z shape an array's waves")
    columns = [getattr(table, name) or [0.0] for name in (*grid.names, "delays")]
    *offsets, delays, weights = np.broadcast_arrays(*columns, table.weights or [1.0])
    if not table.weights:
        weights = weights / len(weights)
    return StationArray(np.stack(offsets, axis=1), weights, delays)


def _check_elements(
    array: StationArray, survey: Survey, side: int, job: Job, grid: Grid, surface: Surface | None
) -> None:
    points = (survey.sources, survey.receivers)[side]
    points = points[(survey.folds()[side] > 0) & grid.contains(points)]
    for offset in array.offsets:
        if outside := np.sum(~grid.contains(points + offset)):
            raise InputError(f"at {outside} stations, an element lies outside the grid")
        depth = cover(points + offset, grid, surface)
        if job.grid.reflecting and (flying := np.sum(depth < -grid.spacing[0] / 2)):
            raise InputError(f"at {flying} stations, an element lies above the surface")


def _fibre(job: Job, survey: Survey) -> Fibre | None:
    gauge = job.survey.gauge_length
    if survey.kinds[1] not in STRAINS:
        if gauge is not None:
            raise InputError('needs `survey.component` to be "strain" or "strain-rate"')
        return None
    if gauge is None:
        raise InputError(f"is required for {survey.kinds[1]}")
    if job.survey.receiver_array is not None:
        raise InputError("a fibre cannot have a `survey.receiver_array` too")
    channels = np.unique(survey.receivers, axis=0)
    if len(channels) < 2:
        raise InputError("a fibre's direction comes from its channels, so it needs at least two")
    return Fibre(gauge, channels)


def with_sensors(
    job: Job, survey: Survey, grid: Grid, surface: Surface | None, faults: Faults
) -> Survey:
    """For a `survey` whose stations are placed, and have their kinds."""
    if survey.sources.shape[1] != grid.ndim:
        return survey
    sensors: list[Sensor] = [None, None]
    with faults.at("survey.gauge_length"):
        sensors[1] = _fibre(job, survey)
    for side, key in enumerate(("source_array", "receiver_array")):
        with faults.at(f"survey.{key}"):
            if (table := getattr(job.survey, key)) is not None:
                array = _array(table, grid)
                _check_elements(array, survey, side, job, grid, surface)
                sensors[side] = array
    return replace(survey, sensors=(sensors[0], sensors[1]))
