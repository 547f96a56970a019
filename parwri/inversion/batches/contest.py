"""What a batch tries, and whose model it keeps.

The steps are a function of the trials that have ended, so a resumed run takes them again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from parwri import tuning
from parwri.inversion.batches.judge import Judge, Marks
from parwri.inversion.batches.trials import Attempt, Trial
from parwri.methods.gain import Gain
from parwri.physics.medium import Medium
from parwri.planning.plan import BatchPlan
from parwri.planning.tries import (
    FLOODING,
    IRWRI,
    MISFIT,
    SECOND_PASS,
    Allowance,
    judged,
    kinds_of_try,
)

_FINAL = ("tolerance", "no signal", "zero gradient")  # stops that leave nothing to try
_LOST = Gain(-1.0, 0.0)


@dataclass(frozen=True)
class Standing:
    """What one batch hands to the next.

    tried: the kinds of try that have had their first turn. due: those that get another.
    spent: what tries have drawn on the allowance. misfit: one that has beaten the usual one.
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
    """`best` is the best attempt, even where the `standing` says that it is refused.

    rivals: the other tries' models, each with how nearly it fits as well, from 0 to 1.
    """

    best: Attempt
    standing: Standing
    rivals: list[tuple[Medium, float]] = field(default_factory=list)


class Contest:
    """`make` runs an attempt, or recalls it. All ranks run this alike.

    `cramped` says that IR-WRI would not fit in memory.
    """

    def __init__(
        self,
        plan: BatchPlan,
        allowance: Allowance,
        standing: Standing,
        make: Callable[[Attempt], Trial],
        judge: Judge,
        log: Callable[[str], None],
        cramped: bool = False,
    ) -> None:
        self._plan, self._allowance, self._before = plan, allowance, standing
        self._make, self._judge, self._log, self._cramped = make, judge, log, cramped
        self._now = replace(standing, due=(), refused=False)
        self._marks: dict[Attempt, Marks] = {}
        misfit = standing.misfit if standing.misfit in plan.misfits else plan.misfit
        self._first = Attempt("extended", "extended", misfit)
        if plan.stage.runs in ("auto", "fwi"):
            self._first = Attempt("reduced", "reduced", misfit)
        self._best = self._first

    def _marked(self, attempt: Attempt) -> Marks:
        if attempt not in self._marks:
            self._marks[attempt] = self._judge.marks(self._make(attempt).medium)
        return self._marks[attempt]

    def _run_legs(self, kind: str, rival: Attempt) -> bool:
        """Whether there is a model to judge. A kind's first try draws nothing on the allowance."""
        plan, legs = self._plan, [leg for leg in rival.path if leg not in self._best.path]
        free = kind not in self._before.tried and kind != SECOND_PASS
        if rival.flooded and any(attempt.flooded for attempt in self._marks):
            free = False
        steps = [0.0 if free else self._allowance.step(plan, leg.lowest) for leg in legs]
        counts = [leg.iterations(plan.stage.iterations) for leg in legs]
        planned = sum(count * step for count, step in zip(counts, steps, strict=True))
        if not free and self._now.spent + planned > self._allowance.total:
            return False
        for leg, step in zip(legs, steps, strict=True):
            trial = self._make(leg)
            self._now = replace(self._now, spent=self._now.spent + trial.rows * step)
            if trial.fault:
                self._log(f"  {kind} is not kept: {trial.fault}")
                return False
        return True

    def _challenge(self, kind: str, rival: Attempt, least: float = 0.0) -> Gain:
        """The `rival` becomes the best attempt if its gain wins, and is above the `least`."""
        if not self._run_legs(kind, rival):
            return _LOST
        old, new = self._marked(self._best), self._marked(rival)
        gain = self._judge.gain(old, new)
        # Its further steps alone can earn a flood a narrow win. Then it fits the batch worse.
        if rival.flooded and self._make(rival).misfit > self._make(self._best).misfit:
            least = tuning.ALARMING
        # Two models that both fit within the judge's own error can differ by a steady trifle.
        if old.typical < 2 * tuning.MESH_ERROR**2:
            least = max(least, tuning.ALARMING**2)
        # A misfit that leaves nothing to explain, where the usual one failed, needs no margin.
        if kind == MISFIT and self._make(rival).misfit < tuning.ALARMING**2:
            least = 0.0
        wins = gain.wins and gain.mean > least
        self._log(
            f"  {kind} is {'' if wins else 'not '}kept: its incoherence is {new.typical:.4f} "
            f"against {old.typical:.4f} ± {gain.error:.1%}, {self._plan.judged_at}"
        )
        if wins:
            self._best = rival
        again = wins
        if kind == FLOODING:
            # The top of salt gets clearer, so a first flood that does not lose has another turn.
            # Small gains in a row would pile up a false body where no wave goes.
            first = kind not in self._before.tried
            again = not (-gain).wins if first else wins and gain.mean > tuning.ALARMING
        if again:
            self._now = replace(self._now, due=(*self._now.due, kind))
        return gain

    def _try_flooding(self) -> None:
        """A large gain means a body that is growing, so another flood follows."""
        while True:
            name = f"flood {sum(attempt.flooded for attempt in self._marks) + 1}"
            rival = Attempt(name, "reduced", self._best.misfit, self._best, flooded=True)
            gain = self._challenge(FLOODING, rival)
            if not (gain.wins and gain.mean > tuning.ALARMING):
                return
            self._now = replace(self._now, salt=True)

    def _try_irwri(self) -> None:
        """Quasi-Newton steps follow it, so that like is compared with like."""
        if self._cramped:
            self._log(f"  {IRWRI} is not tried: it does not fit in memory")
            return
        extended = Attempt("extended", "extended", self._best.misfit, leg=True)
        if self._challenge(IRWRI, Attempt("polish", "reduced", extended.misfit, extended)).wins:
            self._try_flooding()

    def _try_misfits(self) -> None:
        """Ignoring amplitudes also ends the measuring of the setting, so it must gain much.

        A misfit that has replaced the usual one must hold its own against that once more.
        """
        misfits = self._plan.misfits[:1]
        if self._first.misfit == self._plan.misfit:
            solved = self._make(self._best).unexplained < tuning.ALARMING
            misfits = () if solved else self._plan.misfits[1:]
        for misfit in misfits:
            rival = replace(self._first, name=f"misfit {misfit}", misfit=misfit)
            self._challenge(MISFIT, rival, tuning.ALARMING * (misfit == "phase"))

    def _try_second_pass(self) -> None:
        misfit = self._best.misfit
        lowest = Attempt("lowest", "reduced", misfit, self._best, lowest=True)
        self._challenge(SECOND_PASS, Attempt("again", "reduced", misfit, lowest))

    def _try_all(self) -> None:
        """Every kind has a try in its first batch, and in each next one while it wins."""
        tries = {FLOODING: self._try_flooding, IRWRI: self._try_irwri, MISFIT: self._try_misfits}
        for kind in kinds_of_try(self._plan):
            if kind not in self._before.tried or kind in self._before.due:
                tries[kind]()
            if kind not in self._now.tried:
                self._now = replace(self._now, tried=(*self._now.tried, kind))
        if self._now.salt and self._plan.number == self._allowance.second_pass:
            self._try_second_pass()

    def _against_start(self) -> None:
        """Refuses a best model that is worse than the batch's start."""
        # In this order, the factors that are left are those that the next batch needs.
        best, start = self._marked(self._best), self._judge.marks(self._judge.bands.start)
        gain = self._judge.gain(start, best)
        self._now = replace(self._now, refused=(-gain).wins)
        self._log(
            f"  the batch is {'not ' * self._now.refused}kept: its incoherence is "
            f"{best.typical:.4f} against its start's {start.typical:.4f} ± {gain.error:.1%}, "
            f"{self._plan.judged_at}"
        )

    def _rivals(self) -> list[tuple[Medium, float]]:
        """One that is clearly beaten counts less, by a factor of e for each tenth that it loses."""
        rivals = []
        for attempt, marks in self._marks.items():
            if attempt != self._best:
                loss = self._judge.gain(marks, self._marks[self._best])
                weight = math.exp(-loss.mean / tuning.ALARMING) if loss.wins else 1.0
                rivals.append((self._make(attempt).medium, weight))
        return rivals

    def run(self) -> Outcome:
        plan, trial = self._plan, self._make(self._first)
        if trial.fault:
            self._first = self._best = replace(self._first, name="retry", method="retry")
            trial = self._make(self._best)
        if trial.fault or trial.stop in _FINAL or not judged(plan, self._before.refused):
            return Outcome(self._best, replace(self._before, refused=False))
        self._try_all()
        rivals = []
        if plan.stage.runs == "auto":
            self._against_start()
            rivals = self._rivals()
        misfit = None if self._best.misfit == plan.misfit else self._best.misfit
        return Outcome(self._best, replace(self._now, misfit=misfit), rivals)
