"""What an inversion produces."""

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from parwri.arrays import Array, Real
from parwri.tables import LazyArrays, PairTable, suits_a_table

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
