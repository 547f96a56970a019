"""Optimizers that follow the gradient: conjugate gradients, its projection, and Bregman's."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parwri.arrays import Real, State
from parwri.optimizers.base import (
    SUFFICIENT,
    TRIALS,
    Bounded,
    Objective,
    Optimizer,
    Point,
    shortened,
)
from parwri.parallel.slabs import Slabs

_FLATNESS = 0.5  # Wolfe's curvature constant


class ConjugateGradients(Bounded):
    """Nonlinear conjugate gradients of Polak and Ribière (Nocedal and Wright, 2006).

    The first trial length comes from the last step's curvature.
    """

    _FIELDS = "old", "direction"

    def _direction(self) -> Real:
        """Return a direction whose natural step length is 1."""
        free, sums = self._unbound(self.x, self.gradient), self.slabs.sums
        gradient = self.gradient * free
        if not self.memory:
            return -gradient * self.first_length(gradient)
        old, curvature = self.memory["old"], float(self.memory["curvature"])
        change, size = sums(gradient * (gradient - old), old**2)
        direction = max(change / size, 0) * self.memory["direction"] - gradient
        self.memory["direction"] = direction
        if curvature <= 0:
            return direction * self.first_length(direction) * free
        slope, size = sums(gradient * direction, direction**2)
        return direction * abs(slope) / (curvature * size) * free

    def _search(self, direction: Real) -> Point | None:
        """Return the lowest point found below the current one, even without Wolfe's conditions."""
        best, length = None, 1.0
        for _ in range(TRIALS):
            point = self.evaluate(self._feasible(self.x + length * direction))
            step = point.x - self.x
            before, after = self.slabs.sums(self.gradient * step, point.gradient * step)  # slopes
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
        point = self._search(direction) if self.slabs.dot(direction, self.gradient) < 0 else None
        if point is None and not self.memory:
            return "line search failed"
        if point is None:  # once more, by steepest descent
            self.memory = {}
            return self._advance()
        step, old = point.x - self.x, self._usable(self.x, self.gradient)
        change, size = self.slabs.sums(step * (point.gradient - self.gradient), step**2)
        direction = self.memory.get("direction", -old)
        self.memory = {"old": old, "direction": direction, "curvature": np.array(change / size)}
        self.point = point
        return None


_RECENT = 5  # values that the non-monotone line search may rise to
_LONGEST = 25  # times the first step's change of x


class SPG(Optimizer):
    """Spectral projected gradient (Peters, Smithyman and Herrmann, 2019, Algorithm 2).

    It projects once an iteration, since the line search stays between two feasible points.
    That holds for convex sets only, so with `convex` false shortened steps are projected too.
    """

    def __init__(
        self,
        objective: Objective,
        x: Real,
        project: Callable[[Real], Real],
        convex: bool = True,
        slabs: Slabs | None = None,
    ) -> None:
        super().__init__(objective, x, slabs)
        self._project, self._convex = project, convex

    def _feasible(self, x: Real) -> Real:
        return self._project(x)

    def _advance(self) -> str | None:
        first = self.first_length(self.gradient)
        spectral = min(float(self.memory.get("length", first)), _LONGEST * first)
        recent = [*self.memory.get("values", ()), self.value][-_RECENT:]
        direction = self._project(self.x - spectral * self.gradient) - self.x
        slope = self.slabs.dot(self.gradient, direction)
        change, size = self.slabs.largest(direction, self.x)
        if change <= 1e-10 * size or slope >= -1e-13 * abs(self.value):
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
        size, curvature = self.slabs.sums(s * s, s * y)
        spectral = size / curvature if curvature > 0 else 2 * spectral
        self.memory = {"length": np.array(spectral), "values": np.array(recent)}
        self.point = best
        return None


