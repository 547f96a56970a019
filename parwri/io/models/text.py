"""Models as text: a matrix of numbers, or a run of them in lines of any length."""

import math
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.models.stored import Labels, Stored
from parwri.io.text.cells import Row, read_sheet, split_heading
from parwri.io.text.headings import Heading
from parwri.io.text.tables import factor
from parwri.physics.frame import MapFrame
from parwri.physics.grid import axis_names
from parwri.units import known_unit

_AXES = {"x": "x", "y": "y", "z": "z", "depth": "z", "elevation": "z"}


def _as_points(path: Path, heading: list[Row], table: Real) -> Stored | None:
    """A row for each node, with its coordinates and then its value. None if it is not that."""
    axes, index = zip(*(np.unique(c, return_inverse=True) for c in table.T[:-1]), strict=True)
    shape = tuple(map(len, axes))
    cells = [cell for cell in heading[-1].cells if cell.strip("#%")] if heading else []
    named = [Heading.of(cell.lstrip("#%")) for cell in cells[: len(shape)]]
    order = "".join(_AXES.get(each.name or "", "?") for each in named)
    labelled = sorted(order) == sorted(axis_names(len(shape)))
    regular = min(shape) > 1 and all(np.ptp(np.diff(a)) < 0.02 * (a[1] - a[0]) for a in axes)
    full = regular and len(set(zip(*index, strict=True))) == len(table) == math.prod(shape)
    if not (labelled or full):
        return None
    if not (labelled and full):
        cure = 'put a line such as "x z v" above them, where z is depth in m'
        cure = "they must fill a regular grid" if labelled and not full else cure
        raise InputError(f"{path} is a list of points: {cure}")
    values = np.empty(shape)
    values[index] = table[:, -1]
    metres = [factor(path, each) * a for each, a in zip(named, axes, strict=True)]
    if named[order.index("z")].name == "elevation":
        values, metres[order.index("z")] = (
            np.flip(values, order.index("z")),
            -metres[order.index("z")][::-1],
        )
    unit = known_unit(Heading.of(cells[-1]).unit)
    spacing = tuple(float(np.ptp(a)) / (len(a) - 1) for a in metres)
    origin = tuple(float(a[0]) for a in metres)
    return Stored("text", shape, lambda: values, order, spacing, origin, unit)


def write_points(path: Path, values: Real, labels: Labels) -> None:
    """A row for each node, on the map. Those of a line that has no place there have no y."""
    grid, frame = labels.placed(path), labels.frame or MapFrame()
    east, north = (places.ravel() for places in frame.columns(grid))
    places = [east] if grid.ndim == 2 and frame == MapFrame() else [east, north]
    names = [*"xy"[: len(places)], "z", labels.name]
    delimiter = "," if path.suffix.lower() == ".csv" else " "
    formats = ["%.12g"] * (len(places) + 1) + ["%.9g"]
    traces = np.moveaxis(values, 0, -1).reshape(-1, len(values))
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="\n") as file:
        print(*names, sep=delimiter, file=file)
        for trace, *place in zip(traces, *places, strict=True):
            rows = np.broadcast_arrays(*place, grid.coordinates(0), trace)
            np.savetxt(file, np.column_stack(rows), formats, delimiter)


def open_text(path: Path, stream: bool) -> Stored:
    """Lines of unequal length are a fault, unless the caller knows the shape (`stream`)."""
    sheet = read_sheet(path)
    heading, rows = split_heading(sheet)
    values = sheet.numbers(rows)
    width = len(rows[0].cells)
    uneven = next((row for row in rows if len(row.cells) != width), None)
    if uneven and not stream:
        raise sheet.fault(
            uneven,
            f"{len(uneven.cells)} values, but line {rows[0].line} has {width}; "
            "if the lines are not the model's rows, state its `shape` and `order`",
        )
    if not uneven:
        values = values.reshape(len(rows), width)
        if not stream and width in (3, 4) and (points := _as_points(path, heading, values)):
            return points
    return Stored("text", values.shape, lambda: values)
