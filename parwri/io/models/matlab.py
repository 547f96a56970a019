"""Read MATLAB files of any version. Arrays keep the shape that MATLAB shows."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.io.matlab import MatReadError, loadmat, whosmat

from parwri.arrays import Array
from parwri.errors import InputError
from parwri.io.models import hdf5
from parwri.io.models.stored import Shape, StoredModel, check_compressed, check_type
from parwri.io.text.cells import read_head

_NUMERIC = ("double", "single", "int", "uint", "logical")


def _is_hdf5(path: Path) -> bool:
    """Return whether the file is of version 7.3, which is HDF5 with the axes reversed."""
    return hdf5.is_hdf5(read_head(path))


def _check_whole(path: Path) -> None:
    """Refuse a truncated version 5 file, because SciPy allocates whatever size its tags claim."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(128)
        if not header.startswith(b"MATLAB"):
            return
        tag = struct.Struct("<II" if header[126:] == b"IM" else ">II")
        position = 128
        while position + tag.size <= size:
            file.seek(position)
            position += tag.size + tag.unpack(file.read(tag.size))[1]
    if position > size:
        raise InputError(f"{path} is truncated: it needs {position} bytes, and there are {size}")


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    _check_whole(path)
    try:
        yield
    except (MatReadError, OSError, ValueError, TypeError, LookupError, zlib.error) as error:
        raise InputError(f"{path} is truncated, damaged or not a MATLAB file: {error}") from error


def list_arrays(path: Path) -> dict[str, Shape]:
    if _is_hdf5(path):
        return {name: shape[::-1] for name, shape in hdf5.list_arrays(path).items()}
    with _parsing(path):
        found = whosmat(str(path), appendmat=False)
    return {
        name: tuple(map(int, shape))
        for name, shape, kind in found
        if kind.startswith(_NUMERIC) and min(shape, default=0) > 0
    }


def open_matlab(path: Path, name: str) -> StoredModel:
    if _is_hdf5(path):
        stored = hdf5.open_hdf5(path, name)
        shape = stored.shape[::-1]
        return replace(stored, format="matlab", shape=shape, read=lambda: stored.read().T)
    shape = list_arrays(path)[name]
    check_compressed(path, shape, 1, path.stat().st_size)  # whole numbers may be saved as bytes

    def read() -> Array:
        with _parsing(path):
            values = np.asarray(loadmat(str(path), appendmat=False, variable_names=[name])[name])
        check_type(path, values.dtype)
        return values

    return StoredModel("matlab", shape, read, dataset=name)
