"""Read the job's sea floor and density, and warn where a marine job lacks them."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import Grid, MapFrame
from parwri.earth.medium import WATER
from parwri.earth.sea_floor import SeaFloor
from parwri.earth.surface import Surface
from parwri.errors import InputError
from parwri.inputs.depths import interpolate_depths, read_depths
from parwri.inputs.models.load import load
from parwri.job.model import ModelTable
from parwri.job.schema import Models

WATER_VELOCITY = (1400.0, 1600.0)  # m/s, from a cold lake to a warm, deep sea
_UNIFORM = 0.005  # a starting model's water layer may vary by this fraction
_WATER_DENSITY = 1100.0  # kg/m³: no sea is denser, and no sediment lighter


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
            "Gardner's rule gives the water the density of rock."
        )
    if floor is not None and model.water_velocity is None and not _is_water(start[floor.water]):
        found.append(
            "warning: above the sea floor the starting model is fixed at "
            f"{start[floor.water].min():.0f} to {start[floor.water].max():.0f} m/s, which is not "
            "water. Check `model.sea_floor`, or state `model.water_velocity`."
        )
    return found
