"""What a run writes down as it goes: the log, a row for each iteration and one for each batch."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from parwri.arrays import Mask
from parwri.inversion.batches.contest import Outcome
from parwri.inversion.batches.setup import Setup
from parwri.inversion.batches.trials import Attempt
from parwri.inversion.fallbacks import Fallbacks
from parwri.inversion.restart.progress import Progress
from parwri.methods.protocol import Method, Report
from parwri.parallel.comm import Comm
from parwri.physics.medium import Medium
from parwri.planning.plan import BatchPlan
from parwri.result import Row, model_error
from parwri.timing import clock

WARNING = "warning: "
REFUSED = "not kept: worse than its start"


class Observer(Protocol):
    def log(self, line: str) -> None: ...

    def iteration(self, row: Row, done: float) -> None:
        """`done` is the share of the run's expected work that lies behind it."""


def _name(plan: BatchPlan, attempt: Attempt) -> str:
    if plan.stage.early:
        return plan.stage.method
    if plan.stage.runs != "auto":
        return plan.stage.runs
    return "quasi-newton" if attempt.method == "reduced" else "irwri"


def _origin(plan: BatchPlan, attempt: Attempt) -> str:
    """What sets an attempt apart from the batch's first."""
    if attempt.flooded:
        return " from the flooded model"
    if attempt.after is not None:
        return " from that model" if attempt.after.method == "extended" else " in a second pass"
    return f' with misfit = "{attempt.misfit}"' * (attempt.misfit != plan.misfit)


class Ledger:
    """`work` is each batch's expected time, and `elapsed()` this process's so far."""

    def __init__(
        self,
        world: Comm,
        progress: Progress,
        observer: Observer,
        true: Medium | None,
        air: Mask | None,
        work: list[float],
        elapsed: Callable[[], float],
        fallbacks: Fallbacks,
    ) -> None:
        self._fallbacks = fallbacks
        self._world, self._progress, self._observer, self._true = world, progress, observer, true
        self._work, self._elapsed, self._done, self._air = work, elapsed, 0.0, air
        # History goes on from where an earlier process left it.
        last = progress.history[-1] if progress.history else {"seconds": 0.0, "solves": 0}
        self._earlier, self._solves = (last["seconds"], last["solves"]), clock.counts["solves"]

    def _errors(self, medium: Medium) -> Row:
        true, errors = self._true, {}
        if true is not None:
            errors["model_error"] = model_error(medium.velocity, true.velocity, self._air)
            if true.alpha is not None and medium.alpha is not None:
                errors["alpha_error"] = model_error(medium.alpha, true.alpha, self._air)
        return errors

    def log(self, line: str) -> None:
        """A warning is also kept for the result."""
        if line.startswith(WARNING):
            self._progress.warnings.append(line.removeprefix(WARNING))
        self._observer.log(line)

    def warn(self, text: str) -> None:
        self.log(WARNING + text)

    def began(self, plan: BatchPlan, attempt: Attempt, setup: Setup) -> None:
        strategy, extended = setup.band.engine.strategy, attempt.method != "reduced"
        carried = plan.carried.frequencies if plan.carried and not extended else ()
        self._observer.log(
            f"batch {plan.number + 1} of {len(self._work)}: {_name(plan, attempt)}"
            + f"{_origin(plan, attempt)}, {plan.batch}"
            + "".join(f", with {f:g} Hz kept in fit" for f in carried)
            + f"; mesh {' × '.join(map(str, setup.band.engine.mesh.shape))}; {strategy.layout}"
            + f"; {strategy.form} form" * extended
        )
        if choices := setup.method.choices:
            listed = (f"{name} {', '.join(f'{x:.4g}' for x in xs)}" for name, xs in choices.items())
            self._observer.log(f"  chosen: {'; '.join(listed)}")

    def stepped(self, plan: BatchPlan, method: Method, report: Report, iteration: int) -> None:
        """Collective."""
        solves = int(self._world.sum(np.array([clock.counts["solves"] - self._solves]))[0])
        for text in self._fallbacks.news():
            self.warn(text)
        row: Row = {
            "stage": plan.batch.stage + 1,
            "batch": plan.number + 1,
            "iteration": iteration,
            "frequency": max(plan.batch.frequencies),
            "data_residual": report.data_residual,
            "wave_residual": report.wave_residual,
            **(self._errors(method.result(exact=False)) if self._world.rank == 0 else {}),
            "solves": self._earlier[1] + solves,
            "seconds": self._earlier[0] + self._elapsed(),
        }
        self._progress.history.append(row)
        share = min(iteration / plan.stage.iterations, 1)
        done = sum(self._work[: plan.number]) + self._work[plan.number] * share
        self._done = max(self._done, done / sum(self._work))  # a second try starts at 0 again
        self._observer.iteration(row, self._done)

    def ended(
        self, attempt: Attempt, stop: str, fault: str | None, misfits: tuple[float, float]
    ) -> None:
        self._observer.log(f"  stop: {stop}; misfit {misfits[0]:.4f} -> {misfits[1]:.4f}")
        if stop == "zero gradient":
            self.warn(
                "the gradient is exactly zero at the start. Either this model made the data, "
                "or no wave reaches the part of the model that may change."
            )
        elif fault and attempt.method == "retry":
            self.warn(f"{fault} again. The batch is dropped, and the model before it is kept.")
        elif fault and not self._progress.trials:
            self.warn(f"{fault}. Going back to the batch's start, to try more carefully.")

    def _keep_rows(self, names: list[str], most: int) -> int:
        """The history has the last steps of the attempts of these `names`, and the log all steps.

        Returns how many it keeps.
        """
        trials, history = self._progress.trials, self._progress.history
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

    def kept(self, plan: BatchPlan, outcome: Outcome, medium: Medium) -> None:
        """The batch ends with this `medium`."""
        trials, best = self._progress.trials, outcome.best
        path, trial = best.path, trials[best.name]
        names = [attempt.name for attempt in path]
        iterations = trial.iterations
        if best.method != "retry":  # whose history shows what went wrong before it
            iterations = self._keep_rows(names, plan.stage.iterations)
        start_misfit, refused = trials[path[0].name].start_misfit, outcome.standing.refused
        row = {
            "stage": plan.batch.stage + 1,
            "batch": plan.number + 1,
            "method": _name(plan, path[0]),
            "frequencies": str(plan.batch),
            "iterations": iterations,
            "stop": REFUSED if refused else trial.stop,
            "retried": best.method == "retry",
            "path": ", ".join(names),
            "start_misfit": start_misfit,
            "misfit": start_misfit if refused else trial.misfit,
            "noise": trial.noise,
        }
        self._progress.batches.append(row | self._errors(medium))
