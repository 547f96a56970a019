"""What the optimizers share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parwri.arrays import Mask, Real, State
from parwri.parallel.slabs import Slabs

# It returns a value and its gradient, and may add details that stay with the point.
Objective = Callable[[Real], tuple[float, Real] | tuple[float, Real, Any]]

SUFFICIENT = 1e-4  # Armijo's constant
TRIALS = 10  # in one line search
_FIRST_STEP = 0.02  # of max|x|
_CONVERGED = 1e-9  # of the first gradient


class Point(NamedTuple):
    """`steepest` is the largest entry of the gradient that a step may follow."""

    x: Real
    value: float
    gradient: Real
    details: Any = None
    steepest: float = 0.0


def shortened(length: float, slope: float, rise: float) -> float:
    """Return the minimum of the parabola through a trial that was too long, within safe limits."""
    curvature = rise - slope * length
    best = -slope * length**2 / (2 * curvature) if curvature > 0 else 0.0  # a NaN fails too
    return float(np.clip(best, 0.1 * length, 0.5 * length))


class Optimizer(ABC):
    """This minimises an `objective`, which may be replaced between steps but never within one.

    The value of its `point` is NaN until the first evaluation. `memory` holds a subclass's state.
    x, the gradient and the entries `_FIELDS` of the memory are `slabs`, and are whole in a `state`.
    All calls are collective.
    """

    _FIELDS: tuple[str, ...] = ()

    def __init__(self, objective: Objective, x: Real, slabs: Slabs | None = None) -> None:
        self.slabs = slabs or Slabs.alone(x)
        self.objective, self.point = objective, Point(x, np.nan, np.zeros_like(x))
        self.evaluations, self._first_gradient = 0, 0.0
        self.memory: State = {}
        self._before = self.point, self.memory

    @property
    def x(self) -> Real:
        return self.point.x

    @property
    def value(self) -> float:
        return self.point.value

    @property
    def gradient(self) -> Real:
        return self.point.gradient

    @abstractmethod
    def _feasible(self, x: Real) -> Real: ...

    @abstractmethod
    def _advance(self) -> str | None:
        """Move to a better point, or say why not."""

    def _usable(self, x: Real, gradient: Real) -> Real:
        """Return the part of the `gradient` that a step from x may follow."""
        return gradient

    def point_at(self, x: Real, value: float, gradient: Real, details: Any = None) -> Point:
        """Return the point of these, whose value is NaN unless the gradient is finite."""
        largest, steepest = self.slabs.largest(gradient, self._usable(x, gradient))
        return Point(x, value if np.isfinite(largest) else np.nan, gradient, details, steepest)

    def evaluate(self, x: Real) -> Point:
        self.evaluations += 1
        return self.point_at(x, *self.objective(x))

    def start(self) -> None:
        if not self.evaluations:
            self.point = self.evaluate(self._feasible(self.x))
            self._first_gradient = float(self.slabs.largest(self.gradient)[0])

    def go_on(self, objective: Objective, x: Real) -> None:
        """Go on from x with another `objective`, and keep what is known of the curvature."""
        self.objective = objective
        self.point = self.evaluate(x)

    def first_length(self, direction: Real) -> float:
        size, change = self.slabs.largest(self.x, direction).tolist()
        return _FIRST_STEP * (size or 1.0) / change

    def step(self) -> str | None:
        """Take one iteration, and return the reason to stop if there is one."""
        self.start()
        self._before = self.point, dict(self.memory)
        if not np.isfinite(self.value):
            return "not finite"
        if self._first_gradient == 0:
            return "zero gradient"
        if self.point.steepest <= _CONVERGED * self._first_gradient:
            return "converged"
        return self._advance()

    def undo(self) -> None:
        """Take the last step back."""
        self.point, self.memory = self._before

    def _with_fields(self, state: State, convert: Callable[[Real], Real]) -> State:
        fields = "x", "gradient", *self._FIELDS
        return {name: convert(x) if name in fields else x for name, x in state.items()}

    def state(self) -> State:
        value = self.value if self.evaluations else 0
        numbers = np.array([value, self.evaluations, self._first_gradient])
        state = {"x": self.x, "gradient": self.gradient, "numbers": numbers, **self.memory}
        return self._with_fields(state, self.slabs.whole)

    def rows(self) -> dict[str, tuple[int, Real]]:
        """Return the state that is split over the ranks, as this one's first row and its rows."""
        return {}

    def restore_rows(self, read: Callable[[str, slice], Real]) -> None:  # noqa: B027
        """Take up the `rows` of any number of ranks, after `restore`."""

    def restore(self, state: State) -> None:
        self.memory = self._with_fields(state, self.slabs.part)
        value, count, self._first_gradient = self.memory.pop("numbers")
        self.point = self.point_at(self.memory.pop("x"), value, self.memory.pop("gradient"))
        self.evaluations = int(count)


class Bounded(Optimizer):
    """An optimizer within bounds. Variables that the gradient holds at a bound stay there."""

    def __init__(
        self,
        objective: Objective,
        x: Real,
        lower: Real | float,
        upper: Real | float,
        slabs: Slabs | None = None,
    ) -> None:
        super().__init__(objective, x, slabs)
        self._lower, self._upper = lower, upper

    def _feasible(self, x: Real) -> Real:
        return np.clip(x, self._lower, self._upper)

    def _unbound(self, x: Real, gradient: Real) -> Mask:
        """Return which variables the `gradient` does not hold at a bound."""
        return np.where(gradient > 0, x > self._lower, x < self._upper)

    def _usable(self, x: Real, gradient: Real) -> Real:
        return np.where(self._unbound(x, gradient), gradient, 0.0)
