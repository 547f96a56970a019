"""Define what the model readers return and the writers take, and the checks that they share."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parwri.arrays import Array, Mask, Real
from parwri.earth.grid import Grid, MapFrame
from parwri.errors import InputError
from parwri.parallel.resources import node_memory

Shape = tuple[int, ...]

# The units by the name of a dataset.
UNITS = {"velocity": "m/s", "vs": "m/s", "alpha": "1/Q", "density": "kg/m3"}


@dataclass(frozen=True)
class StoredModel:
    """This describes an array in a file. Only its header has been read until `read` is called.

    `shape`, `spacing` (m) and `origin` (m) follow the axes as they are stored, and `order` names
    those axes, slowest first. Whatever the file does not state is None.
    """

    format: str
    shape: Shape
    read: Callable[[], Array]
    order: str | None = None
    spacing: tuple[float, ...] | None = None
    origin: tuple[float, ...] | None = None
    unit: str | None = None
    dataset: str | None = None
    spacing_fault: str | None = None  # why the spacing in the header cannot be taken as metres
    sampling: Mapping[str, float] | None = None  # "traces", "samples" and "dt" of a section
    frame: MapFrame | None = None
    surface: Real | None = None  # its depth (m) at each column, in a result that has one


@dataclass(frozen=True)
class Labels:
    """This holds the metadata of a model to write. `quantity` names it if the `unit` does not."""

    grid: Grid | None = None
    unit: str | None = None
    frame: MapFrame | None = None
    quantity: str = "model"
    air: Mask | None = None

    @property
    def name(self) -> str:
        if self.quantity in UNITS:
            return self.quantity
        return next((name for name, own in UNITS.items() if own == self.unit), self.quantity)

    def placed(self, path: Path) -> Grid:
        if self.grid is None:
            raise InputError(f"{path} needs the nodes' positions; state the model's `spacing`")
        return self.grid


def check_type(path: Path, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "fiub":
        kind = "complex numbers" if dtype.kind == "c" else f"values of type {dtype}"
        raise InputError(f"{path} holds {kind}, not real numbers")


def check_length(path: Path, shape: Shape, itemsize: int, available: int) -> None:
    """Refuse a header that claims more than the file holds, before anything is allocated."""
    if min(shape, default=1) < 1:
        raise InputError(f"{path} holds no values: its shape is {shape}")
    needed = math.prod(shape) * itemsize
    if needed > available:
        raise InputError(
            f"{path} is truncated or its header is wrong: shape {shape} needs {needed} bytes, "
            f"and there are {available}"
        )


def fits_in_memory(shape: Shape, copies: int = 1) -> bool:
    return copies * math.prod(shape) * 8 <= node_memory()


def check_compressed(path: Path, shape: Shape, itemsize: int, available: int) -> None:
    """Apply `check_length` to values that may be compressed (deflate reaches 1032 to 1)."""
    if math.prod(shape) * itemsize > max(2**26, 2000 * available):
        check_length(path, shape, itemsize, available)
    if not fits_in_memory(shape):
        raise InputError(f"{path}: an array of shape {shape} does not fit in memory")


def pick_dataset(path: Path, shapes: Mapping[str, Shape], wanted: str | None) -> str:
    """Return the name of the `wanted` array, or else of the only one that can be a model."""
    listing = ", ".join(f"{name} {shape}" for name, shape in list(shapes.items())[:20])
    if wanted is not None:
        if wanted.strip("/") in shapes:
            return wanted.strip("/")
        raise InputError(f'{path} has no array of numbers "{wanted}"; it has {listing or "none"}')
    for axes in (2, 1):
        names = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) >= axes]
        if len(names) == 1:
            return names[0]
        if names:
            raise InputError(f"{path} holds several arrays: {listing}; name one with `dataset`")
    raise InputError(f"{path} holds no array of numbers")


def trace_order(ndim: int) -> str:
    """Return the axis order of seismic formats, in which z varies fastest, then x, then y."""
    return "xz" if ndim == 2 else "yxz"


def as_traces(values: Array) -> Array:
    """Return a model as single-precision traces of shape (traces, nz), in `trace_order`."""
    return np.ascontiguousarray(np.moveaxis(values, 0, -1), "<f4").reshape(-1, len(values))
