"""Which strategies a batch runs beside its first descent, and whose model it keeps.

Every step follows from the runs that have ended, so a resumed inversion takes the same steps.
"""

import itertools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from parwri import tuning
from parwri.inversion.batches.trials import Attempt, Trial
from parwri.inversion.batches.validation import Validation
from parwri.methods.gain import Gain
from parwri.physics.medium import Medium
from parwri.planning.plan import BatchPlan
from parwri.planning.strategies import FLOODING, IRWRI, MISFIT, strategies_of
from parwri.priors.flooding import Flooding
from parwri.result import Log

_FINAL = ("tolerance", "no signal", "zero gradient")  # After these stops, nothing can be gained.


def _wins(gain: Gain) -> bool:
    return gain.wins and gain.mean > tuning.LEAST_WIN


@dataclass(frozen=True)
class StrategyState:
    """What one batch hands to the next.

    dropped: the strategies that have lost, and are not run again.
    misfit: one that has beaten the usual misfit.
    """

    dropped: tuple[str, ...] = ()
    misfit: str | None = None


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model, and the attempt that it comes from."""

    attempt: Attempt
    medium: Medium


@dataclass(frozen=True, eq=False)
class Outcome:
    """The `best` attempt of a batch. It is `refused` if the batch's start validates better.

    rivals: the other validated models, each with how nearly it does as well, from 0 to 1.
    """

    best: Attempt
    state: StrategyState
    refused: bool = False
    rivals: list[tuple[Medium, float]] = field(default_factory=list)


@dataclass
class Comparison:
    """`make` runs an attempt from a model, or returns its saved result. All ranks run this alike.

    `state` is what the last batch has left, and `irwri_fits` says that IR-WRI has the memory.
    """

    plan: BatchPlan
    state: StrategyState
    make: Callable[[Attempt, Medium], Trial]
    validation: Validation
    log: Log
    irwri_fits: bool

    def __post_init__(self) -> None:
        bands, frequency = self.validation.bands, min(self.plan.batch.frequencies)
        self._start, self._first = bands.start, bands.earth.start
        self._free = self.validation.limits.free
        self._flood = Flooding(
            self._first.velocity, self._free, bands.earth.grid.spacing, frequency
        )
        self._trials: dict[Attempt, Trial] = {}
        self._losers: list[Medium] = []

    def _run(self, attempt: Attempt, medium: Medium) -> Candidate:
        self._trials[attempt] = self.make(attempt, medium)
        return Candidate(attempt, self._trials[attempt].medium)

    def _further(self, name: str, model: Candidate) -> Candidate:
        """Give a model the further descent that every model of a comparison gets."""
        attempt = replace(model.attempt, name=name, method="reduced", after=model.attempt)
        return self._run(replace(attempt, short=True), model.medium)

    def _needed(self, model: Candidate) -> list[str]:
        """Return the strategies for which a `model` gives a reason."""
        body = self._flood.finds_body(model.medium.velocity)
        poor = self._trials[model.attempt].unexplained ** 2 > tuning.UNEXPLAINED
        skipped = self._trials[model.attempt.path[0]].skipped
        reasons = {MISFIT: poor, IRWRI: skipped or body, FLOODING: body}
        return [s for s in strategies_of(self.plan) if reasons[s] and s not in self.state.dropped]

    def _drop(self, strategy: str) -> None:
        self.state = replace(self.state, dropped=(*self.state.dropped, strategy))

    def _gain(self, what: str, old: Medium, new: Medium) -> Gain:
        gain = self.validation.gain(old, new)
        word = "wins" if _wins(gain) else "loses" if (-gain).wins else "ties"
        self.log(f"  {what} {word}: {self.validation.describe(old, new, gain)}")
        return gain

    def _winner(
        self, in_hand: Candidate, rivals: list[tuple[str, Candidate]]
    ) -> tuple[Candidate, set[str]]:
        """Return the rival that gains most, if any wins, and the strategies that have only lost."""
        best, most, lost = in_hand, 0.0, {strategy for strategy, _ in rivals}
        for strategy, rival in rivals:
            if fault := self._trials[rival.attempt].fault:
                self.log(f"  {strategy} loses: {fault}")
                continue
            gain = self._gain(strategy, in_hand.medium, rival.medium)
            if _wins(gain) and gain.mean > most:
                best, most = rival, gain.mean
            if _wins(gain) or (
                strategy == FLOODING and not (-gain).wins and not os.environ.get("NOTIE")
            ):
                lost.discard(strategy)
            self._losers.append(rival.medium)
        self._losers.append(in_hand.medium)
        return best, lost

    def _best_misfit(self, model: Candidate) -> Candidate:
        """Repeat the `model`'s attempt with each of the other misfits."""
        attempt, rivals = model.attempt, []
        for misfit in self.plan.misfits:
            if misfit != attempt.misfit:
                other = replace(attempt, name=f"{attempt.name} ({misfit})", misfit=misfit)
                rivals.append((MISFIT, self._run(other, self._start)))
        best, lost = self._winner(model, rivals)
        if lost:
            self._drop(MISFIT)
        self.state = replace(self.state, misfit=best.attempt.misfit)
        return best

    def _irwri(self, model: Candidate) -> Candidate:
        """Run IR-WRI in place of the `model`'s descent, and then the further one."""
        misfit, lower = model.attempt.misfit, model.attempt.lower
        rival = self._run(Attempt("irwri", "extended", misfit, lower=lower), self._start)
        return rival if self._trials[rival.attempt].fault else self._further("after irwri", rival)

    def _flooded(self, model: Candidate, number: int) -> Candidate:
        medium = replace(model.medium, m=self._flood(model.medium.velocity) ** -2)
        return self._further(f"flooded {number}", Candidate(model.attempt, medium))

    def _least_changed(self, winner: Medium, loser: Medium) -> Medium:
        """Return the `winner`, less the deep changes that its win does not depend on.

        Under each of a few depths, every node takes that of the two values which lies nearer to
        the job's start. That stands unless the winner itself beats it.
        """
        changes = [np.abs(np.log(each.m / self._first.m)) for each in (winner, loser)]
        nearer = np.where(changes[0] < changes[1], winner.m, loser.m)
        depth = np.cumsum(self._free, axis=0) / self._free.sum(axis=0).max()
        kept, step = winner, tuning.DEEP_PARTS[0] - tuning.DEEP_PARTS[1]
        for top in tuning.DEEP_PARTS:
            share = np.clip((depth - top) / step + 0.5, 0, 1)
            medium = replace(winner, m=winner.m ** (1 - share) * nearer**share)
            if self.validation.gain(medium, winner).wins:
                break
            kept = medium
            self.log(f"  the data cannot separate the two in the deepest {1 - top:.0%} of the rock")
        return kept

    def _best_strategy(self, model: Candidate) -> Candidate:
        """Compare the strategies that the `model` gives a reason for, until none wins."""
        if MISFIT in self._needed(model):
            model = self._best_misfit(model)
        if IRWRI in self._needed(model) and not self.irwri_fits:
            self.log(f"  {IRWRI} is not run: it does not fit in memory")
            self._drop(IRWRI)
        if not set(needed := self._needed(model)) - {MISFIT}:
            return model
        for number in itertools.count(1):
            control, rivals = self._further(f"further {number}", model), []
            if IRWRI in needed and number == 1:
                rivals.append((IRWRI, self._irwri(model)))
            if FLOODING in needed and number <= self._flood.most_floods(model.medium.velocity):
                rivals.append((FLOODING, self._flooded(model, number)))
            best, lost = self._winner(control, rivals)
            if best is control:
                break
            model = Candidate(best.attempt, self._least_changed(best.medium, control.medium))
            needed = self._needed(model)
            if IRWRI in lost:
                self._drop(IRWRI)
        if number == 1:
            for strategy in sorted(lost):
                self._drop(strategy)
        return control

    def _first_descent(self) -> Candidate:
        plan = self.plan
        misfit = self.state.misfit if self.state.misfit in plan.misfits else plan.misfit
        if plan.stage.runs in ("auto", "fwi"):
            return self._run(Attempt("reduced", "reduced", misfit), self._start)
        model = self._run(Attempt("extended", "extended", misfit), self._start)
        if self._trials[model.attempt].fault:
            return self._run(Attempt("retry", "retry", misfit), self._start)
        return model

    def _compared_lower(self, model: Candidate) -> Candidate:
        """Compare strategies in a batch that has fitted all of the job's frequencies.

        They start anew without its highest one, which validates them. A winner then fits all.
        """
        first = model.attempt
        best = self._best_strategy(self._run(replace(first, name="lower", lower=True), self._start))
        if all(step.name.startswith(("lower", "further")) for step in best.attempt.path):
            if best.attempt.misfit == first.misfit:
                return model
        last = replace(first, name="whole band", misfit=best.attempt.misfit, after=best.attempt)
        return self._run(last, best.medium)

    def _rivals(self, best: Medium) -> list[tuple[Medium, float]]:
        rivals = []
        for medium in (*self._losers, self._start):
            if medium is not best:
                loss = self.validation.gain(medium, best)
                rivals.append((medium, math.exp(-max(loss.mean, 0) / tuning.SPREAD_SCALE)))
        return rivals

    def run(self) -> Outcome:
        plan, best = self.plan, self._first_descent()
        trial = self._trials[best.attempt]
        if trial.fault or trial.stop in _FINAL:
            return Outcome(best.attempt, self.state)
        if plan.validation is None:
            if self._needed(best):
                best = self._compared_lower(best)
            return Outcome(best.attempt, self.state)
        best = self._best_strategy(best)
        if plan.stage.runs != "auto":
            return Outcome(best.attempt, self.state)
        gain = self._gain("the batch's model", self._start, best.medium)
        refused = plan.advances and _wins(-gain) and not os.environ.get("NOREF")
        return Outcome(best.attempt, self.state, refused, self._rivals(best.medium))
