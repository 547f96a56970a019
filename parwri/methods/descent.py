"""The descent that the default method, FWI, the land methods and time-lapse all take.

Each of them is an `InverseProblem`. An iteration linearizes, descends on an objective that stays
fixed through its line search, and validates the step.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Mask, Real, State, nested, within
from parwri.earth.medium import Medium
from parwri.errors import RunError
from parwri.methods.protocol import Method, Report, RowReader, Rows
from parwri.misfits.least_squares import Scores
from parwri.optimizers.base import Objective, Optimizer, Point
from parwri.optimizers.lbfgs import LBFGS, KnownTerm, NoTerm
from parwri.parallel.slabs import Slabs
from parwri.timing import clock


class Details(NamedTuple):
    """What an evaluation has found at a point, besides the misfit's value and gradient.

    medium: the point's `InverseProblem.medium`.
    data: its `Evaluation.data`, if there are Born data.
    """

    scores: Scores
    medium: Medium
    data: Sequence[tuple[Complex, Real]] = ()


class InverseProblem(Protocol):
    """A misfit and a prior of the variables x. All calls are collective.

    slabs: what a rank holds of x, and of all arrays like it. Media and states are whole.
    choices, noise: what the `Method` reports under these names.
    born: whether it has Born data, so that new factors are not needed at every step.
    """

    choices: dict[str, list[float]]
    noise: dict[float, float]
    slabs: Slabs
    born: bool = False

    def optimizer(self, objective: Objective) -> Optimizer:
        """Return an optimizer of the `objective`, at the first x and with its bounds."""

    def evaluate(
        self, x: Real, background: Medium | None, fitted: Mask | None
    ) -> tuple[float, Real, Details]:
        """Return the misfit of the `fitted` shots and its gradient by x, with all else it found.

        With a `background`, the data are the Born approximation about that medium.
        """

    def medium(self, x: Real) -> Medium:
        """Return the medium of x, within its bounds."""

    def preconditioner(self, point: Point) -> Real:
        """Return an array that is proportional to the diagonal of the misfit's Hessian."""
        return np.ones_like(point.x)

    def prior(self, point: Point, iteration: int) -> KnownTerm:
        """Return the prior that is added to the misfit for a step from this `point`."""
        return NoTerm()

    def born_distance(self, background: Point, point: Point) -> float:
        """Return how far a `point` lies from the `background`, where Born data serve up to 1."""
        return 0.0

    def extras(self, x: Real) -> State:
        return {}

    def state(self) -> State:
        """Return what it has measured on the way, which a checkpoint keeps."""
        return {}

    def restore(self, state: State) -> None:
        """Take up a saved `state`."""
        return

    def release(self) -> None:
        """Free its misfits."""


