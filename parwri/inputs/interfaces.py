"""Read the job's sea floor with its density, and its topography with the stations on it."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import Grid, MapFrame
from parwri.earth.interfaces import SeaFloor, Surface
from parwri.earth.medium import WATER
from parwri.errors import DISTRUST, Faults, InputError
from parwri.inputs.depths import interpolate_depths, read_depths
from parwri.inputs.models.load import load
from parwri.job.earth import Models
from parwri.job.model import ModelTable
from parwri.job.schema import Job
from parwri.survey.geometry import Survey
from parwri.survey.sensors import AXES, COMPONENTS, STRAINS, Kind

WATER_VELOCITY = (1400.0, 1600.0)  # m/s, from a cold lake to a warm, deep sea
_UNIFORM = 0.005  # a starting model's water layer may vary by this fraction
_WATER_DENSITY = 1100.0  # kg/m³: no sea is denser, and no sediment lighter

_KEYS = "source", "component"
_MOTIONS = (*AXES, *STRAINS)  # these components read the ground's motion
_ON = 1e-3  # cells; a station this close to the surface lies on it


def read_sea_floor(
    spec: ModelTable | Literal["headers"],
    grid: Grid,
    soundings: Real | None,
    frame: MapFrame | None,
    notes: list[str],
) -> SeaFloor:
    """Read the sea floor. `soundings` are its rows (z, [y,] x) from any trace headers."""
    if not isinstance(spec, str):
        depth = spec.scale * read_depths(spec, grid, frame, notes)
    elif soundings is None:
        raise InputError('"headers" needs SEG-Y or SU traces in `data.path`')
    elif not len(soundings):
        raise InputError(
            "the traces' water depths are all zero. Give the depth, or name the fields that hold "
            "it as `data.headers.source_water_depth` and `receiver_water_depth`"
        )
    else:
        depth = interpolate_depths(soundings, grid)
    floor, top, bottom = SeaFloor(grid, depth), grid.origin[0], grid.end[0]
    if depth.min() < top or depth.max() > bottom or not floor.water.any():
        hint = " (depth is positive down)" * bool(depth.max() < 0)
        raise InputError(
            f"at {depth.min():g} to {depth.max():g} m, the sea floor lies outside the grid, "
            f"whose depths run from {top:g} to {bottom:g} m{hint}"
        )
    return floor


def read_density(
    spec: ModelTable | Literal["gardner"] | None,
    grid: Grid,
    floor: SeaFloor | None,
    surface: Surface | None,
    notes: list[str],
) -> Real | Literal["gardner"] | None:
    """Read the density (kg/m³). Above the sea floor, any density of rock becomes the water's."""
    if spec is None or isinstance(spec, str):
        return spec
    if spec.path is not None and not Path(spec.path).exists():
        raise InputError(f'{spec.path} does not exist; give a model, or "gardner"')
    density = load(spec, grid, "density", surface)
    if floor is not None and (heavy := floor.water & (density > _WATER_DENSITY)).any():
        stated = density[floor.water & ~heavy]
        density[heavy] = water = float(np.median(stated)) if stated.size else WATER
        notes.append(f"the density is set to {water:g} kg/m³ at {heavy.sum()} nodes of water")
    return density


def _is_water(velocity: Real) -> bool:
    return bool(WATER_VELOCITY[0] <= velocity.min() and velocity.max() <= WATER_VELOCITY[1])


def likely_floor(grid: Grid, start: Real, soundings: Real | None) -> SeaFloor | None:
    """Guess the sea floor from the headers, or else from a water layer in the `start` (m/s).

    The headers count only if the starting model has water above their floor.
    """
    if soundings is not None and len(soundings):
        with suppress(InputError):
            floor = read_sea_floor("headers", grid, soundings, None, [])
            if _is_water(np.median(start[floor.water])):
                return floor
    top = start[0]
    wet = (top >= WATER_VELOCITY[0]) & (top <= WATER_VELOCITY[1])
    nodes = np.cumprod(wet & (np.abs(start / top - 1) < _UNIFORM), axis=0).sum(axis=0)
    if np.median(nodes) < 2 or nodes.max() == len(start):
        return None
    return SeaFloor(grid, grid.origin[0] + grid.spacing[0] * np.maximum(nodes - 0.5, 0))


def marine_warnings(
    model: Models, start: Real, floor: SeaFloor | None, recorded: bool, sounded: bool
) -> list[str]:
    """Check a job with this `start` (m/s). It is `sounded` if its headers hold water depths."""
    wet = sounded or (_is_water(start[:2]) and not _is_water(start))
    found = []
    # Data that the job models itself share its density, whatever that is.
    if model.density is None and (floor is not None or (wet and recorded)):
        found.append(
            "warning: this looks like a marine job, but `model.density` is not stated. What the "
            "data do not clearly show of its jump at the sea floor will be taken for velocity. "
            "State `model.sea_floor` and "
            '`model.density = "gardner"`, or `model.density = 1000.0` for a constant one.'
        )
    if isinstance(model.density, str) and floor is None and wet:
        found.append(
            "warning: this looks like a marine job, but `model.sea_floor` is not stated, so "
            "Gardner's rule gives the water the density of rock. State that key."
        )
    if floor is not None and model.water_velocity is None and not _is_water(start[floor.water]):
        found.append(
            "warning: above the sea floor the starting model is fixed at "
            f"{start[floor.water].min():.0f} to {start[floor.water].max():.0f} m/s, which is not "
            "water. Check `model.sea_floor`, or state `model.water_velocity`."
        )
    return found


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
    own = job.survey.component
    component = stated or survey.kinds[1] if own is None or isinstance(own, list) else own
    if survey.components[1] is not None:
        used = [kind for kind in COMPONENTS if kind in survey.components_in_use(1)]
        component = used[0]
        if len(used) > 1:
            if grounded and source == "pressure" and not job.survey.source:
                source = "vertical"
            by = "explosions" if source == "pressure" else f"{source} forces"
            notes.append(f"the traces are modelled as {', '.join(used)}, from {by}")
            return source, component
    if component == "crossline" and survey.sources.shape[1] == 2 and not job.survey.component:
        notes.append(
            "warning: crossline particle motion has no model in 2D, so it is fitted as pressure. "
            f"Choose another component with `data.component`. {DISTRUST}"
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
    survey = replace(survey, kinds=kinds)
    groups = [(side, kind) for side in (0, 1) for kind in sorted(survey.components_in_use(side))]
    for side, kind in groups:
        name = ("sources", "receivers")[side]
        key = "data.path" if recorded else f"survey.{name}"
        under = cover(points[side], grid, surface)
        flat = surface is None or not np.ptp(surface.depth)
        used = (survey.folds()[side] > 0) & grid.contains(points[side])
        used &= survey.station_components(side) == COMPONENTS.index(kind)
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
        elif job.model.elastic and job.model.sea_floor is None and kind != "pressure":
            pass  # A solid's surface moves in every direction.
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
    return replace(survey, sources=points[0], receivers=points[1])