class Bregman(Optimizer):
    """Bregman iteration (Maharramov and Biondi, 2015, eq. 5 and 6), for the `objective` f.

    The optimizer that `make` returns minimises f + λR − ⟨p, x⟩ for `inner` iterations. Then ∇f is
    taken off p, and so on. λ is `weight` times the root mean square of the first ∇f where the
    `prior` R acts. R's gradient is of order one at each node, so that is how hard R pushes compared
    with the data. The `point` has the value of the whole sum.
    """

    def __init__(
        self,
        objective: Objective,
        make: Callable[[Objective], Optimizer],
        prior: Callable[[Real], tuple[float, Real]],
        weight: float,
        inner: int,
    ) -> None:
        self._optimizer = make(self._whole)
        super().__init__(objective, self._optimizer.x, self._optimizer.slabs)
        self._prior, self._weight, self._inner = prior, weight, inner
        self.p, self._lambda, self._count = np.zeros_like(self.x), -1.0, 0

    def _extra(self, x: Real) -> tuple[float, Real]:
        value, gradient = self._prior(x)
        return self._lambda * value - self.slabs.dot(self.p, x), self._lambda * gradient - self.p

    def _weight_for(self, x: Real, gradient: Real) -> float:
        """Return λ. A ramp has a TV gradient only at its ends, so x is roughened first."""
        checkerboard = (np.indices(x.shape).sum(axis=0) + self.slabs.held.start) % 2
        acts = self._prior(x + checkerboard)[1] != 0
        squares, count = self.slabs.sums(gradient**2 * acts, acts)
        return self._weight * float(np.sqrt(squares / max(count, 1)))

    def _whole(self, x: Real) -> tuple[float, Real, Any]:
        _, value, gradient, details, _ = Point(x, *self.objective(x))
        if self._lambda < 0:  # It has not been chosen yet.
            self._lambda = self._weight_for(x, gradient)
        extra_value, extra_gradient = self._extra(x)
        return value + extra_value, gradient + extra_gradient, details

    def _feasible(self, x: Real) -> Real:
        return x  # The inner optimizer sees to that.

    def evaluate(self, x: Real) -> Point:
        self.evaluations += 1
        if self._optimizer.evaluations:
            self._optimizer.go_on(self._whole, x)
        self._optimizer.start()
        return self._optimizer.point

    def _next_subproblem(self) -> None:
        optimizer, point = self._optimizer, self._optimizer.point
        extra_value, extra_gradient = self._extra(point.x)
        misfit, gradient = point.value - extra_value, point.gradient - extra_gradient
        self.p = self.p - gradient
        extra_value, extra_gradient = self._extra(point.x)
        optimizer.point = optimizer.point_at(
            point.x, misfit + extra_value, gradient + extra_gradient, point.details
        )
        # L-BFGS's pairs lie apart, and still hold: a linear term leaves the curvature as it was.
        optimizer.memory = {}
        self._count = 0

    def _advance(self) -> str | None:
        if self._count >= self._inner:
            self._next_subproblem()
        stop = self._optimizer.step()
        self.point = self._optimizer.point
        if stop in ("converged", "line search failed") and self._count:
            self._count, stop = self._inner, None  # Only this subproblem is done.
        self._count += 1
        return stop

    def step(self) -> str | None:
        self.start()
        return self._advance()

    def state(self) -> State:
        numbers = np.array([self._lambda, self._count])
        return {"p": self.slabs.whole(self.p), "bregman": numbers} | self._optimizer.state()

    def rows(self) -> dict[str, tuple[int, Real]]:
        return self._optimizer.rows()

    def restore(self, state: State) -> None:
        state = dict(state)
        self.p, (self._lambda, count) = self.slabs.part(state.pop("p")), state.pop("bregman")
        self._count = int(count)
        self._optimizer.restore(state)
        self.point, self.evaluations = self._optimizer.point, self._optimizer.evaluations

    def restore_rows(self, read: Callable[[str, slice], Real]) -> None:
        self._optimizer.restore_rows(read)
