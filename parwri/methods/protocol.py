"""What the loop over batches asks of a method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from parwri.arrays import Array, State
from parwri.earth.medium import Medium

# An array split over ranks by its first axis: (the first row that this rank holds, its rows).
Rows = dict[str, tuple[int, Array]]
RowReader = Callable[[str, slice], Array]


@dataclass(frozen=True)
class Report:
    """One iteration: ‖Pu − d‖/‖d‖, ‖Au − b‖/‖b‖, and why to stop, if the method sees a reason."""

    data_residual: float
    wave_residual: float
    stop: str | None = None


class Method(Protocol):
    """Every call is collective."""

    choices: dict[str, list[float]]  # what the method chose from the data, for each frequency
    noise: dict[float, float]  # ‖noise‖/‖d‖ by frequency (Hz), where it measures that
    left_out_gain: float | None = None  # the share of their misfit that left-out shots have lost

    def step(self, iteration: int) -> Report:
        """Iteration number `iteration` of the batch, from 0."""

    def data_changed(self) -> None:
        """The correction of its data has changed."""

    def result(self, exact: bool) -> Medium:
        """The current model, within its bounds. If `exact`, within its constraint sets too."""

    def release(self) -> None:
        """Frees what only `step` and `state` need. Callbacks would keep it for the collector."""

    def extras(self) -> State:
        """Further arrays for the result file, by their paths in it."""
        return {}

    def state(self) -> tuple[State, Rows]:
        """All that `step` depends on: model-sized arrays (rank 0's count), and this rank's rows."""

    def restore(self, state: State, read: RowReader) -> None:
        """Take up a `state()` that any number of ranks wrote."""
