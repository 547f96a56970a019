"""This module runs a batch's strategies beside its first descent, and chooses the model to keep.

Every step follows from the runs that have ended, so a resumed inversion takes the same steps.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from parwri import tuning
from parwri.arrays import Complex
from parwri.earth.medium import Medium
from parwri.misfits.gain import Gain
from parwri.planning.plan import FLOODING, IRWRI, MISFIT, BatchPlan, strategies_of
from parwri.priors.flooding import Flooding
from parwri.result import Log
from parwri.workflow.validation import Validation

_FINAL = ("tolerance", "no signal", "zero gradient")  # After these stops, nothing can be gained.


@dataclass(frozen=True)
class MethodRun:
    """This is one run of a method, `after` another or from the batch's start, with a unique `name`.

    The `method` "reduced" is FWI or the default's descent, "extended" is IR-WRI or WRI, and "retry"
    is their cautious form. "further" descends on all shots for exactly half the stage's iterations,
    so that all candidate models get the same work. A `lower` run omits the highest frequency.
    """

    name: str
    method: Literal["reduced", "further", "extended", "retry"]
    misfit: str
    after: "MethodRun | None" = None
    lower: bool = False

    @property
    def extended(self) -> bool:
        return self.method in ("extended", "retry")

    def iterations(self, stated: int) -> int:
        return (stated + 1) // 2 if self.method == "further" else stated

    @property
    def path(self) -> list["MethodRun"]:
        """These runs lead from the batch's start to this one."""
        return [*(self.after.path if self.after else []), self]


@dataclass(frozen=True, eq=False)
class RunResult:
    """This is what a run has found. Misfits are those of true solves, and `noise` is ‖noise‖/‖d‖.

    wavelet: the sources' spectra, (nf, ns).
    fault: why the model cannot be kept.
    iterations, rows: the iterations since the batch's start, and how many were the run's own.
    left_out_gain: the share of their misfit that any held-out shots have lost.
    skipped: whether the model that it started from was cycle-skipped.
    """

    medium: Medium
    wavelet: Complex
    stop: str
    fault: str | None
    iterations: int
    rows: int
    start_misfit: float
    misfit: float
    noise: float
    left_out_gain: float | None = None
    skipped: bool = False

    @property
    def unexplained(self) -> float:
        """This is the misfit beyond the noise."""
        return max(self.misfit**2 - self.noise**2, 0.0) ** 0.5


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
        medium = winner.with_slowness(winner.m ** (1 - share) * nearer**share)
        if validation.gain(medium, winner).wins:
            break
        kept = medium
    return kept


@dataclass(frozen=True)
class StrategyState:
    """The next batch skips the `dropped` strategies, and begins with any `misfit` that has won."""

    dropped: tuple[str, ...] = ()
    misfit: str | None = None


@dataclass(frozen=True, eq=False)
class Candidate:
    run: MethodRun
    medium: Medium


Make = Callable[[MethodRun, Medium], RunResult]


@dataclass(frozen=True, eq=False)
class Strategy:
    """The first of these `runs` starts from a `medium`, and each other goes on from the last."""

    medium: Medium
    runs: list[MethodRun]

    def last(self, make: Make) -> Candidate:
        """Make the runs until one fails, and return the last that was made."""
        medium = self.medium
        for run in self.runs:
            result = make(run, medium)
            medium = result.medium
            if result.fault:
                break
        return Candidate(run, medium)


def _further(name: str, after: MethodRun) -> MethodRun:
    """Return the further steps that every model of a round gets."""
    return replace(after, name=name, method="further", after=after)


@dataclass(frozen=True, eq=False)
class BatchOutcome:
    """This holds the `best` run of a batch, and the `state` that it hands to the next.

    Each of the other `candidates` has a weight from 0 to 1, for how nearly it does as well.
    """

    best: MethodRun
    state: StrategyState
    candidates: list[tuple[Medium, float]] = field(default_factory=list)


