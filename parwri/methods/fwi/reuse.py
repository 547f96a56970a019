"""When L-BFGS gets new factors.

In between, it works on Born data about the last factorized model, the anchor. Those cost the same
solves as true data, and their gradient is exact. New factors are made at a step's trial point, so
they cost no evaluation of their own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parwri import tuning
from parwri.arrays import Real, State, rounded
from parwri.methods.fwi.misfit import Scores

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
