"""Define the result of an inversion, and the source-by-receiver tables of the files and the API.

Such a table is built from the list of traces only when it is looked up or written.
"""

from collections import UserDict
from collections.abc import Callable, Iterator, MutableMapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from parwri.arrays import Array, Index, Real

_SLAB = 2**18  # entries of a table that are handled at once
_MOST_PAIRS, _MOST_STATIONS, _MOST_PAIRS_PER_TRACE = 200_000_000, 2**16, 10
Row = dict[str, Any]
Level = Literal["supported", "doubtful", "failed"]
Log = Callable[[str], None]  # takes one line of the log
Callback = Callable[[Row, Real], object]  # takes an iteration's row and its velocity
MOST_LISTED = 2**23  # the most traces that a result lists, since every rank holds the list
# These datasets have a row for each source and a column for each receiver. Each maps to the list
# of traces that it is built from, and to the value that it holds where there is no trace.
PAIR_TABLES = {
    "survey/used": ("traces/used", False),
    "fit/start_phase": ("traces/start_phase", np.nan),
    "fit/result_phase": ("traces/result_phase", np.nan),
}


def suits_a_table(shape: tuple[int, int], traces: int) -> bool:
    """Return whether a table of (sources, receivers) is small or dense enough to be built."""
    pairs = shape[0] * shape[1]
    dense = pairs <= _MOST_PAIRS_PER_TRACE * traces
    return pairs <= _MOST_PAIRS and (max(shape) <= _MOST_STATIONS or dense)


def slabs(rows: slice, width: int) -> Iterator[slice]:
    step = max(_SLAB // width, 1)
    for first in range(rows.start, rows.stop, step):
        yield slice(first, min(first + step, rows.stop))


@dataclass(frozen=True, eq=False)
class PairTable:
    """This table has `values` (..., n) for traces sorted by `shot`, and `fill` for other pairs."""

    shape: tuple[int, int]
    shot: Index
    receiver: Index
    values: Array
    fill: float

    def rows(self, shots: slice) -> Array:
        """Return the rows of these `shots`, with shape (..., shots, nr)."""
        shape = *self.values.shape[:-1], shots.stop - shots.start, self.shape[1]
        table = np.full(shape, self.fill, self.values.dtype)
        span = slice(*np.searchsorted(self.shot, [shots.start, shots.stop]))
        table[..., self.shot[span] - shots.start, self.receiver[span]] = self.values[..., span]
        return table

    def whole(self) -> Array:
        return self.rows(slice(0, self.shape[0]))

    def write(self, group: Any, name: str, compressed: bool = True) -> None:
        """Write the table as a dataset of an HDF5 `group`, a few rows at a time."""
        leading, parts = self.values.shape[:-1], list(slabs(slice(0, self.shape[0]), self.shape[1]))
        options = {}
        if compressed:
            chunk = *(1 for _ in leading), parts[0].stop, self.shape[1]
            options = {"chunks": chunk, "compression": "gzip", "compression_opts": 1}
        dataset = group.create_dataset(name, (*leading, *self.shape), self.values.dtype, **options)
        for shots in parts:
            dataset[..., shots, :] = self.rows(shots)


class LazyArrays(UserDict[str, Any]):
    """This holds arrays by name. A `PairTable` becomes an array when it is first looked up."""

    def __getitem__(self, name: str) -> Array:
        if isinstance(self.data[name], PairTable):
            self.data[name] = self.data[name].whole()
        return self.data[name]


def with_tables(arrays: dict[str, Array]) -> LazyArrays:
    """Return the arrays together with the `PAIR_TABLES`, if the survey suits a table."""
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
    """Return ‖model − true‖₂ / ‖true‖₂ over the grid, excluding any `air` above the topography."""
    if air is not None:
        model, true = model[~air], true[~air]
    return float(np.linalg.norm(model - true) / max(np.linalg.norm(true), np.finfo(float).tiny))


def describe_row(row: Row) -> str:
    """Format a row of the history as a short line for the log."""
    errors = "".join(
        f", {name.replace('_', ' ')} {row[name]:.4f}"
        for name in ("model_error", "vs_error", "alpha_error")
        if name in row
    )
    residuals = f"data {row['data_residual']:.2e}, wave {row['wave_residual']:.2e}"
    return f"  iteration {row['iteration']}: {residuals}{errors}"


@dataclass(frozen=True, eq=False)
class Result:
    """This holds the models that an inversion has found, and the record of its run.

    velocity, alpha: the velocity (m/s) and 1/Q (None without attenuation), on the job's grid.
    spacing, origin: the spacing and the origin of that grid (m), depth first.
    status: "finished", or "diverged" if no batch could be kept.
    history, batches: one row for each iteration, and one row for each batch.
    arrays: the other datasets of result.h5, by their paths.
    verdict: a statement of how well the model explains the data.
    warnings: all the warnings of the run.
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
    def vs(self) -> Real | None:
        """Return the shear velocity (m/s), which is 0 in the sea, or None for an acoustic job."""
        return self.arrays.get("vs")

    @property
    def error(self) -> float | None:
        """Return the relative error of the velocity, or None if the job has no true model."""
        true = self.arrays.get("true/velocity")
        return None if true is None else model_error(self.velocity, true, self.arrays.get("air"))
