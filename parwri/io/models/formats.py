"""Detect a model file's format, and read or write it in array order: (nz, nx) or (nz, ny, nx)."""

import math
from dataclasses import replace
from pathlib import Path

from parwri.arrays import Real
from parwri.earth.grid import axis_names
from parwri.errors import InputError
from parwri.io.models import hdf5, matlab, netcdf, plain, rsf, segy
from parwri.io.models.stored import Labels, Shape, StoredModel, pick_dataset
from parwri.io.text.cells import looks_like_text, read_head, reading
from parwri.io.traces.blocks import is_seg2
from parwri.io.traces.formats import looks_like_traces

SUFFIXES = {
    ".npy": "npy",
    **dict.fromkeys((".h5", ".hdf5", ".hdf"), "hdf5"),
    **dict.fromkeys((".sgy", ".segy", ".su"), "segy"),
    ".rsf": "rsf",
    ".mat": "matlab",
    **dict.fromkeys((".bin", ".raw"), "raw"),
}
_OUTPUT_SUFFIXES = {".nc": "netcdf", **dict.fromkeys((".xyz", ".csv", ".txt"), "points")}


def detect_format(path: Path, shape: Shape | None = None, raw_keys: bool = False) -> str:
    """Identify the format from the file's signature, or else its suffix, or else its content."""
    head = read_head(path)
    if plain.is_npy(head):
        return "npy"
    if head.startswith(b"MATLAB"):
        return "matlab"
    if netcdf.is_netcdf(head):
        return "netcdf"
    if hdf5.is_hdf5(head):
        return "hdf5"
    if head.startswith((b"PK\x03\x04", b"\x1f\x8b\x08\x00", b"\x1f\x8b\x08\x08")):
        raise InputError(
            f"{path} is an archive or a workbook (npz, zip, gzip, xlsx); unpack it, "
            "or save the model as npy or CSV"
        )
    if head.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer; fetch the model with `git lfs pull`")
    named = SUFFIXES.get(path.suffix.lower())
    if named == "matlab" and looks_like_text(head):
        return "text"  # save -ascii
    if named or raw_keys:
        return named or "raw"
    if rsf.is_rsf(head):
        return "rsf"
    if looks_like_text(head):
        return "text"
    if shape and path.stat().st_size == 4 * math.prod(shape):
        return "raw"
    return "segy" if looks_like_traces(path) else "raw"


def holds_traces(path: Path) -> bool:
    """Return whether the file is SEG-Y, SU or SEG-2, going by its suffix or else its content."""
    named = SUFFIXES.get(path.suffix.lower()) == "segy"
    return named or is_seg2(path) or detect_format(path) == "segy"


def list_arrays(path: Path, format: str) -> dict[str, Shape]:
    """Return the shapes of the real arrays in an HDF5 or MATLAB file, by name."""
    with reading(path):
        if format == "matlab":
            return matlab.list_arrays(path)
        return hdf5.list_arrays(path) if format == "hdf5" else {}


def open_model(
    path: Path,
    *,
    format: str | None = None,
    dataset: str | None = None,
    quantity: str | None = None,
    shape: Shape | None = None,
    order: str | None = None,
    sample_type: str | None = None,
    byte_order: str | None = None,
) -> StoredModel:
    """Open a model in array order. The arguments are the keys of a job's model table."""
    raw_keys = bool(sample_type or byte_order)
    format = format or detect_format(path, shape, raw_keys)
    if format == "log" or path.suffix.lower() == ".las":
        raise InputError(f"{path} is a well log, which can serve only as a model in a job")
    if raw_keys and format != "raw":
        raise InputError(f"{path} is read as {format}; `sample_type` and `byte_order` are for raw")
    if dataset is not None and format not in ("hdf5", "matlab", "netcdf"):
        raise InputError(f"{path} is read as {format}; `dataset` is for HDF5, MATLAB and NetCDF")
    with reading(path):
        match format:
            case "npy":
                stored = plain.open_npy(path)
            case "hdf5":
                stored = hdf5.open_hdf5(path, dataset, quantity)
            case "matlab":
                name = pick_dataset(path, matlab.list_arrays(path), dataset)
                stored = matlab.open_matlab(path, name)
            case "netcdf":
                stored = netcdf.open_netcdf(path, dataset)
            case "segy":
                stored = segy.open_segy(path)
            case "rsf":
                stored = rsf.open_rsf(path)
            case "text":
                stored = plain.open_text(path, stream=bool(shape and order))
            case _:
                stored = plain.open_raw(path, shape, sample_type, byte_order)
    return _in_array_order(path, _reshaped(path, stored, shape, order), shape, order)


