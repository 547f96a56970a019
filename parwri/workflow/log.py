"""This module writes a run's log, and a row for each iteration and for each batch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from parwri.earth.medium import Medium
from parwri.errors import DISTRUST
from parwri.inputs.earth import Earth
from parwri.methods.protocol import Method, Report
from parwri.parallel.comm import Comm
from parwri.parallel.slabs import Slabs
from parwri.planning.plan import BatchPlan
from parwri.result import Row
from parwri.timing import clock
from parwri.workflow.batch import ActiveMethod
from parwri.workflow.checkpoints import Progress
from parwri.workflow.strategies import MethodRun

_FALLBACKS = (
    "single precision was too inexact for a matrix, so double precision took twice the memory. The "
    'result is not affected, and `solver.precision = "double"` would save the lost time',
    "the dense fronts were too inexact, so SuperLU has taken over. It is slower, and each rank "
    'then holds whole factors: consider `solver.name = "mumps"`',
)
WARNING = "warning: "


def _counts() -> list[int]:
    return [clock.counts["fallbacks to double"], clock.counts["fallbacks"]]


class Fallbacks:
    """This notices when another solver takes over on any rank, or a stated `single` is given up."""

    def __init__(self, world: Comm, single: bool) -> None:
        self._world, self._before = world, _counts()
        self._told = set() if single else {_FALLBACKS[0]}

    def new_warnings(self) -> list[str]:
        """Return a warning for each kind of fallback that is new. This is collective."""
        counts = self._world.sum(np.subtract(_counts(), self._before))
        found = [
            text for text, n in zip(_FALLBACKS, counts, strict=True) if n and text not in self._told
        ]
        self._told.update(found)
        return found

    def silent(self, world: Comm) -> "Fallbacks":
        """Return one for a part of the ranks, which leaves all warnings to this one."""
        other = Fallbacks(world, False)
        other._told = set(_FALLBACKS)
        return other


class Observer(Protocol):
    def log(self, line: str) -> None: ...

    def iteration(self, row: Row, done: float) -> None:
        """Take an iteration's row, when the share `done` of the expected work lies behind."""


def _name(plan: BatchPlan, run: MethodRun) -> str:
    if plan.stage.equalized:
        return plan.stage.method
    if plan.stage.runs != "auto":
        return plan.stage.runs
    return "irwri" if run.extended else "quasi-newton"


def _origin(plan: BatchPlan, run: MethodRun) -> str:
    """Say what sets a run apart from the batch's first."""
    if run.after is not None:
        return f", {run.name}"
    return "" if run.misfit == plan.misfit else f' with misfit = "{run.misfit}"'


