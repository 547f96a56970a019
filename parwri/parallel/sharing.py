"""The ranks of a node keep one copy of a large array that they all have.

It lies in memory that the first of them offers. A rank that writes to it gets its own copy of that
page, so the array behaves as a private one does. It is freed when the last rank lets go of it.
"""

import mmap
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import IO

import numpy as np

from parwri.arrays import Array

LEAST_SHARED = 2**24  # bytes


def sharers(size: float, per_node: int) -> int:
    """Return how many of a node's ranks share an array of this `size` (bytes)."""
    return per_node if size >= LEAST_SHARED and sys.platform == "linux" else 1


def _file_in_memory() -> IO[bytes]:
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("parwri"), "wb")
    return tempfile.TemporaryFile(dir="/dev/shm")  # The Python of conda lacks that function.


def _offered(array: Array, stack: ExitStack) -> str | None:
    """Return the path under which other processes can open a copy, until the `stack` closes."""
    try:
        file = stack.enter_context(_file_in_memory())
        array.tofile(file)
        file.flush()
    except OSError:  # It needs Linux.
        return None
    return f"/proc/{os.getpid()}/fd/{file.fileno()}"


def one_copy(array: Array, first: bool, gather: Callable[[str | None], list[str | None]]) -> Array:
    """Return the `array` in the memory of the node's `first` rank, if that has the same one."""
    with ExitStack() as stack:
        path = gather(_offered(array, stack) if first else None)[0]
        if path is not None:
            with suppress(OSError, ValueError), open(path, "rb") as file:  # noqa: PTH123
                memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
                common = np.frombuffer(memory, array.dtype).reshape(array.shape)
                if np.array_equal(common, array):
                    array = common
        gather(None)  # All have opened it.
    return array
