"""What the optimizers share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parwri.arrays import Mask, Real, State

# It returns a value and its gradient, and may add details that stay with the point.
Objective = Callable[[Real], tuple[float, Real] | tuple[float, Real, Any]]

SUFFICIENT = 1e-4  # Armijo's constant
TRIALS = 10  # in one line search
_FIRST_STEP = 0.02  # of max|x|
_CONVERGED = 1e-9  # of the first gradient


class Point(NamedTuple):
    x: Real
    value: float
    gradient: Real
    details: Any = None


def dot(a: Real, b: Real) -> float:
    return float(np.vdot(a, b))


def shortened(length: float, slope: float, rise: float) -> float:
    """Return the minimum of the parabola through a trial that was too long, within safe limits."""
    curvature = rise - slope * length
    best = -slope * length**2 / (2 * curvature) if curvature > 0 else 0.0  # a NaN fails too
    return float(np.clip(best, 0.1 * length, 0.5 * length))


class Optimizer(ABC):
    """This minimises an `objective`, which may be replaced between steps but never within one.

    The value of its `point` is NaN until the first evaluation. `memory` holds a subclass's state.
    """

    def __init__(self, objective: Objective, x: Real) -> None:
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

    def _usable(self) -> Real:
        """Return the part of the gradient that a step may follow."""
        return self.gradient

    def evaluate(self, x: Real) -> Point:
        self.evaluations += 1
        point = Point(x, *self.objective(x))
        return point if np.isfinite(point.gradient).all() else point._replace(value=np.nan)

    def start(self) -> None:
        if not self.evaluations:
            self.point = self.evaluate(self._feasible(self.x))
            self._first_gradient = float(np.abs(self.gradient).max())

    def go_on(self, objective: Objective, x: Real) -> None:
        """Go on from x with another `objective`, and keep what is known of the curvature."""
        self.objective = objective
        self.point = self.evaluate(x)

    def first_length(self, direction: Real) -> float:
        return _FIRST_STEP * (float(np.abs(self.x).max()) or 1.0) / float(np.abs(direction).max())

    def step(self) -> str | None:
        """Take one iteration, and return the reason to stop if there is one."""
        self.start()
        self._before = self.point, dict(self.memory)
        if not np.isfinite(self.value):
            return "not finite"
        if self._first_gradient == 0:
            return "zero gradient"
        if np.abs(self._usable()).max() <= _CONVERGED * self._first_gradient:
            return "converged"
        return self._advance()

    def undo(self) -> None:
        """Take the last step back."""
        self.point, self.memory = self._before

    def state(self) -> State:
        value = self.value if self.evaluations else 0
        numbers = np.array([value, self.evaluations, self._first_gradient])
        return {"x": self.x, "gradient": self.gradient, "numbers": numbers, **self.memory}

    def rows(self) -> dict[str, tuple[int, Real]]:
        """Return the state that is split over the ranks, as this one's first row and its rows."""
        return {}

    def restore_rows(self, read: Callable[[str, slice], Real]) -> None:  # noqa: B027
        """Take up the `rows` of any number of ranks, after `restore`."""

    def restore(self, state: State) -> None:
        self.memory = dict(state)
        value, count, self._first_gradient = self.memory.pop("numbers")
        self.point = Point(self.memory.pop("x"), value, self.memory.pop("gradient"))
        self.evaluations = int(count)


def unbound(gradient: Real, x: Real, lower: Real | float, upper: Real | float) -> Mask:
    """Return which variables the gradient does not hold at a bound."""
    return np.where(gradient > 0, x > lower, x < upper)


class Bounded(Optimizer):
    """An optimizer within bounds. Variables that the gradient holds at a bound stay there."""

    def __init__(
        self, objective: Objective, x: Real, lower: Real | float, upper: Real | float
    ) -> None:
        super().__init__(objective, x)
        self._lower, self._upper = lower, upper

    def _feasible(self, x: Real) -> Real:
        return np.clip(x, self._lower, self._upper)

    def _free(self) -> Mask:
        return unbound(self.gradient, self.x, self._lower, self._upper)

    def _usable(self) -> Real:
        return self.gradient * self._free()
