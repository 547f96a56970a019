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
    """An iteration's residuals ‖Pu − d‖/‖d‖ and ‖Au − b‖/‖b‖, and any reason to stop."""

    data_residual: float
    wave_residual: float
    stop: str | None = None


class Method(Protocol):
    """An inversion that the loop takes one step at a time. Every call is collective.

    choices: what the method has chosen from the data, for each frequency.
    noise: the level ‖noise‖/‖d‖ at each frequency (Hz), where it measures that.
    """

    choices: dict[str, list[float]]
    noise: dict[float, float]

    @property
    def left_out_gain(self) -> float | None:
        """The share of their misfit that any held-out shots have lost."""
        return None

    def step(self, iteration: int) -> Report:
        """Take the batch's iteration with this number, which counts from 0."""

    def data_changed(self) -> None:
        """Go on with data whose correction has changed."""

    def result(self, exact: bool) -> Medium:
        """Return the current model within its bounds, and if `exact` within its constraint sets."""

    def release(self) -> None:
        """Free what only `step` and `state` need, without waiting for the garbage collector."""

    def extras(self) -> State:
        """Return further arrays for the result file, by their paths in it."""
        return {}

    def state(self) -> tuple[State, Rows]:
        """Return all that `step` depends on: whole arrays, and this rank's rows of the others."""

    def restore(self, state: State, read: RowReader) -> None:
        """Take up a `state` that any number of ranks wrote."""
