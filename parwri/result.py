"""Values of traces as a table of all sources by all receivers, for the files and API that have one.

A table is made or written from the list of traces only when it is asked for.

What an inversion produces.
"""

from collections import UserDict
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from parwri.arrays import Array, Index, Real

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


Row = dict[str, Any]
Level = Literal["supported", "doubtful", "failed"]
Log = Callable[[str], None]  # takes a line
Callback = Callable[[Row, Real], object]  # takes an iteration's row and its velocity
MOST_LISTED = 2**23  # traces in a result, which every rank holds
# The datasets with a row for each source and a column for each receiver: the list of traces that
# each is made from, and what it holds where there is no trace.
PAIR_TABLES = {
    "survey/used": ("traces/used", False),
    "fit/start_phase": ("traces/start_phase", np.nan),
    "fit/result_phase": ("traces/result_phase", np.nan),
}


def with_tables(arrays: dict[str, Array]) -> LazyArrays:
    """With the `PAIR_TABLES`, if the survey suits them."""
    found = LazyArrays(arrays)
    if "traces/source" not in arrays or "traces/total" in arrays:
        return found
    shape = len(arrays["survey/sources"]), len(arrays["survey/receivers"])
    shot, receiver = arrays["traces/source"], arrays["traces/receiver"]
    for name, (listed, fill) in PAIR_TABLES.items():
        if listed in arrays and suits_a_table(shape, len(shot)):
            found[name] = PairTable(shape, shot, receiver, arrays[listed], fill)
    return found


def model_error(model: Real, true: Real, air: Array | None = None) -> float:
    """‖model − true‖₂ / ‖true‖₂ over the whole grid, but for any `air` above a topography."""
    if air is not None:
        model, true = model[~air], true[~air]
    return float(np.linalg.norm(model - true) / max(np.linalg.norm(true), np.finfo(float).tiny))


def describe_row(row: Row) -> str:
    """A row of the history in a few words."""
    errors = "".join(
        f", {name.replace('_', ' ')} {row[name]:.4f}"
        for name in ("model_error", "alpha_error")
        if name in row
    )
    residuals = f"data {row['data_residual']:.2e}, wave {row['wave_residual']:.2e}"
    return f"  iteration {row['iteration']}: {residuals}{errors}"


@dataclass(frozen=True, eq=False)
class Result:
    """velocity (m/s) and alpha (1/Q, or None without attenuation) are on the job's grid.

    spacing, origin: of that grid (m), depth first.
    status: "finished", or "diverged", where no batch could be kept.
    history: a row for each iteration. batches: a row for each batch.
    arrays: the other datasets of result.h5, by their paths.
    verdict: how well the model explains the data, in words. warnings: all that the run gave.
    verdict_level: "supported", "doubtful" or "failed", or None if the result has not been graded.
    """

    velocity: Real
    alpha: Real | None
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    status: str
    history: list[Row] = field(repr=False)
    batches: list[Row] = field(repr=False)
    arrays: MutableMapping[str, Array] = field(repr=False)
    verdict: str = ""
    warnings: list[str] = field(default_factory=list)
    verdict_level: Level | None = None

    @property
    def error(self) -> float | None:
        """The velocity's relative error, where the job has a true model."""
        true = self.arrays.get("true/velocity")
        return None if true is None else model_error(self.velocity, true, self.arrays.get("air"))
