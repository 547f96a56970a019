"""Reduced-space inversion: the wave equation holds exactly, and the data misfit is minimised.

When L-BFGS gets new factors.

In between, it works on Born data about the last factorized model, the anchor. Those cost the same
solves as true data, and their gradient is exact. New factors are made at a step's trial point, so
they cost no evaluation of their own.

Steps that are judged on shots that they did not see.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real, State, nested, rounded, within
from parwri.earth.medium import Limits, Medium
from parwri.errors import RunError
from parwri.methods.fwi import MeasuredTV, Parameters
from parwri.methods.protocol import Method, Report, RowReader, Rows
from parwri.misfits.least_squares import Misfit, Scores
from parwri.optimizers.base import Objective, Optimizer
from parwri.optimizers.gradient import SPG, Bregman, ConjugateGradients
from parwri.optimizers.lbfgs import LBFGS
from parwri.parallel.slabs import Slabs
from parwri.priors.domain import Domain
from parwri.priors.lagged_tv import LaggedTV

_TINY = np.finfo(float).tiny
# The scores and the gradient at an x, from Born data about an anchor. If that is x, they are true.
Evaluate = Callable[[Real, Real], tuple[Scores, Real]]


class _Evaluation(NamedTuple):
    x: Real
    anchor: Real
    scores: Scores
    reach: float


def _reach(x: Real, scores: Scores, before: Real) -> float:
    """How far it lies from the anchor `before`, where Born data serve up to 1."""
    in_data = scores.second_order / (tuning.BORN_ERROR * scores.residual + _TINY)
    squares = np.square(x - before)
    largest = np.vdot(squares, squares) / (squares.sum() + _TINY)  # the bodies that changed most
    contrast = float(rounded(np.sqrt(largest), tuning.SUM_BITS))
    return max(math.sqrt(in_data), contrast / tuning.BORN_CONTRAST[x.ndim - 1])


class Reuse:
    """Makes the optimizer's evaluations. Unless it is `active`, each has factors of its own."""

    def __init__(self, active: bool) -> None:
        self._active = active
        self._stepping = False  # between `begin_step` and `end_step`
        self._renewing = False  # this step's trial points get factors of their own
        self._anchor: Real | None = None
        self._evaluations: list[_Evaluation] = []  # the current point's comes first
        self._age = 0  # steps since the anchor
        self._span = tuning.BORN_STEPS  # the greatest age
        self._pace = 0.0  # the `_reach` that a step has lately added
        self._promised = 0.0  # the fall in the misfit that Born data have shown since the anchor

    def evaluate(self, x: Real, evaluate: Evaluate) -> tuple[float, Real]:
        if self._anchor is None:
            self._anchor = x
        before = self._anchor
        if not self._active or (self._renewing and x is not self._evaluations[0].x):
            self._anchor = x
        scores, gradient = evaluate(x, self._anchor)
        reach = _reach(x, scores, before) if self._active else 0.0
        if self._anchor is not x and reach > 1 and not self._fails(x, scores):
            # A trial that is turned down makes a poor anchor, so the step's others get their own.
            self._anchor, self._renewing = x, self._stepping
            scores, gradient = evaluate(x, x)
        self._evaluations.append(_Evaluation(x, self._anchor, scores, reach))
        return scores.value, gradient

    def _fails(self, x: Real, scores: Scores) -> bool:
        """Whether a trial is worse than the current point by more than its Born data are off."""
        current = self._evaluations[0]
        least = scores.residual - 2 * scores.second_order
        worse = scores.value >= current.scores.value and least > current.scores.residual
        return self._stepping and x is not current.x and worse

    def _at(self, x: Real) -> _Evaluation:
        return next(each for each in reversed(self._evaluations) if each.x is x)

    def scores(self, x: Real) -> Scores:
        """Of the optimizer's current point."""
        self._evaluations = [self._at(x)]
        return self._evaluations[0].scores

    def outdated(self) -> bool:
        """Whether the current point has its scores from Born data about an earlier anchor."""
        x, anchor, *_ = self._at(self._evaluations[0].x)
        return anchor is not x and anchor is not self._anchor

    def begin_step(self, x: Real) -> None:
        self._evaluations = [self._at(x)]
        self._stepping = True
        steps = self._age + 1
        ahead = steps if self._age else tuning.BORN_FEWEST[x.ndim - 1]
        self._renewing = steps >= self._span or ahead * self._pace > 1

    def end_step(self, x: Real, stopped: bool) -> bool:
        """The step has led to x. Returns whether that must be evaluated again, on new factors:
        Born data are no reason to have `stopped`."""
        before, after = self._evaluations[0], self._at(x)
        self._stepping = self._renewing = False
        self._age += 1
        self._pace = after.reach / self._age
        if after.anchor is not x and not stopped:
            self._promised += before.scores.value - after.scores.value
            return False
        # The point before was measured again only if the Born data had lost a whole step's gain.
        lost = self._at(before.x).scores.value - before.scores.value
        if lost > tuning.BORN_ERROR * max(self._promised, 0):
            self._span = max(self._age // 2, 2)
        elif self._age >= self._span:
            self._span *= 2
        self._age, self._promised = 0, 0.0
        if after.anchor is not x:
            self._anchor = None
        return after.anchor is not x

    def state(self) -> State:
        x, anchor, *_ = self._evaluations[0]
        assert self._anchor is not None
        numbers = [self._age, self._span, self._pace, self._promised, anchor is x]
        return {"anchor": self._anchor, "numbers": np.array(numbers)}

    def restore(self, state: State, x: Real, scores: Scores, evaluate: Evaluate) -> None:
        """At the point x with its `scores`. Earlier releases saved no `state`."""
        self._anchor, true = x, True
        if state:
            age, span, self._pace, self._promised, true = state["numbers"].tolist()
            self._age, self._span = int(age), int(span)
            if not np.array_equal(state["anchor"], x):
                self._anchor = state["anchor"]
        if self._active:  # the next data are compared with the anchor's
            evaluate(self._anchor, self._anchor)
        self._evaluations = [_Evaluation(x, x if true else self._anchor, scores, 0.0)]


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


# Counts the changes to how residuals are weighed. Misfits from before one are measured again.
_METRIC = 3


def holds_out(shots: int) -> bool:
    """Whether the fewest that can be held out are at most twice the usual share."""
    return 2 * shots >= tuning.FEWEST_HELD_OUT * tuning.HOLD_OUT


class Validated(Method):
    """Holds out some of the `shots`, others at each `turn`, while `method` fits the rest.

    When their misfit stops falling, or the `iterations` run low, the method goes back to the
    model that suited them best, and they rejoin the fit for the last steps. They also rejoin once
    too little misfit is left to mislead. While none are held out, the fitted shots' misfit counts.
    """

    def __init__(self, method: FWI, misfit: Misfit, shots: int, turn: int, iterations: int) -> None:
        self.choices, self.noise = method.choices, method.noise
        self._method, self._misfit = method, misfit
        stride = int(np.clip(shots // tuning.FEWEST_HELD_OUT, 1, tuning.HOLD_OUT))
        first_held_out = (stride // 2 - 1) * (turn + 1) % stride
        self._fitted = np.arange(shots) % stride != first_held_out
        self._holding = holds_out(shots)
        self._rejoin_by = iterations - int(tuning.REJOINED * iterations)
        self._series: list[float] = []  # of `_checked`, since the fitted shots last changed
        self._best = method.x
        self._end = 0  # the iterations to make, once the series has stalled

    def _checked(self) -> float:
        """The misfit by which steps are checked."""
        scores = self._method.scores
        return scores.held_out if self._holding else scores.value

    def _record(self) -> None:
        self._series.append(self._checked())
        if self._series[-1] <= min(self._series):
            self._best = self._method.x

    def _stalled(self) -> bool:
        """Data that no model explains still yield a little to every step, and the more so the
        larger they are. So the gain that is asked for grows with what is unexplained."""
        earlier, recent = self._series[: -tuning.PATIENCE], self._series[-tuning.PATIENCE :]
        least = tuning.LEAST_GAIN * self._method.scores.unexplained**1.5
        return bool(earlier) and min(earlier) - min(recent) <= least

    def _rejoin(self) -> None:
        self.left_out_gain = 1 - min(self._series) / self._series[0] if self._series[0] else None
        self._holding = False
        self._misfit.fitted = None
        self._series = []
        self._method.move(self._best)
        self._record()

    def step(self, iteration: int) -> Report:
        method, done = self._method, iteration + 1
        self._misfit.fitted = self._fitted if self._holding else None
        if not self._series:
            self._record()
            scores = method.scores
            if min(scores.white / (scores.value or 1), scores.residual**2) > tuning.ALL_NOISE:
                return Report(scores.residual, 0.0, "no signal")
        stop = method.step(iteration).stop
        self._record()
        if stop == "zero gradient":
            return Report(method.scores.residual, 0.0, stop)
        if self._holding and (stop or self._stalled()):
            stop, self._end = None, done
            if np.argmin(self._series) > 0:  # some step has helped, so all shots get a few more
                self._end += max(int(tuning.REJOINED * done), 1)
            self._rejoin()
        elif self._holding and (done >= self._rejoin_by or method.scores.value < tuning.CLOSE_FIT):
            self._rejoin()
        elif self._stalled():
            self._end = done
        return Report(method.scores.residual, 0.0, "no gain" if done == self._end else stop)

    def data_changed(self) -> None:
        """The earlier misfits move with the present one."""
        before = self._checked()
        self._method.data_changed()
        self._series = [misfit + (self._checked() - before) for misfit in self._series]

    def result(self, exact: bool) -> Medium:
        return self._method.result(exact)

    def release(self) -> None:
        self._method.release()

    def state(self) -> tuple[State, Rows]:
        state, rows = self._method.state()
        state |= {"series": np.array(self._series), "best": self._best}
        state |= {"phase": np.array([self._holding, self._end]), "metric": np.array(_METRIC)}
        if self.left_out_gain is not None:
            state["left_out_gain"] = np.array(self.left_out_gain)
        return state, rows

    def restore(self, state: State, read: RowReader) -> None:
        self._method.restore(state, read)
        self._series, self._best = state["series"].tolist(), state["best"]
        self._holding, self._end = bool(state["phase"][0]), int(state["phase"][1])
        if "left_out_gain" in state:
            self.left_out_gain = float(state["left_out_gain"])
        if state.get("metric") != _METRIC:
            self._misfit.fitted = self._fitted if self._holding else None
            self._series = []
            self._method.data_changed()