def _reshaped(
    path: Path, stored: StoredModel, shape: Shape | None, order: str | None
) -> StoredModel:
    """Drop axes of length one, and give a flat sequence of values the stated shape."""
    lengths = stored.shape
    if not stored.spacing and len(lengths) != len(shape or order or ()):
        lengths = tuple(n for n in lengths if n > 1) or (1,)
    # The lines of a text file and the traces of SEG-Y are runs of values too.
    runs = len(lengths) == 1 or (stored.format in ("text", "segy") and not stored.spacing)
    if stored.format != "segy" and sum(n > 1 for n in lengths) == 1:
        runs = True
    if shape and runs and sorted(lengths) != sorted(shape):
        count, needed = math.prod(lengths), math.prod(shape)
        if count != needed:
            cause = f"holds {count} values, but `shape` {shape} needs {needed}"
            if stored.format == "text" and count == 2 * needed:
                cause += "; commas in a single column are read as separators"
            raise InputError(f"{path} {cause}")
        if order is None:
            choice = '"xz" (z fastest) or "zx"' if len(shape) == 2 else 'such as "yxz" (z fastest)'
            raise InputError(f"{path} does not say how its values run; state `order`, {choice}")
        lengths = tuple(shape[axis_names(len(shape)).index(name)] for name in order)
        if stored.format == "segy" and lengths[-1] != stored.shape[-1]:
            raise InputError(
                f"{path} has traces of {stored.shape[-1]} samples, "
                f"but `shape` and `order` make them {lengths[-1]} long"
            )
    if lengths == stored.shape:
        return stored
    return replace(stored, shape=lengths, order=None, read=lambda: stored.read().reshape(lengths))


def _in_array_order(
    path: Path, stored: StoredModel, shape: Shape | None, order: str | None
) -> StoredModel:
    ndim = len(stored.shape)
    if len(shape or order or stored.shape) != ndim:
        key = "shape" if shape else "order"
        fix = "state its `shape`" if ndim == 1 else f"`{key}` must have {ndim} axes"
        raise InputError(f"{path} holds an array of shape {stored.shape}; {fix}")
    if ndim not in (2, 3):
        return stored
    names = axis_names(ndim)
    order = order or stored.order or names
    axes = [order.index(name) for name in names]
    found = tuple(stored.shape[axis] for axis in axes)
    if shape and shape != found:
        cause = f'{path} has shape {found} with order "{order}", but `shape` is {shape}'
        if sorted(shape) == sorted(found):
            cause += "; it matches when transposed: `shape` lists nz first, whatever the `order`"
        raise InputError(cause)
    return replace(
        stored,
        shape=found,
        order=order,
        read=lambda: stored.read().transpose(axes),
        spacing=stored.spacing and tuple(stored.spacing[axis] for axis in axes),
        origin=stored.origin and tuple(stored.origin[axis] for axis in axes),
    )


def written_format(path: Path) -> str:
    """Return the format in which `write_model` writes a file of this name."""
    format = (SUFFIXES | _OUTPUT_SUFFIXES).get(path.suffix.lower())
    if format in (None, "matlab") or path.suffix.lower() == ".su":
        raise InputError(
            f"{path}: a model's name must end in .npy, .h5, .sgy, .rsf, .nc, .xyz, .csv or .bin"
        )
    return str(format)


def write_model(path: Path, values: Real, labels: Labels) -> None:
    """Write `values`, which are in array order, in the format that the suffix names."""
    match written_format(path):
        case "npy":
            plain.write_npy(path, values)
        case "hdf5":
            hdf5.write_hdf5(path, values, labels)
        case "segy":
            segy.write_segy(path, values, labels)
        case "rsf":
            rsf.write_rsf(path, values, labels.grid, labels.unit)
        case "netcdf":
            netcdf.write_netcdf(path, values, labels)
        case "points":
            plain.write_points(path, values, labels)
        case _:
            plain.write_raw(path, values)
