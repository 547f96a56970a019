"""Classical, reduced-space FWI."""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Real, State, nested, within
from parwri.errors import RunError
from parwri.methods.fwi.misfit import Misfit
from parwri.methods.limits import Limits
from parwri.methods.protocol import Report, RowReader, Rows
from parwri.optimizers.base import Objective, Optimizer
from parwri.optimizers.bounded import LBFGS, ConjugateGradients
from parwri.optimizers.bregman import Bregman
from parwri.optimizers.spg import SPG
from parwri.physics.medium import Medium
from parwri.priors.domain import Domain
from parwri.priors.tv.smooth import smooth_tv

_SMOOTHING = 1e-3  # ε of the smoothed TV, as a fraction of x for each cell


@dataclass(frozen=True, eq=False)
class BregmanTV:
    weight: float
    inner: int
    spatial: Real | float  # w(x)
    domain: Domain


class FWI:
    """All ranks run the same optimizer on the same sums.

    Its variable x stacks the parameters, scaled to about one. For SPG the first is velocity, in
    which the sets are convex. Otherwise it is slowness, on which the data depend more evenly.
    """

    def __init__(
        self,
        misfit: Misfit,
        start: Medium,
        names: list[str],
        limits: Limits,
        optimizer: str,
        bregman: BregmanTV | None,
    ) -> None:
        self.choices: dict[str, list[float]] = {}
        self._misfit, self._start, self._names, self._limits = misfit, start, names, limits
        self._speed, self._power = float(start.velocity.mean()), 1 if optimizer == "spg" else -1
        x = self._pack(start)
        ends = [
            self._pack(Medium(v**-2, a, start.law))
            for v, a in zip(limits.velocity, limits.alpha, strict=True)
        ]
        self._box = np.min(ends, axis=0), np.max(ends, axis=0)

        def make(objective: Objective) -> Optimizer:
            if optimizer == "spg":
                return SPG(objective, x, self._project, limits.sets is None or limits.sets.convex)
            return (LBFGS if optimizer == "lbfgs" else ConjugateGradients)(objective, x, *self._box)

        self._stepper: Optimizer | Bregman
        if bregman is None:
            self._stepper = self._optimizer = make(self._objective)
            return

        def prior(x: Real) -> tuple[float, Real]:
            parts = [smooth_tv(part, bregman.domain, bregman.spatial, _SMOOTHING) for part in x]
            return sum(value for value, _ in parts), np.array(
                [slope * limits.free for _, slope in parts]
            )

        self._stepper = Bregman(self._objective, make, prior, bregman.weight, bregman.inner)
        self._optimizer = self._stepper.optimizer

    def _pack(self, medium: Medium) -> Real:
        # A change of α/2 alters the wavenumber about as much as that relative change of velocity.
        first = (medium.velocity / self._speed) ** self._power
        return np.array(
            [first if name == "m" else np.divide(getattr(medium, name), 2) for name in self._names]
        )

    def _unpack(self, x: Real) -> Medium:
        parts = zip(self._names, x, strict=True)
        values = {
            n: (self._speed * p**self._power) ** -2.0 if n == "m" else 2 * p for n, p in parts
        }
        return replace(self._start, **values)

    def _project(self, x: Real) -> Real:
        if self._limits.sets is not None:
            x = np.array([self._limits.sets.project(x[0] * self._speed) / self._speed, *x[1:]])
        return np.clip(x, *self._box)

    def _objective(self, x: Real) -> tuple[float, Real]:
        medium = self._unpack(x)
        value, gradient = self._misfit(medium, self._names)
        for name, part, slope in zip(self._names, x, gradient, strict=True):
            slope *= self._limits.free * (-2 * self._power * medium.m / part if name == "m" else 2)
        return value, gradient

    def step(self, iteration: int) -> Report:
        stop = self._stepper.step()
        if stop == "not finite":
            raise RunError("the misfit of the batch's starting model is not finite")
        value = (
            self._stepper.misfit if isinstance(self._stepper, Bregman) else self._optimizer.value
        )
        return Report(float(np.sqrt(max(value, 0))), 0.0, stop)

    def result(self, exact: bool) -> Medium:
        return self._limits.clip(self._unpack(self._optimizer.x))

    def extras(self) -> State:
        return {}

    def state(self) -> tuple[State, Rows]:
        sets = self._limits.sets
        return nested("optimizer", self._stepper.state()) | nested(
            "sets", sets.state() if sets else {}
        ), {}

    def restore(self, state: State, read: RowReader) -> None:
        self._stepper.restore(within("optimizer", state))
        if self._limits.sets:
            self._limits.sets.restore(within("sets", state))
