"""Build the positions, arrays and fibre of the job's [survey] table, and check a survey."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parwri.arrays import Mask, Real
from parwri.earth.grid import Grid, describe_extent
from parwri.earth.interfaces import Surface
from parwri.errors import Faults, InputError
from parwri.inputs.interfaces import at_depth, cover
from parwri.io.text.places import read_positions
from parwri.job import survey as spec
from parwri.job.schema import Job
from parwri.survey.geometry import Survey
from parwri.survey.sensors import STRAINS, Fibre, Kind, Sensor, StationArray

_MOST_TRACES = 2**31 - 1  # traces are indexed by 32-bit numbers
_MOST_STATIONS = 20_000_000  # of a carpet. The largest surveys have a few million.


def positions(table: spec.Positions, names: str, off_line: bool = False) -> Real:
    """Return positions (n, ndim) along the axes `names`. A `depth` takes the place of z.

    With `off_line`, the stations of a 2D grid may have a y, and then have three columns.
    """
    if off_line and table.y is not None:
        names = "zyx"
    if table.y is None and "y" in names:
        raise InputError("a 3D grid needs `y`")
    if table.y is not None and "y" not in names:
        raise InputError("`y` needs a 3D grid, with `grid.dy`, or `survey.point_sources = true`")
    axes = [np.array(getattr(table, name) or table.depth) for name in names]
    if table.carpet:
        if (count := math.prod(map(len, axes))) > _MOST_STATIONS:
            raise InputError(f"a carpet of {count:.3g} stations is too large")
        axes = [axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")]
    if len({len(axis) for axis in axes} - {1}) > 1:
        lengths = [f"{len(axis)} {name}" for name, axis in zip(names, axes, strict=True)]
        hint = "`carpet = true` takes all combinations"
        raise InputError(f"{' and '.join(lengths)} values do not pair up ({hint})")
    return np.stack(np.broadcast_arrays(*axes), axis=1)


def planned_survey(
    table: spec.SurveyTable, grid: Grid, surface: Surface | None, faults: Faults, notes: list[str]
) -> Survey | None:
    found, off_line = [], bool(table.point_sources)
    for side, stated in (("source", table.sources), ("receiver", table.receivers)):
        with faults.at(f"survey.{side}s"):
            if stated is None:
                raise InputError("is required where there is no [data]")
            if stated.path is None:
                found.append(positions(stated, grid.names, off_line))
            else:
                found.append(read_positions(stated.path, side, grid.ndim, notes, off_line))
    if len(found) < 2:
        return None
    ndim = max(points.shape[1] for points in found)
    sources, receivers = (p if p.shape[1] == ndim else np.insert(p, 1, 0.0, axis=1) for p in found)
    if len(sources) * len(receivers) > _MOST_TRACES:
        faults.add("survey", f"{len(sources)} sources × {len(receivers)} receivers are too many")
        return None
    if table.streamer:
        survey = _towed(sources, receivers, grid)
    else:
        survey = Survey.of_mask(sources, receivers)
    if ndim > grid.ndim:
        survey = survey.on_line()
    sources, receivers = (
        at_depth(points, points[:, 0], grid, surface) if stated and stated.depth else points
        for points, stated in ((survey.sources, table.sources), (survey.receivers, table.receivers))
    )
    return replace(survey, sources=sources, receivers=receivers)


def _towed(sources: Real, receivers: Real, grid: Grid) -> Survey:
    """Make a streamer survey, whose `receivers` lie horizontally relative to each source."""
    ndim = sources.shape[1]
    towed = (receivers + (sources * (np.arange(ndim) > 0))[:, None]).reshape(-1, ndim)
    # A streamer may trail off the side of the grid.
    places = towed if ndim == grid.ndim else towed[:, ::2]
    inside = grid.contains(np.where(np.arange(grid.ndim) > 0, places, grid.origin[0]))
    union, which = np.unique(towed[inside].round(6), axis=0, return_inverse=True)
    shot = np.flatnonzero(inside) // len(receivers)
    return Survey.of_pairs(sources, union, shot, which.ravel())[0]


def with_stated_components(
    survey: Survey, stated: Kind | Sequence[Kind] | None, planned: bool
) -> Survey:
    """Give a `planned` survey's receivers several components. The data's own must be the same."""
    if stated is None or (isinstance(stated, str) and survey.components[1] is None):
        return survey
    kinds = [stated] if isinstance(stated, str) else stated
    if planned:
        return survey.with_each_component(kinds)
    if set(kinds) != (own := survey.components_in_use(1)):
        raise InputError(
            f"the data hold {', '.join(sorted(own))}. Leave this key out, and choose among the "
            "traces of shot records by `data.component`"
        )
    return survey


def limit_offsets(survey: Survey, limits: tuple[float, float] | None) -> Survey:
    if limits is None:
        return survey

    def within(some: Survey) -> Mask:
        offsets = some.offsets
        return (offsets >= limits[0] - 1e-6) & (offsets <= limits[1] + 1e-6)

    return survey.where(survey.each(within))


def check_positions(survey: Survey, grid: Grid, recorded: bool, faults: Faults) -> None:
    if not survey.count:
        key = "data.path" if recorded else "survey"
        faults.add(key, "no trace is left within the grid and the offsets")
    for name, fold in zip(("sources", "receivers"), survey.folds(), strict=True):
        used = fold > 0
        key, points = "data.path" if recorded else f"survey.{name}", getattr(survey, name)[used]
        if points.shape[1] != grid.ndim:
            hint = ". For a line along x, state `survey.point_sources = true`" * (grid.ndim == 2)
            faults.add(key, f"the data are {points.shape[1]}D, and the grid is {grid.ndim}D{hint}")
        elif outside := np.sum(~grid.contains(points)):
            top, hints = points[:, 0].min(), []
            if recorded and top < grid.origin[0]:
                cells = np.floor((top - grid.origin[0]) / grid.spacing[0] - 0.5)
                z0 = grid.origin[0] + grid.spacing[0] * cells
                hints.append(
                    f"z is depth, so land above the datum needs grid.z0 = {z0:g}. Only if the "
                    'headers hold depths as elevations, set data.elevation_positive = "down"'
                )
            if recorded and outside < len(points):
                hints.append("data.exclude.outside = true leaves their traces out")
            extents = (
                f"{outside} of {len(points)} {name} lie outside the grid: they span "
                f"{describe_extent(points.min(axis=0), points.max(axis=0))}, and the grid "
                f"{describe_extent(grid.origin, grid.end)}"
            )
            faults.add(key, ". ".join([extents, *hints]))


def broadside_warnings(survey: Survey, inverting: bool) -> list[str]:
    if survey.aside is None or not (count := survey.broadside.sum()):
        return []
    fate = "are not fitted" if inverting else "are modelled as if at 45° to it"
    return [
        f"warning: {count} traces run across the line more than along it, and {fate}. If they are "
        "many, use a 3D grid."
    ]


def geometry_warnings(survey: Survey, grid: Grid, wavelength: float, shortening: Real) -> list[str]:
    """Warn of implausible recorded positions. `shortening` is that of a `Recording`."""
    found = []
    reach, width = survey.longest, np.subtract(grid.end, grid.origin).max()
    if reach < min(max(wavelength, 3 * max(grid.spacing)), width / 4):
        found.append(
            f"the survey spans only {reach:.3g} m, under a wavelength or a few cells of a grid of "
            f"{width:g} m: check the coordinate scalar (`scalco`) and `data.unit`"
        )
    if share := np.sum(shortening > wavelength / 10):
        found.append(
            f"the line is crooked: projecting it shortens about {share}% of the offsets by over a "
            f"tenth of a wavelength ({wavelength:.3g} m), and some by {shortening[-1]:.3g} m. "
            "State `survey.point_sources = true`, or invert it in 3D"
        )
    # Each distinct source costs solves, where a receiver costs next to nothing.
    (ns, nr), cells = survey.shape, len(np.unique(np.rint(4 * grid.locate(survey.sources)), axis=0))
    if ns > 3 * cells and 3 * survey.count < ns * nr:
        found.append(
            f"the {ns} sources crowd into {cells} places, each with few traces: "
            "`data.snap` merges positions that nearly coincide"
        )
    return [f"warning: {text}" for text in found]


def _array(table: spec.ArrayTable, grid: Grid) -> StationArray:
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
        if job.grid.reflecting and (in_air := np.sum(depth < -grid.spacing[0] / 2)):
            raise InputError(f"at {in_air} stations, an element lies above the surface")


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
    """Add the job's arrays and fibre to a `survey` that has its positions and components."""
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
