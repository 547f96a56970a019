"""Spectral projected gradient (Peters, Smithyman and Herrmann, 2019, Algorithm 2)."""

from collections.abc import Callable

import numpy as np

from parwri.arrays import Real
from parwri.optimizers.base import SUFFICIENT, TRIALS, Objective, Optimizer, dot, shortened

_RECENT = 5  # values that the non-monotone line search may rise to
_LONGEST = 25  # times the first step's change of x


class SPG(Optimizer):
    """One projection an iteration: the line search stays between two feasible points.

    That holds for convex sets only, so with `convex` false shortened steps are projected too.
    """

    def __init__(
        self, objective: Objective, x: Real, project: Callable[[Real], Real], convex: bool = True
    ) -> None:
        super().__init__(objective, x)
        self._project, self._convex = project, convex

    def _feasible(self, x: Real) -> Real:
        return self._project(x)

    def _advance(self) -> str | None:
        first = self.first_length(self.gradient)
        spectral = min(float(self.memory.get("length", first)), _LONGEST * first)
        recent = [*self.memory.get("values", ()), self.value][-_RECENT:]
        direction = self._project(self.x - spectral * self.gradient) - self.x
        slope = dot(self.gradient, direction)
        negligible = np.abs(direction).max() <= 1e-10 * np.abs(self.x).max()
        if negligible or slope >= -1e-13 * abs(self.value):
            return "converged"
        best, length = None, 1.0
        for _ in range(TRIALS):
            x = self.x + length * direction
            point = self.evaluate(x if self._convex or length == 1 else self._project(x))
            if point.value < (self.value if best is None else best.value):
                best = point
            if point.value <= max(recent) + SUFFICIENT * length * slope:
                best = best or point
                break
            length = shortened(length, slope, point.value - self.value)
        if best is None:
            return "line search failed"
        s, y = best.x - self.x, best.gradient - self.gradient
        spectral = dot(s, s) / dot(s, y) if dot(s, y) > 0 else 2 * spectral
        self.memory = {"length": np.array(spectral), "values": np.array(recent)}
        self.move(best)
        return None
