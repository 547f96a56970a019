"""What an inversion produces."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parwri.arrays import Array, Real

Row = dict[str, Any]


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
    """

    velocity: Real
    alpha: Real | None
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    status: str
    history: list[Row] = field(repr=False)
    batches: list[Row] = field(repr=False)
    arrays: dict[str, Array] = field(repr=False)
    verdict: str = ""
    warnings: list[str] = field(default_factory=list)

    @property
    def error(self) -> float | None:
        """The velocity's relative error, where the job has a true model."""
        true = self.arrays.get("true/velocity")
        return None if true is None else model_error(self.velocity, true, self.arrays.get("air"))
