"""Raw binary: values and nothing else."""

import math
from pathlib import Path

import numpy as np

from parwri.arrays import Array
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.models.stored import Shape, Stored, as_traces


def _wild(values: Array) -> int:
    """How many values no model has. Floats in the wrong byte order are full of them."""
    with np.errstate(invalid="ignore"):
        size = np.abs(values)
        return int(np.count_nonzero((size != 0) & ~((size > 1e-20) & (size < 1e20))))


def open_raw(path: Path, shape: Shape | None, sample_type: str, byte_order: str) -> Stored:
    """The file as one run of values, once its size is seen to fit `shape`."""
    size = path.stat().st_size
    if shape is None:
        raise InputError(
            f"{path} ({size} bytes) has no header of a known format; "
            "if it is raw binary, state its `shape` and `order`"
        )
    dtype = np.dtype(sample_type).newbyteorder("<" if byte_order == "little" else ">")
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
        if dtype.kind == "f" and _wild(sample) and not _wild(sample.byteswap()):
            other = "big" if byte_order == "little" else "little"
            raise InputError(f'{path} only makes sense with `byte_order` = "{other}"')
        return values

    return Stored("raw", (count,), read)


def write_raw(path: Path, values: Array) -> None:
    """Little-endian float32, z fastest."""
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(as_traces(values).data)
