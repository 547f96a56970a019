"""Read the job's topography, and give the stations their depths and components on it."""

from dataclasses import replace
from typing import Literal

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import Grid, MapFrame
from parwri.earth.surface import Surface
from parwri.errors import DISTRUST, Faults, InputError
from parwri.inputs.depths import interpolate_depths, read_depths
from parwri.job.model import ModelTable
from parwri.job.schema import Job
from parwri.survey.geometry import Survey
from parwri.survey.sensors import AXES, STRAINS, Kind

_KEYS = "source", "component"
_MOTIONS = (*AXES, *STRAINS)  # these components read the ground's motion
_ON = 1e-3  # cells; a station this close to the surface lies on it


def _highest(points: Real) -> Real:
    """Keep the highest of the points at each place on the map."""
    points = points[np.argsort(points[:, 0], kind="stable")]
    return points[np.unique(points[:, 1:], axis=0, return_index=True)[1]]


def _surface_through(survey: Survey, grid: Grid) -> Real:
    """Return a surface through the receivers, and those sources that are not buried under them."""
    tops = _highest(survey.receivers)
    above = (
        Surface(grid, interpolate_depths(tops, grid)).below(survey.sources) < -_ON * grid.spacing[0]
    )
    return interpolate_depths(_highest(np.vstack([tops, survey.sources[above]])), grid)


def read_surface(
    spec: ModelTable | Literal["stations"],
    grid: Grid,
    survey: Survey | None,
    frame: MapFrame | None,
    notes: list[str],
) -> Surface:
    """Read the topography. The `survey` has the stations' own heights, if the job gives any."""
    if not isinstance(spec, str):
        depth = spec.scale * read_depths(spec, grid, frame, notes)
    elif survey is None or survey.sources.shape[1] != grid.ndim:
        raise InputError('"stations" needs positions with z, from the data or from [survey]')
    else:
        depth = _surface_through(survey, grid)
    top, bottom = grid.origin[0], grid.end[0]
    if depth.min() < top - _ON * grid.spacing[0] or depth.max() > bottom - 2 * grid.spacing[0]:
        raise InputError(
            f"at {depth.min():g} to {depth.max():g} m, the surface leaves the grid, whose "
            f"depths run from {top:g} to {bottom:g} m. z is depth, so a height of 500 m is "
            "z = -500, and `grid.z0` must lie above the highest point"
        )
    return Surface(grid, np.maximum(depth, top))


def cover(points: Real, grid: Grid, surface: Surface | None) -> Real:
    """Return how far (m) the `points` lie under the topography, or else under the grid's top."""
    return points[:, 0] - grid.origin[0] if surface is None else surface.below(points)


def at_depth(points: Real, depth: Real | float, grid: Grid, surface: Surface | None) -> Real:
    moved = points.copy()
    moved[:, 0] += depth - cover(points, grid, surface)
    return moved


def _kinds(job: Job, survey: Survey, grounded: bool, notes: list[str]) -> tuple[Kind, Kind]:
    """Return the job's components, or the data's. If `grounded`, no source is buried."""
    stated = job.data.component if isinstance(job.data.component, str) else None
    source = job.survey.source or survey.kinds[0]
    component = job.survey.component or stated or survey.kinds[1]
    if component == "crossline" and survey.sources.shape[1] == 2 and not job.survey.component:
        notes.append(
            "warning: crossline particle motion has no model in 2D, so it is fitted as pressure. "
            + DISTRUST
        )
        component = "pressure"
    if grounded and source == "pressure" and not job.survey.source and component in _MOTIONS:
        source = "vertical"  # an explosion on a free surface makes no waves
    if (source, component) != ("pressure", "pressure"):
        what = f"{component} particle motion (velocity)" if component in AXES else component
        by = "explosions" if source == "pressure" else f"{source} forces"
        notes.append(f"the traces are modelled as {what}, from {by}")
    return source, component


def place_stations(
    job: Job, survey: Survey, grid: Grid, surface: Surface | None, faults: Faults, notes: list[str]
) -> Survey:
    """Give the stations their components and stated depths. Those just in the air come down."""
    if survey.sources.shape[1] != grid.ndim:
        return survey
    cell, recorded = grid.spacing[0], job.data.path is not None
    points = [survey.sources, survey.receivers]
    for side, depth in enumerate((job.data.source_depth, job.data.receiver_depth)):
        if depth is not None:
            points[side] = at_depth(points[side], depth, grid, surface)
    grounded = job.grid.reflecting and bool(np.all(cover(points[0], grid, surface) < _ON * cell))
    kinds = _kinds(job, survey, grounded, notes)
    for side, (name, kind) in enumerate(zip(("sources", "receivers"), kinds, strict=True)):
        key = "data.path" if recorded else f"survey.{name}"
        under = cover(points[side], grid, surface)
        flat = surface is None or not np.ptp(surface.depth)
        used = (survey.folds()[side] > 0) & grid.contains(points[side])
        if kind == "crossline" and grid.ndim == 2:
            faults.add(key, f"a 2D grid has no crossline direction for the {name}")
        if not job.grid.reflecting:
            continue
        on = used & (under < _ON * cell)
        if (in_air := used & (under < -max(grid.spacing))).any():
            faults.add(
                key,
                f"{in_air.sum()} {name} lie up to {-under[in_air].min():g} m above the surface. "
                "Check `grid.surface`, or place them under it by "
                + (f"`data.{name[:-1]}_depth`" if recorded else "`depth`"),
            )
        elif on.any() and kind == "pressure":
            where = f" (z = {grid.origin[0]:g} m)" * (surface is None)
            hint = f"Name the depths' fields in `data.headers`, or state `data.{name[:-1]}_z`. "
            faults.add(
                key,
                f"{on.sum()} {name} lie on the free surface{where}, where the pressure is zero. "
                f'{hint * recorded}On land, state survey.{_KEYS[side]} = "vertical"',
            )
        elif flat and kind in _MOTIONS and kind != "vertical" and used.any() and on[used].all():
            what = f"{kind} motion" if kind in AXES else "strain along it"
            faults.add(key, f"on a flat free surface, acoustic waves have no {what}")
        on_surface = at_depth(points[side], 0.0, grid, surface)
        points[side] = np.where(on[:, None], on_surface, points[side])
    return replace(survey, sources=points[0], receivers=points[1], kinds=kinds)
