"""What a run writes down as it goes: the log, a row for each iteration and one for each batch.

Telling the user that another solver has taken over from the one that the log names.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from parwri.earth.medium import Medium
from parwri.errors import DISTRUST
from parwri.inputs.earth import Earth
from parwri.methods.protocol import Method, Report
from parwri.parallel.comm import Comm
from parwri.planning.plan import BatchPlan
from parwri.result import Row, model_error
from parwri.timing import clock
from parwri.workflow.batch import Setup
from parwri.workflow.checkpoints import Progress
from parwri.workflow.strategies import MethodRun

_TEXTS = (
    "single precision was too inexact for a matrix, so double precision took twice the memory",
    "the dense fronts were too inexact, so SuperLU has taken over. It is slower, and each rank "
    'then holds whole factors: consider `solver.name = "mumps"`',
)


def _counts() -> list[int]:
    return [clock.counts["fallbacks to double"], clock.counts["fallbacks"]]


class Fallbacks:
    """Those of any rank, from now on. Double precision is told of if the job states `single`."""

    def __init__(self, world: Comm, single: bool) -> None:
        self._world, self._before = world, _counts()
        self._told = set() if single else {_TEXTS[0]}

    def new_warnings(self) -> list[str]:
        """One for each kind that has happened, once. Collective."""
        counts = self._world.sum(np.subtract(_counts(), self._before))
        found = [
            text for text, n in zip(_TEXTS, counts, strict=True) if n and text not in self._told
        ]
        self._told.update(found)
        return found


WARNING = "warning: "


class Observer(Protocol):
    def log(self, line: str) -> None: ...

    def iteration(self, row: Row, done: float) -> None:
        """`done` is the share of the run's expected work that lies behind it."""


def _name(plan: BatchPlan, attempt: MethodRun) -> str:
    if plan.stage.early:
        return plan.stage.method
    if plan.stage.runs != "auto":
        return plan.stage.runs
    return "irwri" if attempt.extended else "quasi-newton"


def _origin(plan: BatchPlan, attempt: MethodRun) -> str:
    """What sets an attempt apart from the batch's first."""
    if attempt.after is not None:
        return f", {attempt.name}"
    return "" if attempt.misfit == plan.misfit else f' with misfit = "{attempt.misfit}"'


