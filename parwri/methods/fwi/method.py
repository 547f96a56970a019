"""Reduced-space inversion: the wave equation holds exactly, and the data misfit is minimised."""

from dataclasses import dataclass

import numpy as np

from parwri import tuning
from parwri.arrays import Real, State, nested, rounded, within
from parwri.errors import RunError
from parwri.methods.fwi.measured_tv import MeasuredTV
from parwri.methods.fwi.misfit import Misfit, Scores
from parwri.methods.fwi.parameters import Parameters
from parwri.methods.fwi.reuse import Reuse
from parwri.methods.limits import Limits
from parwri.methods.protocol import Report, RowReader, Rows
from parwri.optimizers.base import Objective, Optimizer
from parwri.optimizers.bounded import LBFGS, ConjugateGradients
from parwri.optimizers.bregman import Bregman
from parwri.optimizers.spg import SPG
from parwri.optimizers.structured import StructuredLBFGS
from parwri.parallel.slabs import Slabs
from parwri.physics.medium import Medium
from parwri.priors.domain import Domain
from parwri.priors.tv.lagged import LaggedTV


@dataclass(frozen=True, eq=False)
class BregmanTV:
    weight: float
    inner: int
    spatial: Real | float  # w(x)
    domain: Domain


class FWI:
    """All ranks get the same sums, and take the same steps."""

    def __init__(
        self,
        misfit: Misfit,
        start: Medium,
        names: list[str],
        limits: Limits,
        optimizer: str,
        prior: BregmanTV | MeasuredTV | None,
    ) -> None:
        self.choices: dict[str, list[float]] = {}
        if misfit.penalty.any():
            self.choices = {"noise": misfit.noise.tolist(), "penalty": misfit.penalty.tolist()}
        self._misfit, self._limits, self._start, self._prior = misfit, limits, start, prior
        self._parameters = parameters = Parameters(
            start, names, limits, 1 if optimizer == "spg" else -1
        )
        x, box = parameters.pack(start), parameters.box
        self._curvature: Real | None = None
        self._preconditioned = optimizer == "lbfgs" and not isinstance(prior, BregmanTV)
        self.rounding = self._preconditioned
        self._fixed: tuple[Real, Real, Real] | None = None
        self._anchor: tuple[Real | None, Medium] = None, start
        self._reuse = Reuse(misfit.reusing and self._preconditioned)

        def make(objective: Objective) -> Optimizer:
            if optimizer == "spg":
                return SPG(
                    objective, x, parameters.project, limits.sets is None or limits.sets.convex
                )
            if self._preconditioned:
                tv = self._tv if prior else None
                return StructuredLBFGS(
                    objective, x, *box, self._shape, tv, misfit.world, self._reuse.outdated
                )
            return (LBFGS if optimizer == "lbfgs" else ConjugateGradients)(objective, x, *box)

        self._stepper: Optimizer | Bregman
        if not isinstance(prior, BregmanTV):
            self._stepper = self._optimizer = make(self._objective)
            return

        def roughness(x: Real) -> tuple[float, Real]:
            slabs = Slabs(x.shape)
            x, weight = slabs.part(x), slabs.part(prior.spatial)
            tv = LaggedTV(x, slabs, prior.domain, weight, 0.0, tuning.BREGMAN_EPSILON)
            return tv.value(x), slabs.whole(tv.gradient) * limits.free

        self._stepper = Bregman(self._objective, make, roughness, prior.weight, prior.inner)
        self._optimizer = self._stepper.optimizer

    def _evaluate(self, x: Real, anchor: Real) -> tuple[Scores, Real]:
        parameters, first = self._parameters, self._preconditioned and self._curvature is None
        medium = parameters.unpack(x)
        if anchor is not x and anchor is not self._anchor[0]:
            self._anchor = anchor, parameters.unpack(anchor)
        about = None if anchor is x else self._anchor[1]
        scores, gradient, curvature = self._misfit(medium, parameters.names, first, about)
        if self.rounding:
            scores, gradient = scores.rounded(), rounded(gradient, tuning.SUM_BITS)
            curvature = None if curvature is None else rounded(curvature, tuning.SUM_BITS)
        slopes = parameters.slopes(x)
        if curvature is not None:
            self._curvature = curvature * slopes**2
        return scores, gradient * slopes

    def _objective(self, x: Real) -> tuple[float, Real]:
        return self._reuse.evaluate(x, self._evaluate)

    @property
    def x(self) -> Real:
        return self._optimizer.x

    @property
    def scores(self) -> Scores:
        """Of the current model."""
        self._optimizer.start()
        return self._reuse.scores(self.x)

    def _shape(self) -> Real:
        """The floor keeps the step short where few waves go."""
        if self._curvature is None:  # a checkpoint may hold none
            self._objective(self.x)
        assert self._curvature is not None
        free = self._limits.free
        return np.array([h + (np.median(h[free]) or h.max() or 1.0) for h in self._curvature])

    def _tv(self, x: Real, slabs: Slabs) -> LaggedTV:
        prior, scores, parameters = self._prior, self.scores, self._parameters
        assert isinstance(prior, MeasuredTV) and self._curvature is not None
        lossy = np.reshape(np.array(parameters.names) == "alpha", (-1, *[1] * (x.ndim - 1)))
        if self._fixed is None:
            pushes = np.array([prior.pushes(h, self._misfit.omega.mean()) for h in self._curvature])
            factor, first = (
                np.where(lossy, tuning.ALPHA_TV**2, 1),
                parameters.pack(self._start) * ~lossy,
            )
            self._fixed = (
                slabs.part(pushes[:, 0] * factor),
                slabs.part(pushes[:, 1] * factor),
                np.array([slabs.part(slope * first) for slope in prior.trend]),
            )
        by_misfit, by_noise, trend = self._fixed
        weight = np.sqrt(
            by_misfit * scores.unexplained + by_noise * scores.white / self._misfit.count
        )
        return LaggedTV(slabs.part(x), slabs, prior.domain, weight, trend, tuning.TV_EPSILON)

    def move(self, x: Real) -> None:
        """Go on from x, with the misfit as it is now."""
        self._optimizer.move(self._optimizer.evaluate(x))

    def data_changed(self) -> None:
        self.move(self.x)

    def step(self, iteration: int) -> Report:
        self._optimizer.start()
        self._reuse.begin_step(self.x)
        stop = self._stepper.step()
        if self._reuse.end_step(self.x, stopped=bool(stop)):
            self.move(self.x)
            stop = None
        if stop == "not finite":
            raise RunError("the misfit of the batch's starting model is not finite")
        return Report(self.scores.residual, 0.0, stop)

    def result(self, exact: bool) -> Medium:
        return self._limits.clip(self._parameters.unpack(self._optimizer.x))

    def release(self) -> None:
        """Frees the optimizer now: it calls back, so it would wait for the collector."""
        del self._stepper, self._optimizer

    def extras(self) -> State:
        return {}

    def state(self) -> tuple[State, Rows]:
        sets, state = self._limits.sets, {"scores": np.array(self.scores)}
        state |= nested("optimizer", self._stepper.state())
        state |= nested("reuse", self._reuse.state())
        state |= {} if self._curvature is None else {"curvature": self._curvature}
        rows = self._stepper.rows() if isinstance(self._stepper, StructuredLBFGS) else {}
        return state | nested("sets", sets.state() if sets else {}), rows

    def restore(self, state: State, read: RowReader) -> None:
        self._stepper.restore(within("optimizer", state))
        if isinstance(self._stepper, StructuredLBFGS):
            self._stepper.restore_rows(read)
        self._curvature, value = state.get("curvature"), self._optimizer.value
        scores = Scores(*state.get("scores", (value, 0.0, 0.0, abs(value) ** 0.5)))
        self._reuse.restore(within("reuse", state), self.x, scores, self._evaluate)
        if self._limits.sets:
            self._limits.sets.restore(within("sets", state))
