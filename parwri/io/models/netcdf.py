"""Read and write models in NetCDF, which xarray, GMT and GDAL open.

The classic format is read and written here. NetCDF-4 is HDF5, and gets its axes from here.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from parwri.arrays import Real
from parwri.earth.grid import MapFrame, axis_names
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.models.stored import Labels, StoredModel, pick_dataset
from parwri.units import METRES, known_unit
from parwri.version import VERSION

_LONG_NAMES = {"z": "depth", "y": "distance along the grid's y", "x": "distance along the grid's x"}
_AXES = {"depth": "z", "distance": "x", "easting": "x", "northing": "y"} | {n: n for n in "zyx"}


def is_netcdf(head: bytes) -> bool:
    return head.startswith((b"CDF\x01", b"CDF\x02"))


def _attribute_text(holder: Any, name: str) -> str:
    value = getattr(holder, name, b"")
    return value.decode(errors="replace") if isinstance(value, bytes) else ""


def _regular(name: str, nodes: Real, unit: str, positive: str) -> tuple[float, float]:
    """Return the spacing and the origin (m) of a coordinate. `positive` is its CF attribute."""
    steps, unit = np.diff(nodes), unit.lower()
    if unit not in METRES or not len(steps) or not 0 <= np.ptp(steps) < 0.02 * steps.min():
        raise InputError(f"{name} must rise in even steps, with `units` of m, km or ft")
    if name == "z" and positive == "up":
        raise InputError("its z is a height, and parwri's is depth")
    return METRES[unit] * float(np.ptp(nodes)) / len(steps), METRES[unit] * float(nodes[0])


def _axis(path: Path, name: str, variable: Any) -> tuple[float, float]:
    unit, positive = (_attribute_text(variable, key) for key in ("units", "positive"))
    try:
        return _regular(name, np.array(variable.data, float), unit, positive)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _scale_text(scale: Any, key: str) -> str:
    value = scale.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _with_packing(stored: StoredModel, attributes: Any) -> StoredModel:
    """Apply a variable's CF attributes, which mark its gaps and may pack it into integers."""
    gaps = [x for key in ("_FillValue", "missing_value") for x in np.ravel(attributes.get(key, []))]
    scale = np.ravel(attributes.get("scale_factor", 1.0))[0]
    offset = np.ravel(attributes.get("add_offset", 0.0))[0]

    def read() -> Real:
        values = stored.read()
        return np.where(np.isin(values, gaps), np.nan, values * float(scale) + float(offset))

    return replace(stored, read=read)


def with_named_axes(stored: StoredModel, item: Any) -> StoredModel:
    """Give an HDF5 dataset `item` the axes that NetCDF-4 attaches to it as dimension scales."""
    scales = [dimension[0] for dimension in item.dims if len(dimension)]
    if len(scales) != item.ndim:
        return stored
    stored = _with_packing(stored, item.attrs)
    order = "".join(_AXES.get(scale.name.rpartition("/")[2].lower(), "?") for scale in scales)
    if item.ndim not in (2, 3) or sorted(order) != sorted(axis_names(item.ndim)):
        return stored
    stored = replace(stored, order=order)
    if any("not a netCDF variable" in _scale_text(scale, "NAME") for scale in scales):
        return stored
    nodes = [np.array(scale, float) for scale in scales]
    units = [_scale_text(scale, "units") for scale in scales]
    # Without a unit, steps over 1 are metres. Smaller ones may be indices, or kilometres.
    if not all(units) and all(((np.diff(x) > 0) & (np.diff(x) <= 1)).all() for x in nodes):
        return stored
    try:
        axes = [
            _regular(name, x, unit or "m", _scale_text(scale, "positive"))
            for name, x, unit, scale in zip(order, nodes, units, scales, strict=True)
        ]
    except InputError as error:
        return replace(stored, spacing_fault=f"{error}, or else `reverse` it")
    spacing, origin = zip(*axes, strict=True)
    return replace(stored, spacing=spacing, origin=origin)


def open_netcdf(path: Path, dataset: str | None) -> StoredModel:
    """Open a NetCDF variable whose axes are named x, z and, in 3D, y."""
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

    unit = known_unit(_attribute_text(variable, "units"))
    return StoredModel(
        "netcdf", variable.shape, read, order, spacing, origin, unit, name, frame=frame
    )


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
