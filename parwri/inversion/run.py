"""Running a problem from its first log line to its last file."""

import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from parwri.errors import InputError, RunError, Stopped
from parwri.inputs.problem import Problem
from parwri.inversion.data.preparation import prepare_data
from parwri.inversion.ending.outcome import conclude
from parwri.inversion.fallbacks import Fallbacks
from parwri.inversion.first_breaks import first_breaks, joined
from parwri.inversion.ledger import WARNING, Observer
from parwri.inversion.loop import Inversion
from parwri.inversion.restart.saving import Saver
from parwri.inversion.restart.stopping import Stopper
from parwri.inversion.summary import describe_solves, summarize
from parwri.io.models.xdmf import write_xdmf
from parwri.io.native.checkpoint import Checkpoint, read_checkpoint
from parwri.io.native.folder import claiming
from parwri.io.native.result import write_history, write_result
from parwri.parallel.comm import Comm
from parwri.planning.cluster import Cluster, assemble
from parwri.result import Result, Row, describe_row, model_error
from parwri.timing import TASKS, clock
from parwri.version import VERSION


class _Journal:
    """Passes everything on, and appends it to the run's log file if there is one."""

    def __init__(self, observer: Observer, path: Path | None) -> None:
        self._observer, self._path = observer, path
        self.warnings: list[str] = []

    def _write(self, line: str) -> None:
        if self._path is not None:
            with (
                suppress(OSError),
                self._path.open("a", encoding="utf-8") as file,
            ):  # a full disk is reported elsewhere
                print(time.strftime("%Y-%m-%d %H:%M:%S"), line, file=file)

    def log(self, line: str) -> None:
        if line.startswith(WARNING):
            self.warnings.append(line.removeprefix(WARNING))
        self._write(line)
        self._observer.log(line)

    def iteration(self, row: Row, done: float) -> None:
        self._write(describe_row(row))
        self._observer.iteration(row, done)


def _write_outputs(problem: Problem, result: Result, folder: Path) -> None:
    from parwri.plot.figures import write_figures

    try:
        write_result(folder / "result.h5", result, problem.resolved)
        write_history(folder / "history.csv", result.history)
        write_xdmf(
            folder / "result.h5",
            problem.earth.grid,
            ["velocity", *["alpha"] * (result.alpha is not None)],
        )
        if problem.job.run.figures:
            write_figures(result, folder)
    except OSError as error:
        raise RunError(
            f"cannot write to {folder} ({error}). Free some space and run again with --resume."
        ) from None


def _closing_lines(result: Result) -> list[str]:
    arrays, lines = result.arrays, []
    if "fit/frequency" in arrays:
        rows = zip(
            arrays["fit/frequency"],
            arrays["fit/start_misfit"],
            arrays["fit/result_misfit"],
            strict=True,
        )
        lines += [
            f"data misfit at {f:g} Hz: {before:.4f} -> {after:.4f}" for f, before, after in rows
        ]
    for name, label in (("velocity", "model"), ("alpha", "alpha")):
        if f"true/{name}" in arrays and f"start/{name}" in arrays:
            before, after = (
                model_error(x, arrays[f"true/{name}"], arrays.get("air"))
                for x in (arrays[f"start/{name}"], getattr(result, name))
            )
            lines.append(f"{label} error: {before:.4f} -> {after:.4f}")
    return [
        *lines,
        (WARNING if result.verdict in result.warnings else "verdict: ") + result.verdict,
    ]


def _batches(
    problem: Problem,
    cluster: Cluster,
    checkpoint: Checkpoint | None,
    journal: _Journal,
    stopper: Stopper,
    folder: Path | None,
) -> Result:
    fallbacks = Fallbacks(cluster.world)
    data = prepare_data(problem, cluster, checkpoint, journal.log)
    problem, warnings = data.problem, list(journal.warnings)
    saver = Saver(
        cluster.world, folder, stopper, problem.job.run, problem.resolved, data.record, data.arrays
    )
    inversion = Inversion(data, cluster, journal, saver, checkpoint, fallbacks)
    try:
        inversion.run()
    except Stopped as stop:
        journal.log(f"stopped by {stop}" + "; continue with --resume" * (folder is not None))
        raise
    with clock.task("report"):
        result = conclude(data, cluster, inversion.progress, warnings)
    for text in fallbacks.news():
        journal.log(WARNING + text)
        result.warnings.insert(0, text)
    return result


def invert(
    problem: Problem,
    world: Comm,
    observer: Observer,
    stopper: Stopper,
    folder: Path | None,
    resume: bool,
) -> Result:
    """Collective. Raises Stopped after saving a run that must end early."""
    began, solved = clock.read(), clock.solves.copy()
    with assemble(problem, world) as cluster, ExitStack() as stack:
        summary = world.on_root(lambda: summarize(problem, cluster))
        checkpoint = None
        if folder is not None:
            try:
                world.on_root(lambda: stack.enter_context(claiming(folder, resume)))
            except InputError as error:
                error.faults = tuple(f"{problem.name}: output: {fault}" for fault in error.faults)
                raise
            with world.agreeing():
                checkpoint = read_checkpoint(folder)
        journal = _Journal(observer, folder / "run.log" if folder and world.rank == 0 else None)
        for line in (f"parwri {VERSION}: {problem.name}", *summary):
            journal.log(line)

        first = None
        if problem.picks is not None:
            problem, first = first_breaks(problem, world, journal)
        if first is not None and not problem.schedule:
            result = first
        else:
            result = _batches(problem, cluster, checkpoint, journal, stopper, folder)
            result = result if first is None else joined(first, result)
        if folder is not None:
            with clock.phase("io"):
                world.on_root(lambda: _write_outputs(problem, result, folder))
        phases = ", ".join(
            f"{name.replace('_', ' ')} {t - began[name]:.1f}" for name, t in clock.read().items()
        )
        counts = world.sum(np.array([clock.solves[task] - solved[task] for task in TASKS]))
        solves = describe_solves(dict(zip(TASKS, counts, strict=True)))
        for line in (f"seconds on rank 0: {phases}", solves, *_closing_lines(result)):
            journal.log(line)
        return result
