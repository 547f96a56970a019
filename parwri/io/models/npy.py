"""NumPy's .npy files, mapped into memory and never unpickled."""

import tokenize
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from parwri.arrays import Array
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.models.stored import Stored, check_length, check_type


def is_npy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def open_npy(path: Path) -> Stored:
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
    return Stored(
        "npy", shape, lambda: np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")
    )


def write_npy(path: Path, values: Array) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        np.save(file, np.ascontiguousarray(values), allow_pickle=False)
