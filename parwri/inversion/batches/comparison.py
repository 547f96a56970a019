"""What a batch tries, and whose model it keeps.

The steps are a function of the trials that have ended, so a resumed run takes them again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from parwri import tuning
from parwri.inversion.batches.judge import Judge, ModelCosts
from parwri.inversion.batches.trials import Attempt, Trial
from parwri.methods.gain import Gain
from parwri.physics.medium import Medium
from parwri.planning.plan import BatchPlan
from parwri.planning.tries import (
    FLOODING,
    IRWRI,
    MISFIT,
    SECOND_PASS,
    TryBudget,
    judged,
    kinds_of_try,
)
from parwri.result import Log

_FINAL = ("tolerance", "no signal", "zero gradient")  # stops that leave nothing to try
_LOST = Gain(-1.0, 0.0)


@dataclass(frozen=True)
class TryState:
    """What one batch hands to the next.

    tried: the kinds of try that have had their first turn. due: those that get another.
    spent: what tries have taken of their budget. misfit: one that has beaten the usual one.
    refused: the batch was worse than its start. salt: flooding has made a large gain.
    """

    tried: tuple[str, ...] = ()
    due: tuple[str, ...] = ()
    spent: float = 0.0
    misfit: str | None = None
    refused: bool = False
    salt: bool = False


@dataclass(frozen=True, eq=False)
class Outcome:
    """`best` is the best attempt, even where the `tries` say that it is refused.

    rivals: the other tries' models, each with how nearly it fits as well, from 0 to 1.
    """

    best: Attempt
    tries: TryState
    rivals: list[tuple[Medium, float]] = field(default_factory=list)


@dataclass
class Comparison:
    """`make` runs an attempt, or recalls it. All ranks run this alike.

    `before` is what the last batch has left, and `irwri_fits` says that it has the memory.
    """

    plan: BatchPlan
    budget: TryBudget
    before: TryState
    make: Callable[[Attempt], Trial]
    judge: Judge
    log: Log
    irwri_fits: bool

    def __post_init__(self) -> None:
        plan, before = self.plan, self.before
        self._now = replace(before, due=(), refused=False)
        self._judged: dict[Attempt, ModelCosts] = {}
        misfit = before.misfit if before.misfit in plan.misfits else plan.misfit
        self._first = Attempt("extended", "extended", misfit)
        if plan.stage.runs in ("auto", "fwi"):
            self._first = Attempt("reduced", "reduced", misfit)
        self._best = self._first

    def _costs(self, attempt: Attempt) -> ModelCosts:
        if attempt not in self._judged:
            self._judged[attempt] = self.judge.costs(self.make(attempt).medium)
        return self._judged[attempt]

    @property
    def _floods(self) -> int:
        return sum(attempt.flooded for attempt in self._judged)

    def _reach(self, kind: str, candidate: Attempt) -> bool:
        """Makes the attempts that lead to it, if the budget allows. A kind's first try is free."""
        path = [attempt for attempt in candidate.path if attempt not in self._best.path]
        repeated = kind in self.before.tried or (candidate.flooded and self._floods > 0)
        prices = dict.fromkeys(path, 0.0)  # of an iteration
        if repeated or kind == SECOND_PASS:
            prices = {attempt: self.budget.step(self.plan, attempt.lowest) for attempt in path}
            planned = sum(a.iterations(self.plan.stage.iterations) * prices[a] for a in path)
            if self._now.spent + planned > self.budget.total:
                return False
        for attempt, price in prices.items():
            trial = self.make(attempt)
            self._now = replace(self._now, spent=self._now.spent + trial.rows * price)
            if trial.fault:
                self.log(f"  {kind} is not kept: {trial.fault}")
                return False
        return True

    def _least_gain(self, kind: str, candidate: Attempt) -> float:
        """What it must gain, however small the gain's error is."""
        misfit = self.make(candidate).misfit
        if kind == MISFIT and misfit < tuning.SMALL**2:  # it leaves nothing to explain
            return 0.0
        if kind == MISFIT and candidate.misfit == "phase":  # it ends the setting's measurement
            return tuning.SMALL
        if candidate.flooded and misfit > self.make(self._best).misfit:
            return tuning.SMALL  # its further steps alone can earn a flood a narrow win
        # Two models that both fit within the judge's own error can differ by a steady trifle.
        close = self._costs(self._best).typical < 2 * tuning.MESH_ERROR**2
        return tuning.SMALL**2 if close else 0.0

    def _earns_another_try(self, kind: str, gain: Gain, kept: bool) -> bool:
        if kind != FLOODING:
            return kept
        if kind not in self.before.tried:  # the top of salt gets clearer
            return not (-gain).wins
        return kept and gain.mean > tuning.SMALL  # small gains would pile up a false body

    def _try(self, kind: str, candidate: Attempt) -> Gain:
        """The `candidate` becomes the best attempt if it gains enough."""
        if not self._reach(kind, candidate):
            return _LOST
        old, new = self._costs(self._best), self._costs(candidate)
        gain = self.judge.gain(old, new)
        kept = gain.wins and gain.mean > self._least_gain(kind, candidate)
        self.log(
            f"  {kind} is {'' if kept else 'not '}kept: its incoherence is {new.typical:.4f} "
            f"against {old.typical:.4f} ± {gain.error:.1%}, {self.plan.judged_at}"
        )
        if kept:
            self._best = candidate
        if self._earns_another_try(kind, gain, kept):
            self._now = replace(self._now, due=(*self._now.due, kind))
        return gain

    def _try_flooding(self) -> None:
        """A large gain means a body that is growing, so another flood follows."""
        while True:
            name, best = f"flood {self._floods + 1}", self._best
            flood = Attempt(name, "reduced", best.misfit, best, flooded=True, short=True)
            gain = self._try(FLOODING, flood)
            if not (gain.wins and gain.mean > tuning.SMALL):
                return
            self._now = replace(self._now, salt=True)

    def _try_irwri(self) -> None:
        """Quasi-Newton steps follow it, so that like is compared with like."""
        if not self.irwri_fits:
            self.log(f"  {IRWRI} is not tried: it does not fit in memory")
            return
        misfit = self._best.misfit
        extended = Attempt("extended", "extended", misfit, short=True)
        if self._try(IRWRI, Attempt("polish", "reduced", misfit, extended, short=True)).wins:
            self._try_flooding()

    def _try_misfits(self) -> None:
        """A misfit that has replaced the usual one must hold its own against that once more."""
        usual, *others = self.plan.misfits
        if self._first.misfit != usual:
            others = [usual]
        elif self.make(self._best).unexplained < tuning.SMALL:
            return
        for misfit in others:
            self._try(MISFIT, replace(self._first, name=f"misfit {misfit}", misfit=misfit))

    def _try_second_pass(self) -> None:
        misfit = self._best.misfit
        lowest = Attempt("lowest", "reduced", misfit, self._best, lowest=True, short=True)
        self._try(SECOND_PASS, Attempt("again", "reduced", misfit, lowest))

    def _try_all(self) -> None:
        """Every kind has a try in its first batch, and in each next one while it wins."""
        tries = {FLOODING: self._try_flooding, IRWRI: self._try_irwri, MISFIT: self._try_misfits}
        for kind in kinds_of_try(self.plan):
            if kind not in self.before.tried or kind in self.before.due:
                tries[kind]()
            if kind not in self._now.tried:
                self._now = replace(self._now, tried=(*self._now.tried, kind))
        if self._now.salt and self.plan.number == self.budget.second_pass:
            self._try_second_pass()

    def _against_start(self) -> None:
        """Refuses a best model that is worse than the batch's start."""
        # In this order, the factors that are left are those that the next batch needs.
        best, start = self._costs(self._best), self.judge.costs(self.judge.bands.start)
        gain = self.judge.gain(start, best)
        self._now = replace(self._now, refused=(-gain).wins)
        self.log(
            f"  the batch is {'not ' if self._now.refused else ''}kept: its incoherence is "
            f"{best.typical:.4f} against its start's {start.typical:.4f} ± {gain.error:.1%}, "
            f"{self.plan.judged_at}"
        )

    def _rivals(self) -> list[tuple[Medium, float]]:
        """One that is clearly beaten counts less, by a factor of e for each tenth that it loses."""
        rivals = []
        for attempt, costs in self._judged.items():
            if attempt != self._best:
                loss = self.judge.gain(costs, self._judged[self._best])
                weight = math.exp(-loss.mean / tuning.SMALL) if loss.wins else 1.0
                rivals.append((self.make(attempt).medium, weight))
        return rivals

    def run(self) -> Outcome:
        plan, trial = self.plan, self.make(self._first)
        if trial.fault:
            self._first = self._best = replace(self._first, name="retry", method="retry")
            trial = self.make(self._best)
        if trial.fault or trial.stop in _FINAL or not judged(plan, self.before.refused):
            return Outcome(self._best, replace(self.before, refused=False))
        self._try_all()
        rivals = []
        if plan.stage.runs == "auto":
            self._against_start()
            rivals = self._rivals()
        misfit = None if self._best.misfit == plan.misfit else self._best.misfit
        return Outcome(self._best, replace(self._now, misfit=misfit), rivals)