@dataclass
class BornSchedule:
    """This says when Born data about the last factorized model may serve for another step.

    They cost the same solves as true data, and their gradient is exact.

    age: the count of steps that they have served, and `span` is the most that they may.
    pace: the Born distance that a step has lately added.
    promised: the fall of the misfit that they have shown.
    """

    age: int = 0
    span: int = tuning.BORN_STEPS
    pace: float = 0.0
    promised: float = 0.0

    def allows_a_step(self, axes: int) -> bool:
        steps = self.age + 1 if self.age else tuning.BORN_FEWEST[axes]
        return self.age < self.span and steps * self.pace <= 1

    def stepped(self, distance: float, fall: float) -> None:
        self.age += 1
        self.pace = distance / self.age
        self.promised += fall

    def renew(self, lost: float) -> None:
        """Begin again with new factors, which show that so much of the promised fall is `lost`."""
        if lost > tuning.BORN_ERROR * max(self.promised, 0):
            self.span = max(self.age // 2, 1)
        elif self.age >= self.span:
            self.span *= 2
        self.age, self.promised = 0, 0.0


def holds_out(shots: int) -> bool:
    """Return whether the fewest shots that can be held out are at most twice the usual share."""
    return 2 * shots >= tuning.FEWEST_HELD_OUT * tuning.HOLD_OUT


class HeldOutShots:
    """Some of the `shots`, others at each `turn`, which check the steps that fit the rest.

    When their misfit stops falling, or the `iterations` run low, they rejoin the fit at the model
    that suited them `best`. They also rejoin once too little misfit is left to mislead. After that,
    the misfit of all shots decides when to stop.

    fitted: the shots that are fitted now, or None for all.
    gain: the share of their misfit that the held-out shots had lost when they rejoined.
    """

    def __init__(self, shots: int, turn: int, iterations: int) -> None:
        stride = int(np.clip(shots // tuning.FEWEST_HELD_OUT, 1, tuning.HOLD_OUT))
        self._others = np.arange(shots) % stride != (stride // 2 - 1) * (turn + 1) % stride
        self.fitted: Mask | None = self._others if holds_out(shots) else None
        self.best = np.zeros(0)
        self.gain: float | None = None
        self.last_iteration = 0  # It is known once the misfit has stalled.
        self._rejoin_by = iterations - int(tuning.REJOINED * iterations)
        self._series: list[float] = []  # the checked misfits since the fitted shots last changed

    def _checked(self, scores: Scores) -> float:
        return scores.value if self.fitted is None else scores.held_out

    @property
    def began(self) -> bool:
        return bool(self._series)

    def record(self, x: Real, scores: Scores) -> None:
        self._series.append(self._checked(scores))
        if self._series[-1] <= min(self._series):
            self.best = x

    def shift(self, before: Scores, after: Scores) -> None:
        """Move the earlier misfits with the present one, whose data have changed."""
        change = self._checked(after) - self._checked(before)
        self._series = [misfit + change for misfit in self._series]

    def _stalled(self, scores: Scores) -> bool:
        # Data that no model explains still yield a little to every step, and the more so the larger
        # they are. So the gain that is asked for grows with what is unexplained.
        earlier, recent = self._series[: -tuning.PATIENCE], self._series[-tuning.PATIENCE :]
        least = tuning.LEAST_GAIN * scores.unexplained**1.5
        return bool(earlier) and min(earlier) - min(recent) <= least

    def must_rejoin(self, scores: Scores, done: int, stopped: bool) -> bool:
        """Decide that after so many iterations are `done`, and set any `last_iteration`."""
        if self.fitted is None:
            if self._stalled(scores):
                self.last_iteration = done
            return False
        if stopped or self._stalled(scores):
            self.last_iteration = done
            if np.argmin(self._series) > 0:  # Some step has helped, so all shots get a few more.
                self.last_iteration += max(int(tuning.REJOINED * done), 1)
            return True
        return done >= self._rejoin_by or scores.value < tuning.CLOSE_FIT

    def rejoin(self) -> None:
        self.gain = 1 - min(self._series) / self._series[0] if self._series[0] else None
        self.fitted, self._series = None, []

    def state(self, slabs: Slabs) -> State:
        phase = np.array([self.fitted is not None, self.last_iteration])
        state = {"series": np.array(self._series), "best": slabs.whole(self.best), "phase": phase}
        return state if self.gain is None else state | {"left_out_gain": np.array(self.gain)}

    def restore(self, state: State, slabs: Slabs) -> None:
        self._series, self.best = state["series"].tolist(), slabs.part(state["best"])
        holding, self.last_iteration = map(int, state["phase"])
        self.fitted = self._others if holding else None
        if "left_out_gain" in state:
            self.gain = float(state["left_out_gain"])


class Descent(Method):
    """This minimises an inverse `problem`, and may check its steps on `held_out` shots.

    All ranks take the same steps, each on its slab.
    """

    def __init__(self, problem: InverseProblem, held_out: HeldOutShots | None = None) -> None:
        self.choices, self.noise = problem.choices, problem.noise
        self._problem, self._held_out, self._schedule = problem, held_out, BornSchedule()
        self._optimizer = problem.optimizer(self._objective(born=False))
        self._background = self._optimizer.point  # the point that was last factorized

    def step(self, iteration: int) -> Report:
        stop = self._begin()
        if stop is None:
            born = self._linearize()
            stop = self._descend(born, iteration)
            stop = self._validate(stop, iteration)
        return Report(self._scores.residual, 0.0, stop)

    def _begin(self) -> str | None:
        """Evaluate the first point if that is still to do, and return any reason not to step."""
        optimizer, held_out = self._optimizer, self._held_out
        if not optimizer.evaluations:
            optimizer.start()
            self._background = optimizer.point
        if not np.isfinite(optimizer.value):
            raise RunError("the misfit of the batch's starting model is not finite")
        if held_out is None or held_out.began:
            return None
        scores = self._scores
        held_out.record(optimizer.x, scores)
        noise_alone = min(scores.white / (scores.value or 1), scores.residual**2) > tuning.ALL_NOISE
        return "no signal" if noise_alone else None

    def _linearize(self) -> bool:
        """Factorize if the Born data have expired. Return whether they serve for the next step."""
        schedule, optimizer = self._schedule, self._optimizer
        axes = optimizer.x.ndim - 1
        if schedule.age and not schedule.allows_a_step(axes):
            self._factorize(optimizer.x)
        return self._problem.born and schedule.allows_a_step(axes)

    def _descend(self, born: bool, iteration: int) -> str | None:
        """Take one step, on `born` data or on true ones. Return any reason to stop."""
        problem, optimizer, schedule = self._problem, self._optimizer, self._schedule
        before = optimizer.point
        optimizer.objective = self._objective(born)
        if isinstance(optimizer, LBFGS):
            if optimizer.diagonal is None:
                optimizer.diagonal = problem.preconditioner(before)
            with clock.phase("model_step"):
                optimizer.prior = problem.prior(before, iteration)
        stop = optimizer.step()
        distance = problem.born_distance(self._background, optimizer.point)
        if not born:
            self._background, schedule.pace = optimizer.point, distance
        elif distance > 1 or (stop and schedule.age):
            # Born data are no ground for a step beyond their range, nor for stopping.
            optimizer.undo()
            if schedule.age:
                self._factorize(optimizer.x)
            return self._descend(False, iteration)
        elif not stop:
            schedule.stepped(distance, before.value - optimizer.value)
        return stop

    def _validate(self, stop: str | None, iteration: int) -> str | None:
        """Check the step on the held-out shots, which may rejoin. Return any reason to stop."""
        held_out, optimizer, done = self._held_out, self._optimizer, iteration + 1
        if held_out is None or stop == "zero gradient":
            return stop
        held_out.record(optimizer.x, self._scores)
        if held_out.must_rejoin(self._scores, done, stopped=bool(stop)):
            held_out.rejoin()
            if not optimizer.slabs.largest(held_out.best - optimizer.x)[0]:
                self._evaluate_again()
            else:
                self._schedule = BornSchedule(span=self._schedule.span, pace=self._schedule.pace)
                self._factorize(held_out.best)
            held_out.record(optimizer.x, self._scores)
            stop = None
        return "no gain" if done == held_out.last_iteration else stop

    @property
    def _scores(self) -> Scores:
        return self._optimizer.point.details.scores

    def _objective(self, born: bool) -> Objective:
        background = self._background.details.medium if born else None
        fitted = self._held_out.fitted if self._held_out else None
        return partial(self._problem.evaluate, background=background, fitted=fitted)

    def _factorize(self, x: Real) -> None:
        """Go on from the true data of x, which becomes the background."""
        optimizer, promised = self._optimizer, self._optimizer.value
        optimizer.go_on(self._objective(born=False), x)
        self._background = optimizer.point
        if self._schedule.age:
            self._schedule.renew(lost=optimizer.value - promised)

    def _evaluate_again(self) -> None:
        """Evaluate the current point about the same background, for other shots or other data."""
        self._optimizer.go_on(self._objective(born=self._schedule.age > 0), self._optimizer.x)

    @property
    def left_out_gain(self) -> float | None:
        return None if self._held_out is None else self._held_out.gain

    def data_changed(self) -> None:
        before = self._scores
        self._evaluate_again()
        if self._held_out is not None:
            self._held_out.shift(before, self._scores)

    def result(self, exact: bool) -> Medium:
        point = self._optimizer.point
        return point.details.medium if point.details else self._problem.medium(point.x)

    def extras(self) -> State:
        return self._problem.extras(self._optimizer.x)

    def release(self) -> None:
        del self._optimizer, self._background
        self._problem.release()

    def state(self) -> tuple[State, Rows]:
        schedule, held_out, slabs = self._schedule, self._held_out, self._problem.slabs
        state = nested("optimizer", self._optimizer.state())
        state |= nested("measured", self._problem.state())
        state["born"] = np.array([schedule.age, schedule.span, schedule.pace, schedule.promised])
        state["background"] = slabs.whole(self._background.x)
        return state | (held_out.state(slabs) if held_out else {}), self._optimizer.rows()

    def restore(self, state: State, read: RowReader) -> None:
        self._optimizer.restore(within("optimizer", state))
        self._optimizer.restore_rows(read)
        self._problem.restore(within("measured", state))
        if self._held_out is not None:
            self._held_out.restore(state, self._problem.slabs)
        age, span, pace, promised = state["born"].tolist()
        self._schedule = BornSchedule(int(age), int(span), pace, promised)
        if self._schedule.age:
            x = self._problem.slabs.part(state["background"])
            self._background = Point(x, *self._problem.evaluate(x, None, None))
        self._evaluate_again()
        if not self._schedule.age:
            self._background = self._optimizer.point
