"""Bregman iteration (Maharramov and Biondi, 2015, eq. 5 and 6)."""

from collections.abc import Callable

import numpy as np

from parwri.arrays import Real, State
from parwri.optimizers.base import Objective, Optimizer, Point, dot


class Bregman:
    """Minimises f + λR − ⟨p, x⟩ for `inner` iterations, then takes ∇f off p, and so on.

    λ is `weight` times the root mean square of the first ∇f where R acts. R's gradient is of
    order one at each node, so that is how hard R pushes compared with the data.
    """

    def __init__(
        self,
        objective: Objective,
        optimizer: Callable[[Objective], Optimizer],
        prior: Objective,
        weight: float,
        inner: int,
    ) -> None:
        self._objective, self._prior, self._weight, self._inner = objective, prior, weight, inner
        self.optimizer = optimizer(self._whole)
        self.p, self._lambda, self._count = np.zeros_like(self.optimizer.x), -1.0, 0

    def _extra(self, x: Real) -> tuple[float, Real]:
        value, gradient = self._prior(x)
        return self._lambda * value - dot(self.p, x), self._lambda * gradient - self.p

    def _weight_for(self, x: Real, gradient: Real) -> float:
        """λ. A ramp has a TV gradient only at its ends, so x is roughened to show where R acts."""
        checkerboard = np.indices(x.shape).sum(axis=0) % 2
        acts = self._prior(x + checkerboard)[1] != 0
        if not acts.any():
            return 0.0
        return self._weight * float(np.sqrt(np.mean(gradient[acts] ** 2)))

    def _whole(self, x: Real) -> tuple[float, Real]:
        value, gradient = self._objective(x)
        if self._lambda < 0:  # not yet chosen
            self._lambda = self._weight_for(x, gradient)
        extra_value, extra_gradient = self._extra(x)
        return value + extra_value, gradient + extra_gradient

    def _next_subproblem(self) -> None:
        optimizer, x = self.optimizer, self.optimizer.x
        extra_value, extra_gradient = self._extra(x)
        misfit = optimizer.value - extra_value
        gradient = optimizer.gradient - extra_gradient
        self.p = self.p - gradient
        extra_value, extra_gradient = self._extra(x)
        optimizer.move(Point(x, misfit + extra_value, gradient + extra_gradient))
        # L-BFGS's pairs lie apart, and still hold: a linear term leaves the curvature as it was.
        optimizer.memory = {}
        self._count = 0

    def step(self) -> str | None:
        if self._count >= self._inner:
            self._next_subproblem()
        stop = self.optimizer.step()
        if stop in ("converged", "line search failed") and self._count:
            self._count, stop = self._inner, None  # only this subproblem is done
        self._count += 1
        return stop

    def state(self) -> State:
        numbers = np.array([self._lambda, self._count])
        return {"p": self.p, "bregman": numbers} | self.optimizer.state()

    def restore(self, state: State) -> None:
        state = dict(state)
        self.p, (self._lambda, count) = state.pop("p"), state.pop("bregman")
        self._count = int(count)
        self.optimizer.restore(state)
