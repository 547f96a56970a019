"""Models in HDF5 files: parwri's own models and results, and anyone else's arrays."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parwri.arrays import Array
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.models.stored import UNITS, Labels, Shape, Stored, check_compressed, pick_dataset
from parwri.io.native.hdf5 import open_unlocked
from parwri.physics.frame import MapFrame
from parwri.units import known_unit
from parwri.version import VERSION

FORMAT_VERSION = 1


def is_hdf5(head: bytes) -> bool:
    """The signature may follow a user block, as in MATLAB's and Julia's files."""
    return any(head.startswith(b"\x89HDF\r\n\x1a\n", offset) for offset in (0, 512, 1024, 2048))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with open_unlocked(path) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise InputError(f"{path} is truncated, damaged or not HDF5: {error}") from error


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def list_arrays(path: Path) -> dict[str, Shape]:
    shapes: dict[str, Shape] = {}

    def note(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or not item.size or name.startswith("#"):
            return  # MATLAB keeps the insides of cells and objects under #refs#
        try:
            real = item.dtype.kind in "fiub"
        except (TypeError, ValueError):  # a type that NumPy lacks
            return
        if real and _text(item.attrs.get("MATLAB_class")) != "char":
            shapes[name] = item.shape

    with _opened(path) as file:
        file.visititems(note)
    return shapes


def _lengths(path: Path, file: Any, key: str, ndim: int) -> tuple[float, ...] | None:
    values = np.atleast_1d(file.attrs.get(key, []))
    if values.shape != (ndim,):
        return None
    values = values.astype(float)
    if not np.isfinite(values).all() or (key == "spacing" and values.min() <= 0):
        raise InputError(f"{path}: its attribute {key} = {values.tolist()} is not valid")
    return tuple(values.tolist())


def _stated_frame(file: Any) -> MapFrame | None:
    """A result of an earlier release has only what its job states."""
    data = json.loads(file.attrs.get("job", "{}")).get("data", {})
    if "origin" not in data or ("azimuth" not in data and len(file.attrs["spacing"]) == 2):
        return None
    return MapFrame(tuple(data["origin"]), data.get("azimuth", 90.0))


def open_hdf5(path: Path, dataset: str | None, quantity: str | None = None) -> Stored:
    """In parwri's files `quantity` picks the dataset, and the attributes give the grid."""
    shapes = list_arrays(path)
    with _opened(path) as file:
        own = "format_version" in file.attrs and bool(shapes.keys() & {*UNITS, "model", "image"})
        if own and int(file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer parwri than this one, {VERSION}")
        if own and dataset is None and shapes.keys() & UNITS.keys():
            first = next(name for name in UNITS if name in shapes)
            dataset = quantity if quantity in UNITS else first if quantity is None else None
        name = pick_dataset(path, shapes, dataset)
        item = file[name]
        shape = item.shape
        # The values of a virtual or external dataset lie in other files.
        elsewhere = item.is_virtual or item.external
        available = item.nbytes if elsewhere else path.stat().st_size
        check_compressed(path, shape, item.dtype.itemsize, available)
        unit = known_unit(_text(item.attrs.get("unit", item.attrs.get("units", ""))))
        spacing = origin = frame = None
        if own:
            unit = unit or UNITS.get(name.rpartition("/")[2])
            spacing = _lengths(path, file, "spacing", len(shape))
            origin = _lengths(path, file, "origin", len(shape))
            frame = MapFrame.restored(file) or _stated_frame(file)

    def read() -> Array:
        with _opened(path) as file:
            return np.asarray(file[name][()])

    return Stored(
        "hdf5", shape, read, spacing=spacing, origin=origin, unit=unit, dataset=name, frame=frame
    )


def write_gathers(
    path: Path, gathers: Array, edges: Array, flatness: float, labels: Labels
) -> None:
    """An image (k, *grid) for each of the ranges of offset between the `edges` (m)."""
    grid = labels.placed(path)
    with replacing(path) as partial, h5py.File(partial, "w", locking=False) as file:
        file.attrs.update(format_version=FORMAT_VERSION, kind="gathers", version=VERSION)
        file.attrs.update(spacing=grid.spacing, origin=grid.origin, flatness=flatness)
        file.update({"gathers": gathers.astype(np.float32), "offset_edges": edges})
        if labels.frame:
            file.update(labels.frame.saved())


def write_hdf5(path: Path, values: Array, labels: Labels) -> None:
    grid, unit = labels.grid, labels.unit
    with replacing(path) as partial, h5py.File(partial, "w", locking=False) as file:
        file.attrs.update(format_version=FORMAT_VERSION, kind="model", version=VERSION)
        if grid:
            file.attrs.update(spacing=grid.spacing, origin=grid.origin)
        if labels.frame:
            file.update(labels.frame.saved())
        item = file.create_dataset(labels.name, data=values, dtype="f8")
        if unit:
            item.attrs["unit"] = unit
