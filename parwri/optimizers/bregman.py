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

    def _whole(self, x: Real) -> tuple[float, Real]:
        value, gradient = self._objective(x)
        if self._lambda < 0:
            # A ramp has a TV gradient only at its ends, and a constant none.
            # Roughened, it shows wherever R acts.
            acts = self._prior(x + np.indices(x.shape).sum(axis=0) % 2)[1] != 0
            self._lambda = (
                self._weight * float(np.sqrt(np.mean(gradient[acts] ** 2))) if acts.any() else 0.0
            )
        extra = self._extra(x)
        return value + extra[0], gradient + extra[1]

    @property
    def misfit(self) -> float:
        """f at the current point."""
        return self.optimizer.value - self._extra(self.optimizer.x)[0]

    def step(self) -> str | None:
        optimizer = self.optimizer
        if self._count >= self._inner:
            misfit, gradient = self.misfit, optimizer.gradient - self._extra(optimizer.x)[1]
            self.p = self.p - gradient
            extra = self._extra(optimizer.x)
            optimizer.move(Point(optimizer.x, misfit + extra[0], gradient + extra[1]))
            # A linear term leaves the curvature as it was, so L-BFGS's pairs still hold.
            optimizer.memory = {k: x for k, x in optimizer.memory.items() if k in ("s", "y")}
            self._count = 0
        stop = optimizer.step()
        if stop in ("converged", "line search failed") and self._count:
            self._count, stop = self._inner, None  # only this subproblem is done
        self._count += 1
        return stop

    def state(self) -> State:
        return {
            "p": self.p,
            "bregman": np.array([self._lambda, self._count]),
            **self.optimizer.state(),
        }

    def restore(self, state: State) -> None:
        state = dict(state)
        self.p, (self._lambda, count) = state.pop("p"), state.pop("bregman")
        self._count = int(count)
        self.optimizer.restore(state)