@dataclass
class RunLog:
    """This keeps the log and the history. `work` is each batch's projected time (s)."""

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
        self._slabs = Slabs.of_grid(self.earth.grid.shape, self.world)

    def _errors(self, medium: Medium) -> Row:
        """Return each `model_error`, if the truth is known. Each rank sums its slab's squares."""
        true, air, part = self.earth.true, self.earth.air, self._slabs.part
        if true is None:
            return {}
        pairs = {"model_error": (1 / np.sqrt(part(medium.m)), 1 / np.sqrt(part(true.m)))}
        if true.alpha is not None and medium.alpha is not None:
            pairs["alpha_error"] = part(medium.alpha), part(true.alpha)
        if true.vs is not None and medium.vs is not None:
            pairs["vs_error"] = part(medium.vs), part(true.vs)
        counted = True if air is None else ~part(air)
        squares = [
            x**2 * counted for found, wanted in pairs.values() for x in (found - wanted, wanted)
        ]
        misses, sizes = np.sqrt(self._slabs.sums(*squares)).reshape(-1, 2).T
        errors = misses / np.maximum(sizes, np.finfo(float).tiny)
        return dict(zip(pairs, errors.tolist(), strict=True))

    def log(self, line: str) -> None:
        """Log a line. A warning is also kept for the result."""
        if line.startswith(WARNING):
            self.progress.warnings.append(line.removeprefix(WARNING))
        self.observer.log(line)

    def warn(self, text: str) -> None:
        self.log(WARNING + text)

    def began(self, plan: BatchPlan, run: MethodRun, active: ActiveMethod) -> None:
        simulation = active.band.simulation
        what = f"{_name(plan, run)}{_origin(plan, run)}, {plan.batch}"
        how = f"{simulation.describe()}; an iteration should take {simulation.cost():.2g} s"
        if plan.carried and not run.extended:
            what += f", and {plan.carried.frequencies[0]:g} Hz from an earlier batch"
        self.observer.log(f"batch {plan.number + 1} of {len(self.work)}: {what}; {how}")
        if choices := active.method.choices:
            listed = (f"{name} {', '.join(f'{x:.4g}' for x in xs)}" for name, xs in choices.items())
            self.observer.log(f"  chosen: {'; '.join(listed)}")

    def stepped(self, plan: BatchPlan, method: Method, report: Report, iteration: int) -> None:
        """Record an iteration. This is collective."""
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
            **(self._errors(method.result(exact=False)) if self.earth.true else {}),
            "solves": self._earlier_solves + solves,
            "seconds": self._earlier_seconds + self.elapsed(),
        }
        self._add(plan, row)

    def apart(self, world: Comm, progress: Progress, observer: Observer) -> "RunLog":
        """Return the log of a part of the ranks, for a `progress` that has no history."""
        fallbacks = self.fallbacks.silent(world)
        log = replace(self, world=world, progress=progress, observer=observer, fallbacks=fallbacks)
        log._earlier_seconds = self._earlier_seconds
        return log

    def replay(self, plan: BatchPlan, events: list[str | Row]) -> None:
        """Take over the lines and the rows of a log `apart`, as if its runs had come in turn."""
        last = self.progress.history[-1]  # The batch's first descent has come before.
        for event in events:
            if isinstance(event, str):
                self.log(event)
            else:
                seconds = max(event["seconds"], last["seconds"])
                self._add(
                    plan, event | {"solves": last["solves"] + event["solves"], "seconds": seconds}
                )

    def _add(self, plan: BatchPlan, row: Row) -> None:
        self.progress.history.append(row)
        share = min(row["iteration"] / plan.stage.iterations, 1)
        done = sum(self.work[: plan.number]) + self.work[plan.number] * share
        self._done = max(self._done, done / sum(self.work))  # another run starts at 0 again
        self.observer.iteration(row, self._done)

    def ended(
        self, run: MethodRun, stop: str, fault: str | None, misfits: tuple[float, float]
    ) -> None:
        self.observer.log(f"  stop: {stop}; misfit {misfits[0]:.4f} -> {misfits[1]:.4f}")
        if stop == "zero gradient":
            self.warn(
                "the gradient is exactly zero at the start. Either this model made the data, "
                "or no wave reaches the part of the model that may change. Check `model.start`, "
                "the fixed region and the positions."
            )
        elif fault and run.method == "retry":
            text = f"{fault} again. The batch is dropped, and the model before it is kept."
            self.warn(f"{text} Begin at a lower frequency, or from a better start. {DISTRUST}")
        elif fault and not self.progress.results:
            self.warn(
                f"{fault}. The batch starts again, to try more carefully. If that fails too, "
                "begin at a lower frequency."
            )

    def _keep_rows(self, names: list[str], most: int) -> int:
        """Cut the batch's history to the last steps of the runs `names`, and count those steps."""
        results, history = self.progress.results, self.progress.history
        first = end = len(history) - sum(result.rows for result in results.values())
        rows = []
        for name, result in results.items():
            begin, end = end, end + result.rows
            if name in names:
                rows += history[begin:end]
        rows = [row | {"iteration": number} for number, row in enumerate(rows[-most:], 1)]
        if rows:
            rows[-1] |= {name: history[-1][name] for name in ("solves", "seconds")}
        history[first:] = rows
        return len(rows)

    def batch_ended(self, plan: BatchPlan, best: MethodRun) -> None:
        """Record a batch that keeps the model of its `best` run. This is collective."""
        results = self.progress.results
        path, result = best.path, results[best.name]
        names = [run.name for run in path]
        iterations = result.iterations
        if best.method != "retry":  # whose history shows what went wrong before it
            iterations = self._keep_rows(names, plan.stage.iterations)
        row = {
            "stage": plan.batch.stage + 1,
            "batch": plan.number + 1,
            "method": _name(plan, path[0]),
            "frequencies": str(plan.batch),
            "iterations": iterations,
            "stop": result.stop,
            "retried": best.method == "retry",
            "path": ", ".join(names),
            "start_misfit": results[path[0].name].start_misfit,
            "misfit": result.misfit,
            "noise": result.noise,
        }
        if (gain := results[path[0].name].left_out_gain) is not None:
            row["left_out_gain"] = gain
        self.progress.batches.append(row | self._errors(result.medium))
