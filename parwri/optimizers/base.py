"""What the optimizers share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parwri.arrays import Mask, Real, State

Objective = Callable[[Real], tuple[float, Real]]

SUFFICIENT = 1e-4  # Armijo's constant
TRIALS = 10  # in one line search
_FIRST_STEP = 0.02  # of max|x|
_CONVERGED = 1e-9  # of the first gradient


class Point(NamedTuple):
    x: Real
    value: float
    gradient: Real


def dot(a: Real, b: Real) -> float:
    return float(np.vdot(a, b))


def shortened(length: float, slope: float, rise: float) -> float:
    """The minimum of the parabola through a trial that was too long, within safe limits."""
    curvature = rise - slope * length
    best = -slope * length**2 / (2 * curvature) if curvature > 0 else 0.0  # a NaN fails too
    return float(np.clip(best, 0.1 * length, 0.5 * length))


class Optimizer(ABC):
    """`memory` holds a subclass's state. `value` is NaN until the first evaluation."""

    def __init__(self, objective: Objective, x: Real) -> None:
        self.objective = objective
        self.x, self.value, self.gradient = x, np.nan, np.zeros_like(x)
        self.evaluations, self._first_gradient = 0, 0.0
        self.memory: State = {}

    @abstractmethod
    def _feasible(self, x: Real) -> Real: ...

    @abstractmethod
    def _advance(self) -> str | None:
        """Move to a better point, or say why not."""

    def _usable(self) -> Real:
        """The part of the gradient that a step may follow."""
        return self.gradient

    def evaluate(self, x: Real) -> Point:
        self.evaluations += 1
        value, gradient = self.objective(x)
        return Point(x, value if np.isfinite(gradient).all() else np.nan, gradient)

    def move(self, point: Point) -> None:
        self.x, self.value, self.gradient = point

    def start(self) -> None:
        if not self.evaluations:
            self.move(self.evaluate(self._feasible(self.x)))
            self._first_gradient = float(np.abs(self.gradient).max())

    def first_length(self, direction: Real) -> float:
        return _FIRST_STEP * (float(np.abs(self.x).max()) or 1.0) / float(np.abs(direction).max())

    def step(self) -> str | None:
        """One iteration. Returns the reason to stop, if there is one."""
        self.start()
        if not np.isfinite(self.value):
            return "not finite"
        if self._first_gradient == 0:
            return "zero gradient"
        if np.abs(self._usable()).max() <= _CONVERGED * self._first_gradient:
            return "converged"
        return self._advance()

    def state(self) -> State:
        value = self.value if self.evaluations else 0
        numbers = np.array([value, self.evaluations, self._first_gradient])
        return {"x": self.x, "gradient": self.gradient, "numbers": numbers, **self.memory}

    def rows(self) -> dict[str, tuple[int, Real]]:
        """State that is split over the ranks: this one's first row, and its rows."""
        return {}

    def restore_rows(self, read: Callable[[str, slice], Real]) -> None:  # noqa: B027
        """After `restore`, from the `rows` of any number of ranks."""

    def restore(self, state: State) -> None:
        self.memory = dict(state)
        self.x, self.gradient = self.memory.pop("x"), self.memory.pop("gradient")
        self.value, count, self._first_gradient = self.memory.pop("numbers")
        self.evaluations = int(count)


def unbound(gradient: Real, x: Real, lower: Real | float, upper: Real | float) -> Mask:
    """The variables that the gradient does not hold at a bound."""
    return np.where(gradient > 0, x > lower, x < upper)


class Bounded(Optimizer):
    """Variables that the gradient holds at a bound stay there. A search bends along the bounds."""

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
