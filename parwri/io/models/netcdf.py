"""Models in NetCDF's classic format, which xarray, GMT and GDAL open."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.models.stored import Labels, Stored, pick_dataset
from parwri.physics.frame import MapFrame
from parwri.physics.grid import axis_names
from parwri.units import METRES, known_unit
from parwri.version import VERSION

_LONG_NAMES = {"z": "depth", "y": "distance along the grid's y", "x": "distance along the grid's x"}


def is_netcdf(head: bytes) -> bool:
    return head.startswith((b"CDF\x01", b"CDF\x02"))


def _text(holder: Any, name: str) -> str:
    value = getattr(holder, name, b"")
    return value.decode(errors="replace") if isinstance(value, bytes) else ""


def _axis(path: Path, name: str, variable: Any) -> tuple[float, float]:
    """Its spacing and origin (m)."""
    unit, nodes = _text(variable, "units").lower(), np.array(variable.data, float)
    steps = np.diff(nodes)
    if unit not in METRES or not len(steps) or not 0 <= np.ptp(steps) < 0.02 * steps.min():
        raise InputError(f"{path}: {name} must rise in even steps, with `units` of m, km or ft")
    if name == "z" and _text(variable, "positive") == "up":
        raise InputError(f"{path}: its z is a height, and parwri's is depth")
    return METRES[unit] * float(np.ptp(nodes)) / len(steps), METRES[unit] * float(nodes[0])


def open_netcdf(path: Path, dataset: str | None) -> Stored:
    """Its axes must be named x, y and z."""
    try:
        with netcdf_file(path, mmap=False, maskandscale=True) as file:
            variables = dict(file.variables)
    except (ValueError, TypeError, IndexError, KeyError, OverflowError, MemoryError) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from None
    shapes = {name: each.shape for name, each in variables.items() if "z" in each.dimensions}
    name = pick_dataset(path, shapes, dataset)
    variable = variables[name]
    order = "".join(variable.dimensions)
    if sorted(order) != sorted(axis_names(len(variable.shape))) or set(order) - set(variables):
        raise InputError(f"{path}: {name} needs coordinates that are named x, [y,] and z")
    spacing, origin = zip(*(_axis(path, axis, variables[axis]) for axis in order), strict=True)
    frame = None
    if hasattr(variable, "map_origin"):
        frame = MapFrame(tuple(variable.map_origin.tolist()), float(variable.map_azimuth))

    def read() -> Real:
        return np.ma.filled(np.ma.asarray(variable[:], float), np.nan)

    unit = known_unit(_text(variable, "units"))
    return Stored("netcdf", variable.shape, read, order, spacing, origin, unit, name, frame=frame)


def write_netcdf(path: Path, values: Real, labels: Labels) -> None:
    grid = labels.placed(path)

    def add(name: str, axes: str, numbers: Real, **attributes: Any) -> None:
        variable = file.createVariable(name, "d", tuple(axes))
        variable[:] = numbers
        for key, value in attributes.items():
            setattr(variable, key, value)

    with replacing(path) as partial, netcdf_file(partial, "w", version=2) as file:
        file.source, file.Conventions = f"parwri {VERSION}", "CF-1.8"
        for axis, name in enumerate(grid.names):
            file.createDimension(name, grid.shape[axis])
            add(name, name, grid.coordinates(axis), units="m", long_name=_LONG_NAMES[name])
        file.variables["z"].positive = "down"
        frame = labels.frame or MapFrame()
        for name, places in zip(("easting", "northing"), frame.columns(grid), strict=True):
            add(name, grid.names[1:], places, units="m", long_name=name)
        placing = {"map_origin": np.array(frame.origin), "map_azimuth": np.array([frame.azimuth])}
        units = labels.unit or "1"
        add(labels.name, grid.names, values, units=units, coordinates="easting northing", **placing)
