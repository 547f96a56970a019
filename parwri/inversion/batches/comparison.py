"""Which strategies a batch runs beside its first descent, and whose model it keeps.

Every step follows from the runs that have ended, so a resumed inversion takes the same steps.
"""

import itertools
import math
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


def deep_changes_undone(validation: Validation, winner: Medium, loser: Medium) -> Medium:
    """Return the `winner`, less the deep changes that its win does not depend on.

    Under each of a few depths, every node takes that of the two values which lies nearer to the
    job's start. That stands unless the winner itself beats it.
    """
    first, free = validation.bands.earth.start, validation.limits.free
    changes = [np.abs(np.log(each.m / first.m)) for each in (winner, loser)]
    nearer = np.where(changes[0] < changes[1], winner.m, loser.m)
    depth = np.cumsum(free, axis=0) / free.sum(axis=0).max()
    kept, taper = winner, tuning.DEEP_PARTS[0] - tuning.DEEP_PARTS[1]
    for top in tuning.DEEP_PARTS:
        share = np.clip((depth - top) / taper + 0.5, 0, 1)
        medium = replace(winner, m=winner.m ** (1 - share) * nearer**share)
        if validation.gain(medium, winner).wins:
            break
        kept = medium
    return kept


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
        self._start, earth, free = bands.start, bands.earth, self.validation.limits.free
        self._flood = Flooding(earth.start.velocity, free, earth.grid.spacing, frequency)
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
        word = "wins" if gain.wins else "loses" if (-gain).wins else "ties"
        self.log(f"  {what} {word}: {self.validation.describe(old, new, gain)}")
        return gain

    def _winner(
        self, in_hand: Candidate, rivals: list[tuple[str, Candidate]]
    ) -> tuple[Candidate, set[str]]:
        """Return the rival that gains most, if any wins, and the strategies that have not won."""
        best, most, lost = in_hand, 0.0, {strategy for strategy, _ in rivals}
        for strategy, rival in rivals:
            if fault := self._trials[rival.attempt].fault:
                self.log(f"  {strategy} loses: {fault}")
                continue
            gain = self._gain(strategy, in_hand.medium, rival.medium)
            if gain.wins and gain.mean > most:
                best, most = rival, gain.mean
            if gain.wins:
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

    def _irwri(self, model: Candidate, number: int) -> Candidate:
        """Run IR-WRI, and then the further descent. At first it replaces the `model`'s descent."""
        attempt = Attempt(f"irwri {number}", "extended", model.attempt.misfit, model.attempt)
        attempt, start = replace(attempt, lower=model.attempt.lower), model.medium
        if number == 1:
            attempt, start = replace(attempt, after=None), self._start
        rival = self._run(attempt, start)
        if self._trials[attempt].fault:
            return rival
        return self._further(f"after irwri {number}", rival)

    def _flooded(self, model: Candidate, number: int) -> Candidate:
        medium = replace(model.medium, m=self._flood(model.medium.velocity) ** -2)
        return self._further(f"flooded {number}", Candidate(model.attempt, medium))

    def _round(
        self, model: Candidate, strategies: list[str], number: int
    ) -> tuple[Candidate, bool, set[str]]:
        """Compare the `strategies` with a further descent of the `model`.

        Returns the best model, whether a strategy has made it, and those that have lost.
        """
        control, rivals = self._further(f"further {number}", model), []
        if number == 1 and self.validation.gain(control.medium, model.medium).wins:
            control = model  # or a rival would win by the harm that those steps have done
        if IRWRI in strategies:
            rivals.append((IRWRI, self._irwri(model, number)))
        if FLOODING in strategies:
            rivals.append((FLOODING, self._flooded(model, number)))
        best, lost = self._winner(control, rivals)
        if best is control:
            return control, False, lost
        kept = deep_changes_undone(self.validation, best.medium, control.medium)
        if kept is not best.medium:
            self.log("  the data cannot separate the two at depth, where the smaller changes stay")
        return Candidate(best.attempt, kept), True, lost

    def _best_strategy(self, model: Candidate) -> Candidate:
        """Compare the strategies that the `model` gives a reason for, in rounds until none wins.

        IR-WRI costs the most, so it leaves at its first loss.
        """
        if MISFIT in self._needed(model):
            model = self._best_misfit(model)
        if IRWRI in self._needed(model) and not self.irwri_fits:
            self.log(f"  {IRWRI} is not run: it does not fit in memory")
            self._drop(IRWRI)
        if not set(self._needed(model)) - {MISFIT}:
            return model
        losses: list[set[str]] = []
        for number in itertools.count(1):
            strategies = self._needed(model)
            if number > self._flood.most_floods(model.medium.velocity):
                strategies = []
            elif any(IRWRI in lost for lost in losses):
                strategies = [strategy for strategy in strategies if strategy != IRWRI]
            model, won, lost = self._round(model, strategies, number)
            losses.append(lost)
            if not won:
                break
        for strategy in sorted(set.intersection(*losses) | (losses[0] & {IRWRI})):
            self._drop(strategy)
        return model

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
        descended = all(step.name.startswith(("lower", "further")) for step in best.attempt.path)
        if descended and best.attempt.misfit == first.misfit:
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
        refused = plan.advances and (-gain).wins
        return Outcome(best.attempt, self.state, refused, self._rivals(best.medium))
