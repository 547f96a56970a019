"""The job's sea floor and density, and warnings where a marine job lacks them."""

from pathlib import Path
from typing import Literal

import numpy as np
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.spatial import QhullError

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.inputs.models.load import each_axis, load, open_file, placement
from parwri.inputs.models.resample import covers, resample
from parwri.io.models.formats import detect_format
from parwri.io.text.tables import names_columns, read_positions
from parwri.job.model import ModelTable
from parwri.job.schema import Models
from parwri.job.values import ArrayModel
from parwri.physics.density import WATER
from parwri.physics.grid import Grid, describe_extent
from parwri.physics.sea_floor import SeaFloor

_WATER_VELOCITY = (1400.0, 1600.0)  # m/s, from a cold lake to a warm, deep sea
_WATER_DENSITY = 1100.0  # kg/m³: no sea is denser, and no sediment lighter
_NOT_FOR_DEPTHS = ("gradient", "profile", "unit", "smoothing", "lateral_average", "keep_above")


def _between(soundings: Real, grid: Grid) -> Real:
    """Depths from `soundings`, rows of (z, [y,] x): linear between them, and level beyond."""
    places, which = np.unique(soundings[:, 1:], axis=0, return_inverse=True)
    depths = np.bincount(which.ravel(), soundings[:, 0]) / np.bincount(which.ravel())
    low, high = places.min(axis=0), places.max(axis=0)
    if (high < grid.origin[1:]).any() or (low > grid.end[1:]).any():
        raise InputError(
            f"its depths lie beside the grid: x runs from {low[-1]:g} to {high[-1]:g} m, "
            f"and the grid covers {describe_extent(grid.origin, grid.end)}"
        )
    if grid.ndim == 2:
        return np.interp(grid.coordinates(1), places[:, 0], depths)
    columns = np.meshgrid(grid.coordinates(1), grid.coordinates(2), indexing="ij")
    nearest = NearestNDInterpolator(places, depths)(*columns)
    try:
        linear = LinearNDInterpolator(places, depths)(*columns)
    except QhullError:  # the soundings lie along one line
        return nearest
    return np.where(np.isnan(linear), nearest, linear)


def _from_array(values: Real, spec: ModelTable, grid: Grid) -> Real:
    """A depth for each column, or for those of the table's `spacing`; or rows of (x, [y,] z)."""
    values = values.ravel() if values.size == max(values.shape) else values
    if not np.isfinite(values).all():
        raise InputError("a depth is not finite")
    columns = Grid(grid.shape[1:], grid.spacing[1:], grid.origin[1:])
    if values.ndim == columns.ndim and (spec.spacing or spec.origin):
        spacing = each_axis("spacing", spec.spacing or columns.spacing, columns.ndim)
        origin = each_axis("origin", spec.origin or columns.origin, columns.ndim)
        if not covers(own := Grid(values.shape, spacing, origin), columns):
            raise InputError(
                f"its depths cover x = {origin[-1]:g} to {own.end[-1]:g} m, "
                f"less than the grid's {describe_extent(grid.origin, grid.end)}"
            )
        return resample(values, own, columns)
    if values.shape == columns.shape:
        return values
    if values.shape[1:] == (grid.ndim,):
        return _between(values[:, ::-1], grid)
    raise InputError(
        f"the depths have shape {values.shape}, and the grid has {columns.shape} columns. Give a "
        f"depth for each, state their `spacing`, or give rows of {', '.join(grid.names[::-1])}"
    )


def _depths(spec: ModelTable, grid: Grid) -> Real:
    if stray := [f"`{key}`" for key in _NOT_FOR_DEPTHS if getattr(spec, key)]:
        raise InputError(f"{', '.join(stray)}: not for depths (`scale` turns them into metres)")
    if isinstance(spec, ArrayModel):
        return _from_array(np.array(spec.array, float), spec, grid)
    if spec.path is None:
        return np.full(grid.shape[1:], spec.value)
    path = Path(spec.path)
    format = spec.format or detect_format(path, spec.shape)
    if format == "text" and names_columns(path, grid.names):
        return _between(read_positions(path, grid.names), grid)
    if format == "raw" and spec.shape is None:
        spec = spec.model_copy(update={"shape": (1, *grid.shape[1:])[-2:], "order": "zx"})
    stored = open_file(spec)
    if grid.ndim == 3:  # a map's header may say where it lies
        spacing, origin = placement(spec, stored)
        spec = spec.model_copy(update={"spacing": spacing, "origin": origin})
    try:
        return _from_array(np.array(stored.read(), float), spec, grid)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_sea_floor(
    spec: ModelTable | Literal["headers"], grid: Grid, soundings: Real | None
) -> SeaFloor:
    """`soundings` are rows (z, [y,] x) of the floor, from the headers of any traces."""
    if not isinstance(spec, str):
        depth = spec.scale * _depths(spec, grid)
    elif soundings is None:
        raise InputError('"headers" needs SEG-Y or SU traces in `data.path`')
    elif not len(soundings):
        raise InputError(
            "the traces' water depths are all zero. Give the depth, or name the fields that hold "
            "it as `data.headers.source_water_depth` and `receiver_water_depth`"
        )
    else:
        depth = _between(soundings, grid)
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
    notes: list[str],
) -> Real | Literal["gardner"] | None:
    """In kg/m³. Above the sea floor it is the water's, even where the model holds rock's."""
    if spec is None or isinstance(spec, str):
        return spec
    if spec.path is not None and not Path(spec.path).exists():
        raise InputError(f'{spec.path} does not exist; give a model, or "gardner"')
    density = load(spec, grid, "density")
    if floor is not None and (heavy := floor.water & (density > _WATER_DENSITY)).any():
        stated = density[floor.water & ~heavy]
        density[heavy] = water = float(np.median(stated)) if stated.size else WATER
        notes.append(f"the density is set to {water:g} kg/m³ at {heavy.sum()} nodes of water")
    return density


def _is_water(velocity: Real) -> bool:
    return bool(_WATER_VELOCITY[0] <= velocity.min() and velocity.max() <= _WATER_VELOCITY[1])


def marine_warnings(
    model: Models, start: Real, floor: SeaFloor | None, recorded: bool, sounded: bool
) -> list[str]:
    """`start` is in m/s. `sounded`: the traces' headers hold water depths."""
    wet = sounded or (_is_water(start[:2]) and not _is_water(start))
    found = []
    # Data that the job models itself share its density, whatever that is.
    if model.density is None and (floor is not None or (wet and recorded)):
        found.append(
            "warning: this looks like a marine job, but `model.density` is not stated. The jump in "
            "density at the sea floor will be taken for velocity. State `model.sea_floor` and "
            '`model.density = "gardner"`, or `model.density = 1000.0` for a constant one.'
        )
    if isinstance(model.density, str) and floor is None and wet:
        found.append(
            "warning: this looks like a marine job, but `model.sea_floor` is not stated, so "
            "Gardner's rule gives the water the density of rock."
        )
    if floor is not None and model.water_velocity is None and not _is_water(start[floor.water]):
        found.append(
            f"warning: above the sea floor the start is fixed at {start[floor.water].min():.0f} to "
            f"{start[floor.water].max():.0f} m/s, which is not water. Check `model.sea_floor`, or "
            "state `model.water_velocity`."
        )
    return found
