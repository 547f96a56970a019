"""L-BFGS for f + R within bounds, where f is dear and the Hessian of R is known."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from parwri.arrays import Mask, Real
from parwri.optimizers.base import TRIALS, Objective, Optimizer, dot, shortened

_PAIRS = 15


class KnownTerm(Protocol):
    """R, and a quadratic model of it at the current point."""

    gradient: Real

    def value(self, x: Real) -> float: ...

    def hessian(self, step: Real) -> Real: ...

    def solve(self, diagonal: Real, rhs: Real, free: Mask) -> Real:
        """(diag(`diagonal`) + Hessian)⁻¹ `rhs` on the `free` nodes."""


class NoTerm:
    gradient = np.zeros(())

    def value(self, x: Real) -> float:
        return 0.0

    def hessian(self, step: Real) -> Real:
        return np.zeros_like(step)

    def solve(self, diagonal: Real, rhs: Real, free: Mask) -> Real:
        return free * rhs / diagonal


class StructuredLBFGS(Optimizer):
    """`value` and `gradient` are those of f alone, whose least value is taken to be near 0.

    The pairs hold the curvature of f, and get that of the current R added,
    so R may change from step to step. `shape()` is proportional to the diagonal of f's
    Hessian, and `penalty(x)` gives R. Variables that the gradient holds at a bound stay there.
    """

    def __init__(
        self,
        objective: Objective,
        x: Real,
        lower: Real | float,
        upper: Real | float,
        shape: Callable[[], Real] | None = None,
        penalty: Callable[[Real], KnownTerm] | None = None,
    ) -> None:
        super().__init__(objective, x)
        self._lower, self._upper = lower, upper
        self._shape = shape or (lambda: np.ones_like(x))
        self._penalty = penalty or (lambda _: NoTerm())

    def _feasible(self, x: Real) -> Real:
        return np.clip(x, self._lower, self._upper)

    def _free(self, gradient: Real) -> Mask:
        return np.where(gradient > 0, self.x > self._lower, self.x < self._upper)

    def _usable(self) -> Real:
        return self.gradient * self._free(self.gradient)

    def _direction(self, penalty: KnownTerm, gradient: Real) -> Real:
        free, shape = self._free(gradient), self._shape()
        stored = zip(self.memory.get("s", ()), self.memory.get("y", ()), strict=True)
        pairs = [(s, y) for s, y in ((s * free, y * free) for s, y in stored) if dot(s, y) > 0]
        if pairs:
            s, y = pairs[-1]
            scale = dot(y, y / shape) / dot(s, y)
        else:  # the step along which f's tangent reaches zero
            scale = dot(self.gradient * free, self.gradient / shape) / (abs(self.value) or 1.0)
        pairs = [(s, y + penalty.hessian(s) * free) for s, y in pairs]
        q, alphas = gradient * free, []
        for s, y in reversed(pairs):
            alphas.append(dot(s, q) / dot(s, y))
            q -= alphas[-1] * y
        q = penalty.solve(scale * shape, q, free)
        for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
            q += (alpha - dot(y, q) / dot(s, y)) * s
        return -q

    def _search(self, penalty: KnownTerm, gradient: Real, direction: Real) -> bool:
        """Backtrack to a lower value, and move there."""
        length, whole = 1.0, self.value + penalty.value(self.x)
        for _ in range(TRIALS if dot(direction, gradient) < 0 else 0):
            point = self.evaluate(self._feasible(self.x + length * direction))
            slope, rise = (
                dot(gradient, point.x - self.x),
                point.value + penalty.value(point.x) - whole,
            )
            if rise < 0:  # a dear trial that gains anything is worth keeping
                new = {"s": point.x - self.x, "y": point.gradient - self.gradient}
                self.memory = {
                    k: np.array([*self.memory.get(k, ()), x][-_PAIRS:]) for k, x in new.items()
                }
                self.move(point)
                return True
            length = shortened(length, slope / length, rise)
        return False

    def _advance(self) -> str | None:
        penalty = self._penalty(self.x)
        gradient = self.gradient + penalty.gradient
        while not self._search(penalty, gradient, self._direction(penalty, gradient)):
            if not self.memory:
                return "line search failed"
            self.memory = {}
        return None
