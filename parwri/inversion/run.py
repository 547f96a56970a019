"""Running a problem from its first log line to its last file."""

import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from parwri.arrays import State, nested, within
from parwri.errors import InputError, RunError, Stopped
from parwri.inputs.problem import Problem
from parwri.inversion.data.conditioning import condition
from parwri.inversion.data.edits import Edits
from parwri.inversion.data.observed import observe, reciprocal
from parwri.inversion.ending.outcome import conclude
from parwri.inversion.first_breaks import first_breaks, joined
from parwri.inversion.ledger import Observer
from parwri.inversion.loop import Inversion
from parwri.inversion.restart.identity import arranged, as_resumed, identity
from parwri.inversion.restart.saving import Saver
from parwri.inversion.restart.stopping import Stopper
from parwri.inversion.summary import describe_solves, summarize
from parwri.io.models.xdmf import write_xdmf
from parwri.io.native.checkpoint import Checkpoint, read_checkpoint
from parwri.io.native.folder import claiming
from parwri.io.native.result import write_history, write_result
from parwri.parallel.comm import Comm
from parwri.physics.combining import combination, scaled_noise
from parwri.physics.gathers import Spectra
from parwri.planning.cluster import Cluster, assemble
from parwri.result import Result, Row, describe_row, model_error
from parwri.timing import TASKS, clock
from parwri.version import VERSION

_WARNING = "warning: "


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
        if line.startswith(_WARNING):
            self.warnings.append(line.removeprefix(_WARNING))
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
        (_WARNING if result.verdict in result.warnings else "verdict: ") + result.verdict,
    ]


def _data(
    problem: Problem, cluster: Cluster, checkpoint: Checkpoint | None, journal: _Journal
) -> tuple[Problem, Spectra, Edits, tuple[dict[str, Any], State]]:
    """The problem and its spectra as they are inverted, their edits, and what checkpoints keep.

    A resumed run goes on with the data that it began with. Those of format 1 had no conditioning,
    and took every trace for pressure. Up to format 2, the stations stayed in the data's order.
    """
    if checkpoint is not None and not checkpoint.record.get("condition", False):
        data = problem.job.data.model_copy(update={"condition": False})
        problem = replace(problem, job=problem.job.model_copy(update={"data": data}))
    if checkpoint is not None and "kinds of stations" not in checkpoint.record["identity"]["exact"]:
        problem = replace(problem, survey=replace(problem.survey, kinds=("pressure", "pressure")))
    with clock.task("modelling"):
        spectra = observe(problem, cluster, journal.log)
    swap = reciprocal(problem, spectra.survey)
    if checkpoint is None:
        spectra = arranged(spectra, swap)
    else:
        spectra = as_resumed(checkpoint, problem, spectra, swap)
    found: list[str] = []

    def log(line: str) -> None:
        found.append(line)
        journal.log(line)

    if checkpoint is not None and "edits" in checkpoint.record:
        arrays = within("edits", checkpoint.arrays)
        edits = Edits.restored(spectra.survey, checkpoint.record["edits"], arrays)
        for line in checkpoint.record["findings"]:
            log(line)
    else:
        with clock.task("screening"):
            edits = condition(problem, cluster, spectra, log)
    settings, arrays = edits.saved()
    record = {"identity": identity(problem, spectra), "condition": problem.job.data.condition}
    record |= {"edits": settings, "findings": found}
    record["sorted"] = checkpoint is None or checkpoint.record.get("sorted", False)
    return *edits.apply(problem, spectra), edits, (record, nested("edits", arrays))


def _cell(problem: Problem, checkpoint: Checkpoint | None) -> float | None:
    """In which traces are averaged. A batch that is under way keeps those that it began with."""
    if checkpoint is not None and checkpoint.record["iteration"]:
        return checkpoint.record.get("cell")
    return problem.combining_cell


def _combined(
    problem: Problem, spectra: Spectra, cell: float | None, journal: _Journal
) -> tuple[Spectra, float]:
    """The spectra that the batches fit, and the share of the noise's variance that they keep."""
    found = combination(spectra.survey, cell)
    if cell is None or found is None:
        return spectra, 1.0
    journal.log(
        f"{spectra.survey.count} traces sample the waves many times over, and are averaged to "
        f"{found.survey.count} in cells of {cell:.3g} m"
    )
    if cell > 1.5 * (problem.combining_cell or 0):
        journal.log(
            f"{_WARNING}those cells are the interrupted batch's, and coarser than the job now asks "
            "for. Add higher frequencies to a run that has finished, or start afresh"
        )
    return found.apply(spectra), found.noise_left


def _batches(
    problem: Problem,
    cluster: Cluster,
    checkpoint: Checkpoint | None,
    journal: _Journal,
    stopper: Stopper,
    folder: Path | None,
) -> Result:
    problem, spectra, edits, (record, arrays) = _data(problem, cluster, checkpoint, journal)
    record["cell"] = _cell(problem, checkpoint)
    fitted, noise_left = _combined(problem, spectra, record["cell"], journal)
    noise = problem.job.data.noise and scaled_noise(problem.job.data.noise, noise_left)
    warnings = list(journal.warnings)
    saver = Saver(cluster.world, folder, stopper, problem.job.run, problem.resolved, record, arrays)
    inversion = Inversion(problem, cluster, fitted, noise, journal, saver, checkpoint)
    try:
        inversion.run()
    except Stopped as stop:
        journal.log(f"stopped by {stop}" + "; continue with --resume" * (folder is not None))
        raise
    with clock.task("report"):
        return conclude(problem, cluster, spectra, inversion.progress, edits, noise_left, warnings)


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