@dataclass
class RunLog:
    """`work` is each batch's expected time, and `elapsed()` this process's so far."""

    world: Comm
    progress: Progress
    observer: Observer
    earth: Earth
    work: list[float]
    elapsed: Callable[[], float]
    fallbacks: Fallbacks

    def __post_init__(self) -> None:
        self._done = 0.0  # of the work
        # History goes on from where an earlier process left it.
        last = self.progress.history[-1] if self.progress.history else {"seconds": 0.0, "solves": 0}
        self._earlier_seconds, self._earlier_solves = last["seconds"], last["solves"]
        self._solves = clock.counts["solves"]

    def _errors(self, medium: Medium) -> Row:
        true, errors = self.earth.true, {}
        if true is not None:
            errors["model_error"] = model_error(medium.velocity, true.velocity, self.earth.air)
            if true.alpha is not None and medium.alpha is not None:
                errors["alpha_error"] = model_error(medium.alpha, true.alpha, self.earth.air)
        return errors

    def log(self, line: str) -> None:
        """A warning is also kept for the result."""
        if line.startswith(WARNING):
            self.progress.warnings.append(line.removeprefix(WARNING))
        self.observer.log(line)

    def warn(self, text: str) -> None:
        self.log(WARNING + text)

    def began(self, plan: BatchPlan, attempt: MethodRun, setup: Setup) -> None:
        simulation = setup.band.simulation
        what = f"{_name(plan, attempt)}{_origin(plan, attempt)}, {plan.batch}"
        how = f"{simulation.describe()}; a projected {simulation.cost():.2g} s an iteration"
        if plan.carried and not attempt.extended:
            what += f", with {plan.carried.frequencies[0]:g} Hz kept in fit"
        self.observer.log(f"batch {plan.number + 1} of {len(self.work)}: {what}; {how}")
        if choices := setup.method.choices:
            listed = (f"{name} {', '.join(f'{x:.4g}' for x in xs)}" for name, xs in choices.items())
            self.observer.log(f"  chosen: {'; '.join(listed)}")

    def stepped(self, plan: BatchPlan, method: Method, report: Report, iteration: int) -> None:
        """Collective."""
        solves = int(self.world.sum(np.array([clock.counts["solves"] - self._solves]))[0])
        for text in self.fallbacks.new_warnings():
            self.warn(text)
        row: Row = {
            "stage": plan.batch.stage + 1,
            "batch": plan.number + 1,
            "iteration": iteration,
            "frequency": max(plan.batch.frequencies),
            "data_residual": report.data_residual,
            "wave_residual": report.wave_residual,
            **(self._errors(method.result(exact=False)) if self.world.rank == 0 else {}),
            "solves": self._earlier_solves + solves,
            "seconds": self._earlier_seconds + self.elapsed(),
        }
        self.progress.history.append(row)
        share = min(iteration / plan.stage.iterations, 1)
        done = sum(self.work[: plan.number]) + self.work[plan.number] * share
        self._done = max(self._done, done / sum(self.work))  # a second try starts at 0 again
        self.observer.iteration(row, self._done)

    def ended(
        self, attempt: MethodRun, stop: str, fault: str | None, misfits: tuple[float, float]
    ) -> None:
        self.observer.log(f"  stop: {stop}; misfit {misfits[0]:.4f} -> {misfits[1]:.4f}")
        if stop == "zero gradient":
            self.warn(
                "the gradient is exactly zero at the start. Either this model made the data, "
                "or no wave reaches the part of the model that may change."
            )
        elif fault and attempt.method == "retry":
            text = f"{fault} again. The batch is dropped, and the model before it is kept."
            self.warn(f"{text} {DISTRUST}")
        elif fault and not self.progress.trials:
            self.warn(f"{fault}. Going back to the batch's start, to try more carefully.")

    def _keep_rows(self, names: list[str], most: int) -> int:
        """The history has the last steps of the attempts of these `names`, and the log all steps.

        Returns how many it keeps.
        """
        trials, history = self.progress.trials, self.progress.history
        first = end = len(history) - sum(trial.rows for trial in trials.values())
        rows = []
        for name, trial in trials.items():
            begin, end = end, end + trial.rows
            if name in names:
                rows += history[begin:end]
        rows = [row | {"iteration": number} for number, row in enumerate(rows[-most:], 1)]
        if rows:
            rows[-1] |= {name: history[-1][name] for name in ("solves", "seconds")}
        history[first:] = rows
        return len(rows)

    def batch_ended(self, plan: BatchPlan, best: MethodRun) -> None:
        """Record a batch that keeps the model of its `best` attempt."""
        trials = self.progress.trials
        path, trial = best.path, trials[best.name]
        names = [attempt.name for attempt in path]
        iterations = trial.iterations
        if best.method != "retry":  # whose history shows what went wrong before it
            iterations = self._keep_rows(names, plan.stage.iterations)
        row = {
            "stage": plan.batch.stage + 1,
            "batch": plan.number + 1,
            "method": _name(plan, path[0]),
            "frequencies": str(plan.batch),
            "iterations": iterations,
            "stop": trial.stop,
            "retried": best.method == "retry",
            "path": ", ".join(names),
            "start_misfit": trials[path[0].name].start_misfit,
            "misfit": trial.misfit,
            "noise": trial.noise,
        }
        if (gain := trials[path[0].name].left_out_gain) is not None:
            row["left_out_gain"] = gain
        self.progress.batches.append(row | self._errors(trial.medium))
