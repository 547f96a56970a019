"""Read and write models that are plain arrays: NumPy's .npy, raw binary and text.

An .npy file is memory-mapped and never unpickled. A raw file has no header. A text file holds a
matrix, a sequence of values in lines of any length, or a list of points.
"""

import math
import tokenize
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from parwri.arrays import Array, Real
from parwri.earth.grid import MapFrame, axis_names
from parwri.earth.interfaces import filled
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.models.stored import Labels, Shape, StoredModel, as_traces, check_length, check_type
from parwri.io.text.cells import Heading, Row, read_sheet, split_heading
from parwri.io.text.tables import factor
from parwri.units import known_unit

_AXES = {"x": "x", "y": "y", "z": "z", "depth": "z", "elevation": "z"}


def is_npy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def open_npy(path: Path) -> StoredModel:
    with path.open("rb") as file:
        try:
            if npy_format.read_magic(file) == (1, 0):
                shape, fortran, dtype = npy_format.read_array_header_1_0(file)
            else:
                shape, fortran, dtype = npy_format.read_array_header_2_0(file)
        except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
            raise InputError(f"{path} is truncated, or its npy header is damaged") from error
        offset = file.tell()
    check_type(path, dtype)
    check_length(path, shape, dtype.itemsize, path.stat().st_size - offset)
    return StoredModel(
        "npy", shape, lambda: np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
    )


def write_npy(path: Path, values: Array) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.save(file, np.ascontiguousarray(values), allow_pickle=False)


def _count_implausible(values: Array) -> int:
    """Count the values that no model can have. A wrong byte order produces many of them."""
    with np.errstate(invalid="ignore"):
        size = np.abs(values)
        return int(np.count_nonzero((size != 0) & ~((size > 1e-20) & (size < 1e20))))


def open_raw(
    path: Path, shape: Shape | None, sample_type: str | None, byte_order: str | None
) -> StoredModel:
    """Open a raw file as a flat array, after checking that its size fits `shape`."""
    size = path.stat().st_size
    if shape is None:
        raise InputError(
            f"{path} ({size} bytes) has no header of a known format; "
            "if it is raw binary, state its `shape` and `order`"
        )
    sample_type = sample_type or "float32"
    dtype = np.dtype(sample_type).newbyteorder(">" if byte_order == "big" else "<")
    count = math.prod(shape)
    if size != count * dtype.itemsize:
        cause = "it is truncated, or `shape` is wrong" if size < count * dtype.itemsize else ""
        if size in (count, 2 * count, 4 * count, 8 * count):
            cause = f"it fits a `sample_type` of {8 * size // count} bits"
        elif size == count * dtype.itemsize + 8:
            cause = "it may have Fortran record markers; write it with access='stream'"
        raise InputError(
            f"{path} has {size} bytes, but shape {shape} of {sample_type} needs "
            f"{count * dtype.itemsize}; {cause or 'check `shape`'}"
        )

    def read() -> Array:
        values = np.memmap(path, dtype, "r", shape=(count,))
        sample = np.array(values[:: count // 4096 + 1])
        if (
            dtype.kind == "f"
            and _count_implausible(sample)
            and not _count_implausible(sample.byteswap())
        ):
            other = "little" if byte_order == "big" else "big"
            raise InputError(f'{path} only makes sense with `byte_order` = "{other}"')
        return values

    return StoredModel("raw", (count,), read)


def write_raw(path: Path, values: Array) -> None:
    """Write little-endian float32 values, with z varying fastest."""
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(as_traces(values).data)


def _as_points(path: Path, heading: list[Row], table: Real) -> StoredModel | None:
    """Grid a table whose rows hold a node's coordinates and value. Return None for other tables."""
    axes, index = zip(*(np.unique(c, return_inverse=True) for c in table.T[:-1]), strict=True)
    shape = tuple(map(len, axes))
    cells = [cell for cell in heading[-1].cells if cell.strip("#%")] if heading else []
    named = [Heading.of(cell.lstrip("#%")) for cell in cells[: len(shape)]]
    order = "".join(_AXES.get(each.name or "", "?") for each in named)
    labelled = sorted(order) == sorted(axis_names(len(shape)))
    regular = min(shape) > 1 and all(np.ptp(np.diff(a)) < 0.02 * (a[1] - a[0]) for a in axes)
    distinct = len(set(zip(*index, strict=True))) == len(table)
    full = regular and distinct and len(table) == math.prod(shape)
    if not (labelled or full):
        return None
    if not labelled:
        fix = 'put a line such as "x z v" above them, where z is depth in m'
        raise InputError(f"{path} is a list of points: {fix}")
    gaps = InputError(f"{path} is a list of points: they must fill a regular grid, but for its air")
    if not (regular and distinct and math.prod(shape) <= 10 * len(table)):
        raise gaps
    values, listed = np.empty(shape), np.zeros(shape, bool)
    values[index], listed[index] = table[:, -1], True
    metres = [factor(path, each) * a for each, a in zip(named, axes, strict=True)]
    z = order.index("z")
    if named[z].name == "elevation":
        values, listed, metres[z] = np.flip(values, z), np.flip(listed, z), -metres[z][::-1]
    air = np.moveaxis(~listed, z, 0)
    if air[-1].any() or (air[1:] > air[:-1]).any():
        raise gaps
    values = np.moveaxis(filled(np.moveaxis(values, z, 0), air), 0, z)
    unit = known_unit(Heading.of(cells[-1]).unit)
    spacing = tuple(float(np.ptp(a)) / (len(a) - 1) for a in metres)
    origin = tuple(float(a[0]) for a in metres)
    return StoredModel("text", shape, lambda: values, order, spacing, origin, unit)


def write_points(path: Path, values: Real, labels: Labels) -> None:
    """Write a row for each node in map coordinates. A 2D line with no map frame has no y column.

    Nodes of air are left out.
    """
    grid, frame = labels.placed(path), labels.frame or MapFrame()
    east, north = (places.ravel() for places in frame.columns(grid))
    places = [east] if grid.ndim == 2 and frame == MapFrame() else [east, north]
    names = [*"xy"[: len(places)], "z", labels.name]
    delimiter = "," if path.suffix.lower() == ".csv" else " "
    formats = ["%.12g"] * (len(places) + 1) + ["%.9g"]
    traces = np.moveaxis(values, 0, -1).reshape(-1, len(values))
    ground = np.ones(values.shape, bool) if labels.air is None else ~labels.air
    kept = np.moveaxis(ground, 0, -1).reshape(traces.shape)
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="\n") as file:
        print(*names, sep=delimiter, file=file)
        for trace, own, *place in zip(traces, kept, *places, strict=True):
            rows = np.broadcast_arrays(*place, grid.coordinates(0), trace)
            np.savetxt(file, np.column_stack(rows)[own], formats, delimiter)


def open_text(path: Path, stream: bool) -> StoredModel:
    """Open a text file. Its lines may differ in length only if the shape is known (`stream`)."""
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
    return StoredModel("text", values.shape, lambda: values)
