"""A number, a file or scattered points give a depth for each column of the grid."""

import re
from pathlib import Path

import numpy as np
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator
from scipy.spatial import QhullError

from parwri.arrays import Real
from parwri.earth.grid import Grid, MapFrame, describe_extent
from parwri.errors import InputError
from parwri.inputs.models import load
from parwri.io.models.formats import detect_format
from parwri.io.text.cells import Heading
from parwri.io.text.places import LABELS, PLACES, as_points, depths
from parwri.io.text.tables import Cells, Form, columns_of, find_cells, unit_warnings
from parwri.job.model import ArrayModel, ModelTable

_NOT_FOR_DEPTHS = ("gradient", "profile", "unit", "smoothing", "lateral_average", "keep_above")
_POINTS = Form((*PLACES, "water_depth"), aside=LABELS)
_UPWARD = re.compile(r"\b(elev|height|altitude)", re.I)


def interpolate_depths(soundings: Real, grid: Grid) -> Real:
    """Interpolate `soundings`, rows of (z, [y,] x), linearly between them and level beyond."""
    places, which = np.unique(soundings[:, 1:], axis=0, return_inverse=True)
    means = np.bincount(which.ravel(), soundings[:, 0]) / np.bincount(which.ravel())
    low, high = places.min(axis=0), places.max(axis=0)
    if (high < grid.origin[1:]).any() or (low > grid.end[1:]).any():
        raise InputError(
            f"its depths lie outside the grid: x runs from {low[-1]:g} to {high[-1]:g} m, "
            f"and the grid covers {describe_extent(grid.origin, grid.end)}"
        )
    if grid.ndim == 2:
        return np.interp(grid.coordinates(1), places[:, 0], means)
    columns = np.meshgrid(grid.coordinates(1), grid.coordinates(2), indexing="ij")
    nearest = NearestNDInterpolator(places, means)(*columns)
    try:
        linear = LinearNDInterpolator(places, means)(*columns)
    except QhullError:  # the soundings lie along one line
        return nearest
    return np.where(np.isnan(linear), nearest, linear)


def _from_array(values: Real, spec: ModelTable, grid: Grid) -> Real:
    """Take a depth per column, at the grid's or the stated `spacing`, or rows of (x, [y,] z)."""
    values = values.ravel() if values.size == max(values.shape) else values
    if not np.isfinite(values).all():
        raise InputError("a depth is not finite")
    columns = Grid(grid.shape[1:], grid.spacing[1:], grid.origin[1:])
    if values.ndim == columns.ndim and (spec.spacing or spec.origin):
        spacing = load.each_axis("spacing", spec.spacing or columns.spacing, columns.ndim)
        origin = load.each_axis("origin", spec.origin or columns.origin, columns.ndim)
        if not load.covers(own := Grid(values.shape, spacing, origin), columns):
            raise InputError(
                f"its depths cover x = {origin[-1]:g} to {own.end[-1]:g} m, "
                f"less than the grid's {describe_extent(grid.origin, grid.end)}"
            )
        return load.resample(values, own, columns)
    if values.shape == columns.shape:
        return values
    if values.shape[1:] == (grid.ndim,):
        return interpolate_depths(values[:, ::-1], grid)
    raise InputError(
        f"the depths have shape {values.shape}, and the grid has {columns.shape} columns. Give a "
        f"depth for each, state their `spacing`, or give rows of {', '.join(grid.names[::-1])}"
    )


def _from_table(
    cells: Cells, spec: ModelTable, grid: Grid, frame: MapFrame | None, notes: list[str]
) -> Real:
    table = columns_of(cells, _POINTS)
    if "water_depth" in table and not {"z", "depth"} & set(table.values):
        table.values["depth"] = table.values.pop("water_depth")
    if len(table.values) == 1 and (column := depths(table)) is not None and not table.warnings:
        return _from_array(column, spec, grid)
    points = as_points(table, grid.ndim, frame)
    notes += table.warnings
    return interpolate_depths(points, grid)


def read_depths(spec: ModelTable, grid: Grid, frame: MapFrame | None, notes: list[str]) -> Real:
    """Read a depth for each column. The `frame` places a table of eastings and northings."""
    if stray := [f"`{key}`" for key in _NOT_FOR_DEPTHS if getattr(spec, key)]:
        raise InputError(f"{', '.join(stray)}: not for depths (`scale` turns them into metres)")
    if isinstance(spec, ArrayModel):
        return _from_array(np.array(spec.array, float), spec, grid)
    if spec.path is None:
        return np.full(grid.shape[1:], spec.value)
    path = Path(spec.path)
    format = spec.format or detect_format(path, spec.shape)
    if format == "text":
        cells = find_cells(path, _POINTS.known)
        named = [heading.name in _POINTS.known for heading in cells.headings or ()]
        # The heading of a map may only count its columns.
        if any(named) or (named and cells.width <= grid.ndim):
            return _from_table(cells, spec, grid, frame, notes)
        if any(map(_UPWARD.search, (" ".join(row.cells) for row in cells.titles))):
            raise InputError(
                f'{path} mentions heights, but bare numbers are depths. Head its columns "x" '
                'and "elevation", or "x" and "z"'
            )
        notes += [f"warning: {path}: {text}" for text in unit_warnings(cells, [Heading.of("z")])]
    if format == "raw" and spec.shape is None:
        spec = spec.model_copy(update={"shape": (1, *grid.shape[1:])[-2:], "order": "zx"})
    stored = load.open_file(spec)
    if grid.ndim == 3:  # a map's header may say where it lies
        spacing, origin = load.placement(spec, stored)
        spec = spec.model_copy(update={"spacing": spacing, "origin": origin})
    with load.errors_about(path):
        return _from_array(np.array(stored.read(), float), spec, grid)
