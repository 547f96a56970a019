"""The job's [[well]] tables become logs on the grid, and a tied well also narrows the bounds."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import Grid, MapFrame, describe_extent
from parwri.earth.well import Well
from parwri.errors import Faults, InputError
from parwri.inputs.earth import Earth
from parwri.inputs.models.load import cell_means, log_values
from parwri.inputs.models.quantities import Quantity
from parwri.io.models.logs import has_curve, read_log
from parwri.io.text.places import PLACES, depths, on_map
from parwri.io.text.tables import Form, read_table
from parwri.job.schema import Job, WellTable

_STEP = 0.5  # the points of a well are so many cells apart


def _from_map(east: Real, north: Real, frame: MapFrame | None) -> Real:
    if frame is None:
        raise InputError("only shot records put the grid on the map, so give `x` in the grid")
    return frame.to_grid(np.column_stack([east, north]))


def _path(
    table: WellTable, frame: MapFrame | None, ndim: int, notes: list[str]
) -> tuple[Real, Real]:
    """Read the measured depths of a well path's corners, and their rows (z, y, x), in m."""
    assert table.path is not None
    form = Form(("md", *PLACES), [("md", *"xy"[: ndim - 1], "z")])
    columns = read_table(table.path.path, form, table.path.columns)
    z, (x, y) = depths(columns), on_map(columns)
    if "x" not in columns:
        columns.require("northing")
        x, y = _from_map(x, columns["northing"], frame).T
    if z is None or (y is None and ndim == 3):
        columns.require("z" if z is None else "y")
    assert z is not None
    notes += columns.warnings
    corners = np.column_stack([z, 0 * z if y is None else y, x])
    steps = np.linalg.norm(np.diff(corners, axis=0), axis=1)
    depth = columns.values.get("md", np.append(0, np.cumsum(steps)))
    if len(depth) < 2 or (np.diff(depth) < 0.99 * steps).any() or not np.diff(depth).all():
        raise InputError(
            f"{table.path.path} needs two rows or more, whose md rises by at least their distance"
        )
    return depth, corners


def _corners(
    table: WellTable, frame: MapFrame | None, ndim: int, logged: Real, notes: list[str]
) -> tuple[Real, Real]:
    """Do as `_path` does, for a vertical or deviated well whose log has the depths `logged`."""
    if table.path is not None:
        return _path(table, frame, ndim, notes)
    x, y = table.x, table.y
    if x is None:
        x, y = _from_map(np.array([table.easting]), np.array([table.northing]), frame)[0]
    if y is None and ndim == 3:
        raise InputError("a 3D grid needs `y`")
    ends = logged[[0, -1]]
    return ends, np.array([[(table.z or 0.0) + end, y or 0.0, x] for end in ends])


def _well(
    table: WellTable, quantity: Quantity, grid: Grid, frame: MapFrame | None, notes: list[str]
) -> Well:
    name, curve = table.name or Path(table.log).stem, table.curve
    if quantity == "vs":
        name, curve = f"{name} (Vs)", None
    log = read_log(Path(table.log), quantity, curve, along_hole=table.path is not None)
    notes += log.warnings
    cell = grid.spacing[0]
    velocity = log_values(table.log, log, "velocity", table.unit, cell)
    along, corners = _corners(table, frame, grid.ndim, log.depth, notes)
    first, last = max(along[0], log.depth[0]), min(along[-1], log.depth[-1])
    if first >= last:
        raise InputError(
            f"the log runs from {log.depth[0]:g} to {log.depth[-1]:g} m, and the path from "
            f"{along[0]:g} to {along[-1]:g} m"
        )
    size = 2 * np.linalg.norm(np.subtract(grid.end, grid.origin))
    depth = np.linspace(first, last, int(min(last - first, 10 * size) / (_STEP * cell)) + 2)
    places = np.column_stack([np.interp(depth, along, axis) for axis in corners.T])
    points = places if grid.ndim == 3 else places[:, ::2]
    inside = grid.contains(points)
    if inside.sum() < 2:
        raise InputError(
            f"its log lies at {describe_extent(points.min(axis=0), points.max(axis=0))}, and the "
            f"grid at {describe_extent(grid.origin, grid.end)}"
        )
    if grid.ndim == 2 and (aside := np.abs(places[inside, 1]).max()) > grid.spacing[1]:
        notes.append(f"well {name} lies up to {aside:.0f} m off the line, and is moved onto it")
    means = cell_means(log.depth, velocity, depth[inside], cell, -1)
    return Well(name, points[inside], means, quantity)


def _tied(earth: Earth, well: Well, share: float) -> Earth:
    """Narrow the bounds at the free nodes along the `well` to within a `share` of its log."""
    grid, limits, shear = earth.grid, earth.limits, well.dataset == "vs"
    nearest = np.rint(grid.locate(well.points)).astype(int)
    nodes = np.ravel_multi_index(tuple(nearest.T), grid.shape)
    nodes, which = np.unique(nodes, return_inverse=True)
    logged = np.bincount(which) / np.bincount(which, 1 / well.velocity)
    free = limits.free.ravel()[nodes]
    nodes, logged = nodes[free], logged[free]
    lower, upper = (bound.copy() for bound in (limits.of("vs") if shear else limits.velocity))
    within = lower.flat[nodes], upper.flat[nodes]
    lower.flat[nodes], upper.flat[nodes] = (
        np.clip(logged * (1 + side * share), *within) for side in (-1, 1)
    )
    if shear:
        limits = replace(limits, bounds={**limits.bounds, "vs": (lower, upper)})
    else:
        limits = replace(limits, velocity=(lower, upper))
    return replace(earth, limits=limits, start=limits.clip(earth.start))


def _quantities(table: WellTable, earth: Earth) -> list[Quantity]:
    """An elastic job also takes any log of Vs, which may be the well's only one."""
    if not (earth.elastic and has_curve(Path(table.log), "vs")):
        return ["velocity"]
    return ["velocity", "vs"] if table.curve or has_curve(Path(table.log), "velocity") else ["vs"]


def read_wells(
    job: Job, earth: Earth, frame: MapFrame | None, faults: Faults, notes: list[str]
) -> tuple[list[Well], Earth]:
    """Read the wells, and return them with the `earth`, which only a `tie` changes."""
    wells = []
    for index, table in enumerate(job.well):
        with faults.at(f"well[{index}]"):
            for quantity in _quantities(table, earth):
                wells.append(well := _well(table, quantity, earth.grid, frame, notes))
                if table.tie is not None:
                    earth = _tied(earth, well, table.tie)
                    within = f"within {table.tie:.1%} of its log"
                    notes.append(f"well {well.name} holds the model {within}")
    return wells, earth
