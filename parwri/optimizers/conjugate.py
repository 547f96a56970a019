"""Nonlinear conjugate gradients within bounds (Nocedal and Wright, 2006)."""

import numpy as np

from parwri.arrays import Real
from parwri.optimizers.base import SUFFICIENT, TRIALS, Bounded, Point, dot, shortened

_FLATNESS = 0.5  # Wolfe's curvature constant


class ConjugateGradients(Bounded):
    """Polak-Ribière, with the first trial length from the last step's curvature."""

    def _direction(self) -> Real:
        """Its natural step length is 1."""
        gradient = self._usable()
        if not self.memory:
            return -gradient * self.first_length(gradient)
        old, curvature = self.memory["old"], float(self.memory["curvature"])
        beta = max(dot(gradient, gradient - old) / dot(old, old), 0)
        self.memory["direction"] = direction = beta * self.memory["direction"] - gradient
        if curvature <= 0:
            return direction * self.first_length(direction) * self._free()
        slope = abs(dot(gradient, direction))
        return direction * slope / (curvature * dot(direction, direction)) * self._free()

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
            elif abs(after) <= -_FLATNESS * before:
                break
            else:  # the secant's estimate of the minimum
                length *= min(before / (before - after), 5.0) if after > before else 5.0
        return best

    def _advance(self) -> str | None:
        direction = self._direction()
        point = self._search(direction) if dot(direction, self.gradient) < 0 else None
        if point is None and not self.memory:
            return "line search failed"
        if point is None:  # once more, by steepest descent
            self.memory = {}
            return self._advance()
        step, old = point.x - self.x, self._usable()
        curvature = np.array(dot(step, point.gradient - self.gradient) / dot(step, step))
        direction = self.memory.get("direction", -old)
        self.memory = {"old": old, "direction": direction, "curvature": curvature}
        self.move(point)
        return None
