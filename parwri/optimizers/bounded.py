"""L-BFGS and nonlinear conjugate gradients within bounds (Nocedal and Wright, 2006)."""

from abc import abstractmethod

import numpy as np

from parwri.arrays import Mask, Real
from parwri.optimizers.base import (
    SUFFICIENT,
    TRIALS,
    Objective,
    Optimizer,
    Point,
    dot,
    shortened,
)

_PAIRS = 8


class Bounded(Optimizer):
    """Variables that the gradient holds at a bound stay there. The search bends along bounds."""

    flatness: float  # Wolfe's curvature constant

    def __init__(
        self, objective: Objective, x: Real, lower: Real | float, upper: Real | float
    ) -> None:
        super().__init__(objective, x)
        self._lower, self._upper = lower, upper

    @abstractmethod
    def _propose(self) -> Real:
        """A direction whose natural step length is 1, from a memory that is not empty."""

    @abstractmethod
    def _remember(self, direction: Real, point: Point) -> None: ...

    def _feasible(self, x: Real) -> Real:
        return np.clip(x, self._lower, self._upper)

    def _free(self) -> Mask:
        return np.where(self.gradient > 0, self.x > self._lower, self.x < self._upper)

    def _usable(self) -> Real:
        return self.gradient * self._free()

    def _search(self, direction: Real) -> Point | None:
        """The lowest point found, if it is below the current one, Wolfe's conditions met or not."""
        best, length = None, 1.0
        for _ in range(TRIALS):
            point = self.evaluate(self._feasible(self.x + length * direction))
            step = point.x - self.x
            before, after = dot(self.gradient, step), dot(point.gradient, step)  # slopes
            lower = point.value < (self.value if best is None else best.value)
            if best is not None and not lower:
                break
            if lower:
                best = point
            if not point.value <= self.value + SUFFICIENT * min(before, 0) or not lower:
                length = shortened(length, before / length, point.value - self.value)
            elif abs(after) <= -self.flatness * before:
                break
            else:  # the secant's estimate of the minimum
                length *= min(before / (before - after), 5.0) if after > before else 5.0
        return best

    def _advance(self) -> str | None:
        while True:
            fresh = not self.memory
            steepest = -self._usable()
            direction = (
                steepest * self.first_length(steepest) if fresh else self._propose() * self._free()
            )
            point = self._search(direction) if dot(direction, self.gradient) < 0 else None
            if point is not None:
                self._remember(direction, point)
                self.move(point)
                return None
            if fresh:
                return "line search failed"
            self.memory = {}


class LBFGS(Bounded):
    flatness = 0.9

    def _propose(self) -> Real:
        free, q = self._free(), self._usable()
        pairs = [
            (s * free, y * free) for s, y in zip(self.memory["s"], self.memory["y"], strict=True)
        ]
        pairs = [(s, y) for s, y in pairs if dot(s, y) > 0]
        if not pairs:
            return np.zeros_like(q)
        alphas = []
        for s, y in reversed(pairs):
            alphas.append(dot(s, q) / dot(s, y))
            q = q - alphas[-1] * y
        q = q * dot(*pairs[-1]) / dot(pairs[-1][1], pairs[-1][1])
        for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
            q = q + (alpha - dot(y, q) / dot(s, y)) * s
        return -q

    def _remember(self, direction: Real, point: Point) -> None:
        new = {"s": point.x - self.x, "y": point.gradient - self.gradient}
        self.memory = {k: np.array([*self.memory.get(k, ()), x][-_PAIRS:]) for k, x in new.items()}


class ConjugateGradients(Bounded):
    """Polak-Ribière, with the first trial length from the last step's curvature."""

    flatness = 0.5

    def _propose(self) -> Real:
        gradient, old = self._usable(), self.memory["old"]
        beta = max(dot(gradient, gradient - old) / dot(old, old), 0)
        direction = beta * self.memory["direction"] - gradient
        self.memory["direction"] = direction
        curvature = float(self.memory["curvature"])
        if curvature <= 0:
            return direction * self.first_length(direction)
        return direction * abs(dot(gradient, direction)) / (curvature * dot(direction, direction))

    def _remember(self, direction: Real, point: Point) -> None:
        s, old = point.x - self.x, self._usable()
        curvature = np.array(dot(s, point.gradient - self.gradient) / dot(s, s))
        self.memory = {
            "old": old,
            "direction": self.memory.get("direction", -old),
            "curvature": curvature,
        }
