"""Reduced-space inversion: the wave equation holds exactly, and the data misfit is minimised."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real, State, nested, rounded, within
from parwri.errors import RunError
from parwri.methods.fwi.measured_tv import MeasuredTV
from parwri.methods.fwi.misfit import Misfit, Scores
from parwri.methods.fwi.parameters import Parameters
from parwri.methods.fwi.reuse import Reuse
from parwri.methods.limits import Limits
from parwri.methods.protocol import Method, Report, RowReader, Rows
from parwri.optimizers.base import Objective, Optimizer
from parwri.optimizers.bregman import Bregman
from parwri.optimizers.conjugate import ConjugateGradients
from parwri.optimizers.lbfgs import LBFGS
from parwri.optimizers.spg import SPG
from parwri.parallel.slabs import Slabs
from parwri.physics.medium import Medium
from parwri.priors.domain import Domain
from parwri.priors.tv.lagged import LaggedTV


@dataclass(frozen=True, eq=False)
class BregmanTV:
    """`weight` and `inner` are as in `Bregman`. `spatial` is w(x), and `free` where TV may act."""

    weight: float
    inner: int
    spatial: Real | float
    domain: Domain
    free: Mask

    def roughness(self, x: Real) -> tuple[float, Real]:
        """With its gradient."""
        slabs = Slabs(x.shape)
        x, weight = slabs.part(x), slabs.part(self.spatial)
        tv = LaggedTV(x, slabs, self.domain, weight, 0.0, tuning.BREGMAN_EPSILON)
        return tv.value(x), slabs.whole(tv.gradient) * self.free


class _TVSlabs(NamedTuple):
    """What stays the same in a batch: `MeasuredTV.squared_weights`, and its trend in x."""

    by_misfit: Real
    by_noise: Real
    trend: Real


class FWI(Method):
    """Changes the parameters `names` of the `start`. All ranks take the same steps.

    `optimizer` is the stage's key. There is at most one of the priors `tv` and `bregman`.
    """

    def __init__(
        self,
        misfit: Misfit,
        start: Medium,
        names: list[str],
        limits: Limits,
        optimizer: str,
        tv: MeasuredTV | None = None,
        bregman: BregmanTV | None = None,
    ) -> None:
        self.choices, self.noise = misfit.choices, misfit.noise
        self._misfit, self._limits, self._start, self._tv = misfit, limits, start, tv
        self._parameters = Parameters(start, names, limits, 1 if optimizer == "spg" else -1)
        self._preconditioned = optimizer == "lbfgs" and bregman is None
        self.rounding = self._preconditioned
        self._curvature: Real | None = None  # of the first evaluation
        self._floor = 1.0  # of the preconditioner, over the median curvature
        self._tv_slabs: _TVSlabs | None = None
        self._anchor: tuple[Real | None, Medium] = None, start  # the last one, as x and unpacked
        self._reuse = Reuse(misfit.reusing and self._preconditioned)
        make = partial(self._new_optimizer, optimizer)
        self._stepper: Optimizer | Bregman
        if bregman is None:
            self._stepper = self._optimizer = make(self._objective)
        else:
            prior = bregman.roughness, bregman.weight, bregman.inner
            self._stepper = Bregman(self._objective, make, *prior)
            self._optimizer = self._stepper.optimizer

    def _new_optimizer(self, name: str, objective: Objective) -> Optimizer:
        parameters, sets = self._parameters, self._limits.sets
        x = parameters.pack(self._start)
        if name == "spg":
            return SPG(objective, x, parameters.project, convex=sets is None or sets.convex)
        if name != "lbfgs":
            return ConjugateGradients(objective, x, *parameters.box)
        shape = self._shape if self._preconditioned else None
        penalty = self._penalty if self._tv else None
        world, outdated = self._misfit.world, self._reuse.outdated
        return LBFGS(objective, x, *parameters.box, shape, penalty, world, outdated)

    def _evaluate(self, x: Real, anchor: Real) -> tuple[Scores, Real]:
        """As `reuse.Evaluate`."""
        parameters, background = self._parameters, None
        if anchor is not x:
            if anchor is not self._anchor[0]:
                self._anchor = anchor, parameters.unpack(anchor)
            background = self._anchor[1]
        first = self._preconditioned and self._curvature is None
        medium = parameters.unpack(x)
        scores, gradient, curvature = self._misfit(medium, parameters.names, first, background)
        if self.rounding:
            scores, gradient = scores.rounded(), rounded(gradient, tuning.SUM_BITS)
            curvature = None if curvature is None else rounded(curvature, tuning.SUM_BITS)
        slopes = parameters.slopes(x)
        if curvature is not None:
            self._curvature = curvature * slopes**2
            self._floor = float(rounded(np.array(scores.residual), tuning.SUM_BITS))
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
        """Return the preconditioner: the curvature, and a floor that keeps the step short where
        few waves go.

        As in Levenberg and Marquardt's method, the floor is the first model's relative residual.
        So faintly lit rock moves freely only once the loud arrivals are explained.
        """
        if self._curvature is None:  # a checkpoint may hold none
            self._objective(self.x)
        assert self._curvature is not None
        typical = [np.median(h[self._limits.free]) or h.max() or 1.0 for h in self._curvature]
        floors = self._floor * np.array(typical)
        return np.array([h + floor for h, floor in zip(self._curvature, floors, strict=True)])

    def _cut_tv(self, tv: MeasuredTV, slabs: Slabs) -> _TVSlabs:
        assert self._curvature is not None
        omega = self._misfit.omega.mean()
        weights = np.array([tv.squared_weights(h, omega) for h in self._curvature])
        start = self._parameters.pack(self._start)
        if self._parameters.names[-1] == "alpha":  # which has a stronger TV, and no trend
            weights[-1] *= tuning.ALPHA_TV**2
            start[-1] = 0
        trend = np.array([slabs.part(slope * start) for slope in tv.trend])
        return _TVSlabs(slabs.part(weights[:, 0]), slabs.part(weights[:, 1]), trend)

    def _penalty(self, x: Real, slabs: Slabs) -> LaggedTV:
        """TV about x, with the weight that the current misfit and noise ask for."""
        tv, scores = self._tv, self.scores
        assert tv is not None
        self._tv_slabs = self._tv_slabs or self._cut_tv(tv, slabs)
        by_misfit, by_noise, trend = self._tv_slabs
        squared = by_misfit * scores.unexplained + by_noise * scores.white / self._misfit.count
        return LaggedTV(slabs.part(x), slabs, tv.domain, np.sqrt(squared), trend, tuning.TV_EPSILON)

    def move(self, x: Real) -> None:
        """Goes on from x, with the misfit as it is now."""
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
        return self._limits.clip(self._parameters.unpack(self.x))

    def release(self) -> None:
        del self._stepper, self._optimizer
        self._misfit.release()

    def state(self) -> tuple[State, Rows]:
        state = {"scores": np.array(self.scores)}
        state |= nested("optimizer", self._stepper.state())
        state |= nested("reuse", self._reuse.state())
        if self._curvature is not None:
            state |= {"curvature": self._curvature, "floor": np.array(self._floor)}
        if self._limits.sets:
            state |= nested("sets", self._limits.sets.state())
        return state, self._optimizer.rows()

    def restore(self, state: State, read: RowReader) -> None:
        self._stepper.restore(within("optimizer", state))
        self._optimizer.restore_rows(read)
        self._curvature, self._floor = state.get("curvature"), float(state.get("floor", 1.0))
        value = self._optimizer.value  # all that format 1 has of the scores
        scores = Scores(*state.get("scores", (value, 0.0, 0.0, abs(value) ** 0.5)))
        self._reuse.restore(within("reuse", state), self.x, scores, self._evaluate)
        if self._limits.sets:
            self._limits.sets.restore(within("sets", state))
