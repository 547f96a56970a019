"""Read and write models in HDF5.

An HDF5 file may be a parwri model or result, or NetCDF-4, or hold another program's arrays. An XDMF
file beside it lets ParaView and VisIt open its models.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import h5py
import numpy as np

from parwri.arrays import Array, Real
from parwri.earth.grid import Grid, MapFrame
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.models.netcdf import with_named_axes
from parwri.io.models.stored import (
    UNITS,
    Labels,
    Shape,
    StoredModel,
    check_compressed,
    pick_dataset,
)
from parwri.io.native.hdf5 import new_file, open_unlocked
from parwri.units import known_unit
from parwri.version import VERSION

FORMAT_VERSION = 1


def is_hdf5(head: bytes) -> bool:
    """Look for the HDF5 signature, which follows a user block in MATLAB's and Julia's files."""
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
    """Return the map frame that the stored job states, since older results store no other."""
    data = json.loads(file.attrs.get("job", "{}")).get("data", {})
    if "origin" not in data or ("azimuth" not in data and len(file.attrs["spacing"]) == 2):
        return None
    return MapFrame(tuple(data["origin"]), data.get("azimuth", 90.0))


def open_hdf5(path: Path, dataset: str | None, quantity: str | None = None) -> StoredModel:
    """Open an array. In parwri's own files, `quantity` selects it and attributes give its grid."""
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
        spacing = origin = frame = surface = None
        if own:
            unit = unit or UNITS.get(name.rpartition("/")[2])
            spacing = _lengths(path, file, "spacing", len(shape))
            origin = _lengths(path, file, "origin", len(shape))
            frame = MapFrame.restored(file) or _stated_frame(file)
            if shapes.get("surface") == shape[1:]:
                surface = file["surface"][()]

        def read() -> Array:
            with _opened(path) as file:
                return np.asarray(file[name][()])

        place = spacing, origin
        stored = StoredModel(
            "hdf5", shape, read, None, *place, unit, name, frame=frame, surface=surface
        )
        return with_named_axes(stored, item)


@contextmanager
def _creating(path: Path, kind: str, labels: Labels) -> Iterator[Any]:
    with new_file(path) as file:
        file.attrs.update(format_version=FORMAT_VERSION, kind=kind, version=VERSION)
        if labels.grid:
            file.attrs.update(spacing=labels.grid.spacing, origin=labels.grid.origin)
        if labels.frame:
            file.update(labels.frame.saved())
        yield file


def write_gathers(path: Path, gathers: Real, edges: Real, flatness: float, labels: Labels) -> None:
    """Write offset gathers (k, *grid): one image for each offset range between `edges` (m)."""
    with _creating(path, "gathers", labels) as file:
        file.attrs["flatness"] = flatness
        file.update({"gathers": gathers.astype(np.float32), "offset_edges": edges})


def write_hdf5(path: Path, values: Array, labels: Labels) -> None:
    with _creating(path, "model", labels) as file:
        item = file.create_dataset(labels.name, data=values, dtype="f8")
        if labels.unit:
            item.attrs["unit"] = labels.unit


def _spaced(values: Iterable[float]) -> str:
    return " ".join(map(str, values))


def write_xdmf(h5_path: Path, grid: Grid, datasets: Iterable[str]) -> Path:
    """Describe `datasets` (each of grid.shape) in NAME.xdmf beside the file; return its path.

    A 2D model is a volume one node thick at y = 0, so that depth is the viewer's z in 2D too.
    """
    shape, spacing, origin = list(grid.shape), list(grid.spacing), list(grid.origin)
    if grid.ndim == 2:
        shape.insert(1, 1)
        spacing.insert(1, grid.spacing[-1])
        origin.insert(1, 0.0)
    root = Element("Xdmf", Version="2.0")
    mesh = SubElement(SubElement(root, "Domain"), "Grid", Name="model", GridType="Uniform")
    SubElement(mesh, "Topology", TopologyType="3DCoRectMesh", Dimensions=_spaced(shape))
    geometry = SubElement(mesh, "Geometry", GeometryType="ORIGIN_DXDYDZ")
    double = {"NumberType": "Float", "Precision": "8"}
    for lengths in (origin, spacing):  # XDMF lists these z first, as parwri does
        item = SubElement(geometry, "DataItem", double, Format="XML", Dimensions="3")
        item.text = _spaced(lengths)
    with open_unlocked(h5_path) as file:
        for name in (name.strip("/") for name in datasets):
            if file[name].shape != grid.shape:
                raise ValueError(f"/{name} has shape {file[name].shape}, not {grid.shape}")
            field = SubElement(mesh, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            item = SubElement(field, "DataItem", double, Format="HDF", Dimensions=_spaced(shape))
            item.set("Precision", str(file[name].dtype.itemsize))
            item.text = f"{h5_path.name}:/{name}"
    indent(root)
    path = h5_path.with_suffix(".xdmf")
    with replacing(path) as partial:
        ElementTree(root).write(partial, encoding="utf-8", xml_declaration=True)
    return path