@dataclass
class Comparison:
    """This compares a batch's strategies, alike on all ranks, from the last batch's `state`.

    `make` makes a run from a model or returns its saved result. With `irwri_fits`, IR-WRI has room.
    `ahead` is told of strategies that do not depend on each other, and may make their runs at once.
    """

    plan: BatchPlan
    state: StrategyState
    make: Make
    validation: Validation
    log: Log
    irwri_fits: bool
    ahead: Callable[[list[Strategy]], None] = lambda strategies: None

    def __post_init__(self) -> None:
        self._start = self.validation.bands.start
        self._results: dict[MethodRun, RunResult] = {}
        self._compared: list[Medium] = []
        self._any_won = False

    @property
    def _flood(self) -> Flooding:
        earth, frequency = self.validation.bands.earth, min(self.plan.batch.frequencies)
        return Flooding(
            earth.start.velocity, self.validation.limits.free, earth.grid.spacing, frequency
        )

    def _made(self, run: MethodRun, medium: Medium) -> RunResult:
        self._results[run] = self.make(run, medium)
        return self._results[run]

    def _run(self, run: MethodRun, medium: Medium) -> Candidate:
        return Candidate(run, self._made(run, medium).medium)

    def _run_all(self, strategies: dict[str, Strategy]) -> dict[str, Candidate]:
        self.ahead(list(strategies.values()))
        return {name: strategy.last(self._made) for name, strategy in strategies.items()}

    def _with_a_reason(self, descent: Candidate) -> list[str]:
        """Return the strategies for which a `descent` gives a reason, and that have not lost."""
        result = self._results[descent.run]
        body = self._flood.finds_body(descent.medium.velocity)
        poor = result.unexplained**2 > tuning.UNEXPLAINED
        reasons = {
            MISFIT: poor or self.plan.amplitudes_unreliable,
            IRWRI: result.skipped or body,
            FLOODING: body,
        }
        return [s for s in strategies_of(self.plan) if reasons[s] and s not in self.state.dropped]

    def _needed(self, descent: Candidate) -> list[str]:
        """Return those strategies, unless the `descent` has left nothing to win by."""
        strategies = self._with_a_reason(descent)
        exact = self._results[descent.run].misfit < tuning.EXACT_FIT
        if strategies and exact and self.validation.is_met_by(descent.medium):
            return []
        return strategies

    def _drop(self, strategies: list[str]) -> None:
        self.state = replace(self.state, dropped=(*self.state.dropped, *strategies))

    def _gain(self, what: str, old: Medium, new: Medium) -> Gain:
        gain = self.validation.gain(old, new)
        word = "wins" if gain.wins else "loses" if gain.loses else "ties"
        self.log(f"  {what} {word}: {self.validation.describe(old, new, gain)}")
        return gain

    def _winner(
        self, control: Candidate, candidates: dict[str, Candidate]
    ) -> tuple[Candidate, list[str]]:
        """Return the candidate that wins by most, or else the `control`, and those that are out.

        Those have not won. Flooding alone stays in after a tie: it does not repeat the descent, so
        it costs little, and the top of salt gets clearer at each higher frequency.
        """
        best, most, lost = control, 0.0, []
        self._compared.append(control.medium)
        for name, candidate in candidates.items():
            if fault := self._results[candidate.run].fault:
                self.log(f"  {name} loses: {fault}")
                lost.append(name)
                continue
            self._compared.append(candidate.medium)
            gain = self._gain(name, control.medium, candidate.medium)
            if gain.wins and gain.mean > most:
                best, most, self._any_won = candidate, gain.mean, True
            if gain.loses or not (gain.wins or name == FLOODING):
                lost.append(name)
        return best, lost

    def _best_misfit(self, model: Candidate) -> Candidate:
        """Repeat the `model`'s run with each of the other misfits."""
        run, strategies = model.run, {}
        for misfit in self.plan.misfits:
            if misfit != run.misfit:
                other = replace(run, name=f"{run.name} ({misfit})", misfit=misfit)
                strategies[f'misfit = "{misfit}"'] = Strategy(self._start, [other])
        candidates = self._run_all(strategies)
        best, lost = self._winner(model, candidates)
        if len(lost) == len(candidates):
            self._drop([MISFIT])
        self.state = replace(self.state, misfit=best.run.misfit)
        return best

    def _strategy(self, name: str, start: Medium, descent: Candidate, number: int) -> Strategy:
        """Plan IR-WRI from the `start` in place of the `descent`, or flooding after it."""
        if name == FLOODING:
            flooded = descent.medium.with_slowness(self._flood(descent.medium.velocity) ** -2)
            return Strategy(flooded, [_further(f"flooded {number}", descent.run)])
        run = replace(descent.run, name=f"irwri {number}", method="extended")
        return Strategy(start, [run, _further(f"after irwri {number}", run)])

    def _rounds(self, descent: Candidate) -> Candidate:
        """Compare IR-WRI and flooding with the batch's first `descent`, until neither wins.

        Each round after the first begins with a descent from the last winner.
        """
        start, last_winner, out = self._start, self._start, {MISFIT}
        for number in range(1, self._flood.most_floods(descent.medium.velocity) + 1):
            strategies = [strategy for strategy in self._needed(descent) if strategy not in out]
            if not strategies:
                break
            plain = Strategy(descent.medium, [_further(f"further {number}", descent.run)])
            others = {name: self._strategy(name, start, descent, number) for name in strategies}
            candidates = self._run_all({"control": plain} | others)
            control = candidates.pop("control")
            winner, lost = self._winner(control, candidates)
            out.update(lost)
            if number == 1:
                self._drop(lost)
            if winner is control:
                return control
            if not self.validation.gain(last_winner, winner.medium).wins:
                out.update(strategies)  # it has only won back what the descent had undone
            last_winner = winner.medium
            start = deep_changes_undone(self.validation, winner.medium, control.medium)
            if start is not winner.medium:
                self.log("  the data cannot separate the two at depth, so the smaller changes stay")
            run = replace(descent.run, name=f"descent {number + 1}", after=winner.run)
            descent = self._run(run, start)
        return descent

    def _best_strategy(self, descent: Candidate) -> Candidate:
        if MISFIT in self._needed(descent):
            descent = self._best_misfit(descent)
        if IRWRI in self._needed(descent) and not self.irwri_fits:
            self.log(f"  {IRWRI} is not run: it does not fit in memory")
            self._drop([IRWRI])
        return self._rounds(descent)

    def _first_descent(self) -> Candidate:
        plan = self.plan
        misfit = self.state.misfit if self.state.misfit in plan.misfits else plan.misfit
        if plan.stage.runs in ("auto", "fwi"):
            return self._run(MethodRun("reduced", "reduced", misfit), self._start)
        model = self._run(MethodRun("extended", "extended", misfit), self._start)
        if self._results[model.run].fault:
            return self._run(MethodRun("retry", "retry", misfit), self._start)
        return model

    def _compared_lower(self, model: Candidate) -> Candidate:
        """Compare strategies in a batch that has fitted all of the job's frequencies.

        They start anew without its highest one, which validates them. A winner then fits all.
        """
        first = model.run
        best = self._best_strategy(self._run(replace(first, name="lower", lower=True), self._start))
        if not self._any_won:
            return model
        last = replace(first, name="whole band", misfit=best.run.misfit, after=best.run)
        return self._run(last, best.medium)

    def _weighted_candidates(self, best: Medium) -> list[tuple[Medium, float]]:
        candidates = []
        for medium in (*self._compared, self._start):
            if medium is not best:
                loss = self.validation.gain(medium, best)
                candidates.append((medium, math.exp(-max(loss.mean, 0) / tuning.SPREAD_SCALE)))
        return candidates

    def run(self) -> BatchOutcome:
        plan, best = self.plan, self._first_descent()
        result = self._results[best.run]
        if result.fault or result.stop in _FINAL:
            return BatchOutcome(best.run, self.state)
        if plan.validation is None:
            if self._with_a_reason(best):
                best = self._compared_lower(best)
            return BatchOutcome(best.run, self.state)
        best = self._best_strategy(best)
        if plan.stage.runs != "auto":
            return BatchOutcome(best.run, self.state)
        return BatchOutcome(best.run, self.state, self._weighted_candidates(best.medium))
