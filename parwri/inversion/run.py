"""Running a problem from its first log line to its last file."""

import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from parwri.errors import InputError, Stopped
from parwri.inputs.picks import draw_picks, write_picks
from parwri.inputs.problem import Problem
from parwri.inputs.setting import settled
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.picking import Picked, pick_first_breaks
from parwri.inversion.data.preparation import prepare_data
from parwri.inversion.ending.files import write_interim_page, write_outputs
from parwri.inversion.ending.outcome import conclude, interim, located
from parwri.inversion.fallbacks import Fallbacks
from parwri.inversion.ledger import WARNING, Observer
from parwri.inversion.loop import Inversion
from parwri.inversion.products.finished import Finished, frequencies_of
from parwri.inversion.products.traces import sample_gather
from parwri.inversion.restart.saving import Saver
from parwri.inversion.restart.stopping import Stopper
from parwri.inversion.summary import describe_solves, summarize
from parwri.inversion.tomography import FirstStage, after, joined, tomography
from parwri.io.native.checkpoint import Checkpoint, read_checkpoint
from parwri.io.native.folder import claiming
from parwri.parallel.comm import Comm
from parwri.physics import well
from parwri.physics.grid import Grid
from parwri.physics.records import Records
from parwri.planning.cluster import Cluster, assemble
from parwri.planning.plan import sample_band
from parwri.result import Callback, Result, Row, describe_row, model_error
from parwri.timing import TASKS, clock
from parwri.version import VERSION


class _Journal:
    """Passes everything on, and appends it to the run's log file if there is one."""

    def __init__(self, observer: Observer, path: Path | None, callback: Callback | None) -> None:
        self._observer, self._path, self.callback = observer, path, callback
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
    grid = Grid(result.velocity.shape, result.spacing, result.origin)
    for each in well.restored(arrays):
        before, after = (each.miss(grid, x) for x in (arrays["start/velocity"], result.velocity))
        lines.append(f"difference from well {each.name}: {before:.1%} -> {after:.1%}")
    return [
        *lines,
        (WARNING if result.verdict in result.warnings else "verdict: ") + result.verdict,
    ]


def _keep_picks(problem: Problem, picked: Picked, folder: Path) -> None:
    """A table that is there already may have been edited."""
    assert isinstance(problem.source, Recording | Records)
    if not (folder / "picks.csv").exists():
        write_picks(picked.picks, problem.source, folder / "picks.csv")
    if problem.job.run.figures:
        draw_picks(picked, problem.source, folder / "first-breaks.png")


def _first_stage(
    problem: Problem,
    world: Comm,
    checkpoint: Checkpoint | None,
    journal: _Journal,
    folder: Path | None,
) -> FirstStage:
    picks, first = problem.picks, None
    if picks is None:
        assert isinstance(problem.source, Recording | Records) and problem.unpicked is not None
        picked = pick_first_breaks(problem.source, problem.unpicked, world)
        picks = picked.picks
        journal.log(str(picked))
        if folder is not None:
            world.on_root(lambda: _keep_picks(problem, picked, folder))
    picks = picks.with_error(problem.job.stage[0].pick_error)
    if checkpoint is not None:
        first = FirstStage.restored(checkpoint, picks, problem.earth.start.velocity)
    first = first or tomography(problem, picks, world, journal.log, journal.callback)
    verdict, alarming = first.verdict()
    journal.log(WARNING * alarming + verdict)
    return first


def _batches(
    problem: Problem,
    cluster: Cluster,
    checkpoint: Checkpoint | None,
    journal: _Journal,
    stopper: Stopper,
    folder: Path | None,
    first: FirstStage | None,
) -> Result:
    fallbacks = Fallbacks(cluster.world, problem.job.solver.precision == "single")
    data = prepare_data(problem, cluster, checkpoint, journal.log)
    problem, warnings = data.problem, list(journal.warnings)
    record, arrays = ({}, {}) if first is None else first.saved()
    record, arrays = record | data.record, arrays | data.arrays
    saver = Saver(cluster.world, folder, stopper, problem.job.run, problem.resolved, record, arrays)
    inversion = Inversion(data, cluster, journal, saver, checkpoint, fallbacks, journal.callback)
    progress = inversion.progress
    try:
        inversion.run()
    except Stopped as stop:
        journal.log(f"stopped by {stop}" + "; continue with --resume" * (folder is not None))
        if folder is not None and cluster.world.rank == 0:
            with suppress(OSError):  # the checkpoint is what counts
                write_interim_page(problem, interim(data, progress, warnings, str(stop)), folder)
        raise
    with clock.task("report"):
        result = conclude(data, cluster, progress, warnings)
        if folder is not None and sample_band(problem):
            final = settled(problem, progress.measurement.setting)
            final = replace(final, earth=final.earth.following(progress.medium))
            gather = sample_gather(Finished(final, result, frequencies_of(problem)), cluster)
            result.arrays.update(cluster.world.broadcast(gather))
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
    callback: Callback | None = None,
) -> Result:
    """Collective. Raises Stopped after saving a run that must end early."""
    began, solved = clock.read(), clock.solves.copy()
    with assemble(problem, world) as cluster, ExitStack() as stack:
        with world.agreeing():  # every rank will need the plans that this makes
            summary = summarize(problem, cluster)
        checkpoint = None
        if folder is not None:
            try:
                world.on_root(lambda: stack.enter_context(claiming(folder, resume)))
            except InputError as error:
                error.faults = tuple(f"{problem.name}: output: {fault}" for fault in error.faults)
                raise
            with world.agreeing():
                checkpoint = read_checkpoint(folder)
        log = folder / "run.log" if folder and world.rank == 0 else None
        journal = _Journal(observer, log, callback)
        for line in (f"parwri {VERSION}: {problem.name}", *summary):
            journal.log(line)

        if not problem.job.has_tomography:
            result = _batches(problem, cluster, checkpoint, journal, stopper, folder, None)
        else:
            first = _first_stage(problem, world, checkpoint, journal, folder)
            result = first.result(problem)
            if problem.schedule:
                later = after(first, problem, world, journal.log)
                rest = _batches(later, cluster, checkpoint, journal, stopper, folder, first)
                result = joined(result, rest)
        result.arrays.update(located(problem))
        if folder is not None:
            with clock.phase("io"):
                write_outputs(problem, result, folder, world)
        phases = ", ".join(
            f"{name.replace('_', ' ')} {t - began[name]:.1f}" for name, t in clock.read().items()
        )
        counts = world.sum(np.array([clock.solves[task] - solved[task] for task in TASKS]))
        solves = describe_solves(dict(zip(TASKS, counts, strict=True)))
        for line in (f"seconds on rank 0: {phases}", solves, *_closing_lines(result)):
            journal.log(line)
        return result
