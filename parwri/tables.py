"""Values of traces as a table of all sources by all receivers, for the files and API that have one.

A table is made or written from the list of traces only when it is asked for.
"""

from collections import UserDict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parwri.arrays import Array, Index

_SLAB = 2**18  # entries of a table that are handled at once
_MOST_PAIRS, _MOST_STATIONS, _EMPTIEST = 200_000_000, 2**16, 10


def suits_a_table(shape: tuple[int, int], traces: int) -> bool:
    """Whether so many sources and receivers get a table. Where each trace has a position of its
    own, that would soon be far larger than all else."""
    pairs = shape[0] * shape[1]
    return pairs <= _MOST_PAIRS and (max(shape) <= _MOST_STATIONS or pairs <= _EMPTIEST * traces)


def slabs(rows: slice, width: int) -> Iterator[slice]:
    step = max(_SLAB // width, 1)
    for first in range(rows.start, rows.stop, step):
        yield slice(first, min(first + step, rows.stop))


@dataclass(frozen=True, eq=False)
class PairTable:
    """`values` (..., n) of traces that are sorted by `shot`, and `fill` for the other pairs."""

    shape: tuple[int, int]
    shot: Index
    receiver: Index
    values: Array
    fill: float

    def rows(self, shots: slice) -> Array:
        """(..., sources, nr)."""
        shape = *self.values.shape[:-1], shots.stop - shots.start, self.shape[1]
        table = np.full(shape, self.fill, self.values.dtype)
        span = slice(*np.searchsorted(self.shot, [shots.start, shots.stop]))
        table[..., self.shot[span] - shots.start, self.receiver[span]] = self.values[..., span]
        return table

    def whole(self) -> Array:
        return self.rows(slice(0, self.shape[0]))

    def write(self, group: Any, name: str, compressed: bool = True) -> None:
        """As a dataset of an HDF5 `group`."""
        leading, parts = self.values.shape[:-1], list(slabs(slice(0, self.shape[0]), self.shape[1]))
        options = {}
        if compressed:
            chunk = *(1 for _ in leading), parts[0].stop, self.shape[1]
            options = {"chunks": chunk, "compression": "gzip", "compression_opts": 1}
        dataset = group.create_dataset(name, (*leading, *self.shape), self.values.dtype, **options)
        for shots in parts:
            dataset[..., shots, :] = self.rows(shots)


class LazyArrays(UserDict[str, Any]):
    """Arrays by name. A `PairTable` among them becomes an array when it is first looked up."""

    def __getitem__(self, name: str) -> Array:
        if isinstance(self.data[name], PairTable):
            self.data[name] = self.data[name].whole()
        return self.data[name]
