"""This module runs a problem from its first log line to its last file."""

import json
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from parwri.arrays import State
from parwri.earth import well
from parwri.earth.grid import Grid
from parwri.errors import Faults, InputError, Stopped
from parwri.estimation.parameters import apply_estimates
from parwri.first_breaks.picks import Picks
from parwri.inputs.ground_roll import ground_roll
from parwri.inputs.pick_tables import write_picks
from parwri.inputs.picks import Picked, draw_picks, pick_first_breaks, picture_suffixes
from parwri.inputs.problem import Problem
from parwri.inputs.shear import under_velocity
from parwri.inputs.stages import check_resolution
from parwri.io.native.checkpoint import Checkpoint, read_checkpoint
from parwri.io.native.folder import locked_folder
from parwri.io.native.hdf5 import stored_job
from parwri.io.native.result import read_result
from parwri.job.load import stored
from parwri.job.stage import Stage
from parwri.parallel.comm import Comm
from parwri.planning.cluster import Cluster, assemble
from parwri.planning.plan import sample_band
from parwri.products.finished import Finished
from parwri.products.sample import sample_gather
from parwri.result import Callback, Result, Row, describe_row, model_error
from parwri.timing import TASKS, clock
from parwri.version import VERSION
from parwri.workflow.checkpoints import Saver, changed_tables
from parwri.workflow.ending.outcome import (
    conclude,
    interim,
    prepare_to_draw,
    write_interim_page,
    write_outputs,
)
from parwri.workflow.ending.verdict import Finding
from parwri.workflow.log import WARNING, Fallbacks, Observer
from parwri.workflow.loop import Inversion
from parwri.workflow.preparation import prepare_data
from parwri.workflow.stopping import Stopper
from parwri.workflow.summary import describe_solves, summarize
from parwri.workflow.tomography import FirstStage, joined, tomography


class _Journal:
    """This passes everything on to an observer, and appends it to any log file."""

    def __init__(self, observer: Observer, path: Path | None) -> None:
        self._observer, self._path = observer, path
        self.warnings: list[str] = []

    def _write(self, line: str) -> None:
        if self._path is not None:
            # A full disk is reported elsewhere.
            with (
                suppress(OSError),
                self._path.open("a", encoding="utf-8", errors="replace") as file,
            ):
                print(time.strftime("%Y-%m-%d %H:%M:%S"), line, file=file)

    def log(self, line: str) -> None:
        if line.startswith(WARNING):
            self.warnings.append(line.removeprefix(WARNING))
        self._write(line)
        self._observer.log(line)

    def iteration(self, row: Row, done: float) -> None:
        self._write(describe_row(row))
        self._observer.iteration(row, done)


def _located(problem: Problem) -> State:
    return well.saved(problem.wells) | (problem.frame.saved() if problem.frame else {})


def _closing_lines(result: Result) -> list[str]:
    arrays, lines = result.arrays, []
    if "fit/frequency" in arrays:
        columns = (arrays[f"fit/{name}"] for name in ("frequency", "start_misfit", "result_misfit"))
        for frequency, before, after in zip(*columns, strict=True):
            lines.append(f"data misfit at {frequency:g} Hz: {before:.4f} -> {after:.4f}")
    for name, label in (("velocity", "model"), ("vs", "Vs"), ("alpha", "alpha")):
        if f"true/{name}" in arrays and f"start/{name}" in arrays:
            models = arrays[f"start/{name}"], getattr(result, name)
            true, air = arrays[f"true/{name}"], arrays.get("air")
            before, after = (model_error(model, true, air) for model in models)
            lines.append(f"{label} error: {before:.4f} -> {after:.4f}")
    grid = Grid(result.velocity.shape, result.spacing, result.origin)
    for each in well.restored(arrays):
        before, after = (each.miss(grid, x) for x in each.models(result))
        lines.append(f"difference from well {each.name}: {before:.1%} -> {after:.1%}")
    opening = WARNING if result.verdict in result.warnings else "verdict: "
    return [*lines, opening + result.verdict]


@dataclass(frozen=True)
class _Run:
    """This runs the stages of a problem. Without a `folder`, nothing is written."""

    cluster: Cluster
    checkpoint: Checkpoint | None
    journal: _Journal
    stopper: Stopper
    folder: Path | None
    callback: Callback | None

    def _write_picks(self, problem: Problem, picked: Picked, folder: Path) -> None:
        records = problem.dataset.records
        assert records is not None
        if not (folder / "picks.csv").exists():  # or it may have been edited
            write_picks(picked.picks, records, folder / "picks.csv")
        for suffix in picture_suffixes(records.survey) if problem.job.run.figures else ():
            draw_picks(picked, records, folder / f"first-breaks{suffix}")

    def _tomogram(self, problem: Problem, stage: Stage, picks: Picks) -> FirstStage:
        earth, world, first = problem.earth, self.cluster.world, None
        picks = picks.with_error(stage.pick_error)
        if self.checkpoint is not None:
            first = FirstStage.restored(self.checkpoint, picks, earth, stage.picks is None, world)
        first = first or tomography(earth, stage, picks, world, self.journal.log, self.callback)
        self.journal.log(first.facts())
        return first

    def first_stage(self, problem: Problem) -> FirstStage:
        stage, records, world = problem.job.stage[0], problem.dataset.records, self.cluster.world
        if problem.picks is not None:
            return self._tomogram(problem, stage, problem.picks)
        assert records is not None and problem.unpicked is not None
        picked = pick_first_breaks(records, problem.unpicked, world)
        for line in (str(picked), *picked.warnings):
            self.journal.log(line)
        if (
            stage.pick_delay is None
            and problem.earth.floor is None
            and "pressure" not in problem.survey.kinds[1:]
        ):
            roll = ground_roll(records, picked)
            if roll is not None and not roll.allows_a_delay(picked):
                stage = stage.model_copy(update={"pick_delay": 0.0})
        first = self._tomogram(problem, stage, picked.picks)
        if (folder := self.folder) is not None:
            checked = picked.checked(first.residuals[1], problem.unpicked)
            world.on_root(lambda: self._write_picks(problem, checked, folder))
        return first

    def _from_tomogram(self, problem: Problem, first: FirstStage) -> Problem:
        """Return the later stages' problem. Raise InputError if the grid is too coarse for them."""
        faults, notes = Faults(), list[str]()
        with self.cluster.world.sharing_errors():
            earth = under_velocity(problem.earth, problem.job, first.velocity, notes)
            check_resolution(problem.job, earth, problem.source is None, faults, notes)
            if faults.found:
                where = f"{problem.name}: after the tomography"
                raise InputError(*(f"{where}: {fault}" for fault in faults.found))
        for note in notes:
            self.journal.log(note)
        dataset = replace(problem.dataset, pick_delay=first.delay, triggers=first.numbered_triggers)
        return replace(problem, earth=earth, dataset=dataset, picks=first.arrivals)

    def batches(self, problem: Problem, first: FirstStage | None, earlier: list[Finding]) -> Result:
        """Run the waveform stages. The `earlier` findings are about the tomogram before them."""
        cluster, journal, folder = self.cluster, self.journal, self.folder
        world, job = cluster.world, problem.job
        fallbacks = Fallbacks(world, job.solver.precision == "single")
        data = prepare_data(problem, cluster, self.checkpoint, journal.log)
        schedule, warnings = data.planner.schedule, list(journal.warnings)
        record, arrays = ({}, {}) if first is None else first.saved()
        record, arrays = {"tomography": None} | record | data.record, arrays | data.arrays
        record["stepped_from"] = cluster.planner.stepped_from
        saver = Saver(world, folder, self.stopper, job.run, stored(job), record, arrays)
        loop = Inversion(data, cluster, journal, saver, self.checkpoint, fallbacks, self.callback)
        progress = loop.progress
        try:
            loop.run()
        except Stopped as stop:
            journal.log(f"stopped by {stop}" + ("; continue with --resume" if folder else ""))
            if folder is not None and world.rank == 0:
                with suppress(OSError):  # the checkpoint is what counts
                    so_far = interim(data, progress, warnings, str(stop))
                    so_far.arrays.update(_located(problem))
                    write_interim_page(job, so_far, folder)
            raise
        with clock.task("report"):
            result = conclude(data, cluster, progress, warnings, earlier, job.run.report)
            if folder and sample_band(data.dataset, problem.earth.grid, schedule, job.run):
                earth = apply_estimates(problem.earth, progress.estimation.estimates)
                earth = progress.earth(earth)
                finished = Finished(data.dataset, earth, result, schedule.frequencies)
                result.arrays.update(world.broadcast(sample_gather(finished, cluster)))
        for text in fallbacks.new_warnings():
            journal.log(WARNING + text)
            result.warnings.insert(0, text)
        return result

    def stages(self, problem: Problem) -> Result:
        if not problem.job.has_tomography:
            return self.batches(problem, None, [])
        first = self.first_stage(problem)
        result = first.result(problem.earth, problem.survey, list(self.journal.warnings))
        if not problem.schedule:
            if problem.earth.elastic:
                earth = under_velocity(problem.earth, problem.job, first.velocity, [])
                result.arrays["vs"] = earth.start["vs"]
            return result
        earlier = first.findings(problem.earth.limits)
        for finding in earlier:
            self.journal.log(f"{WARNING}in the tomography: {finding.text}")
        return joined(result, self.batches(self._from_tomogram(problem, first), first, earlier))


def _finished(problem: Problem, path: Path, world: Comm, observer: Observer) -> Result:
    """Return the result of a run that has left no checkpoint, if it is this job's."""
    with world.sharing_errors():
        result, now = read_result(path), json.loads(stored(problem.job))
        changed = changed_tables(stored_job(path), now)
        if problem.picks is not None and "tomography/picks" in result.arrays:
            then = result.arrays["tomography/picks"][:, 2]
            if not np.array_equal(np.sort(then), np.sort(problem.picks.time)):
                changed.append("the picks")
        if changed:
            raise InputError(
                f"{problem.name}: output: {path} is the result of another job, and has no "
                f"checkpoint to go on from. These differ: {', '.join(changed)}. Choose another "
                "output folder"
            )
    observer.log(f"{path} is this job's finished result, and is left as it is")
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
    """Run a problem on all ranks. Raise Stopped after saving a run that must end early."""
    began, solved = clock.read(), clock.solves.copy()
    with assemble(problem, world) as cluster, ExitStack() as stack:
        if folder is not None and world.rank > 0:  # These would only wait for the summary.
            prepare_to_draw(problem.job, world)
        summary, planner = world.on_root(partial(summarize, problem, cluster))
        checkpoint = None
        if folder is not None:
            try:
                world.on_root(lambda: stack.enter_context(locked_folder(folder, resume)))
            except InputError as error:
                error.faults = tuple(f"{problem.name}: output: {fault}" for fault in error.faults)
                raise
            with world.sharing_errors():
                checkpoint = read_checkpoint(folder)
            if checkpoint is None and world.on_root((folder / "result.h5").exists):
                return _finished(problem, folder / "result.h5", world, observer)
        if checkpoint is not None:
            checkpoint.arrays.update({k: world.shared(x) for k, x in checkpoint.arrays.items()})
        if checkpoint is not None and planner.stepping and problem.job.solver.name == "auto":
            stepped_from = checkpoint.record["stepped_from"]
            if stepped_from != planner.stepped_from:  # It keeps its engines, if they still fit.
                begun = replace(cluster, planner=planner.with_stepping_from(stepped_from))
                with suppress(InputError):
                    summary, planner = world.on_root(partial(summarize, problem, begun))
        cluster = replace(cluster, planner=planner)
        log = folder / "run.log" if folder and world.rank == 0 else None
        journal = _Journal(observer, log)
        for line in (f"parwri {VERSION}: {problem.name}", *summary):
            journal.log(line)

        result = _Run(cluster, checkpoint, journal, stopper, folder, callback).stages(problem)
        result.arrays.update(_located(problem))
        if folder is not None:
            with clock.phase("io"):
                write_outputs(problem.job, result, folder, world)
        phases = ", ".join(
            f"{name.replace('_', ' ')} {t - began[name]:.1f}" for name, t in clock.read().items()
        )
        counts = world.sum(np.array([clock.solves[task] - solved[task] for task in TASKS]))
        solves = describe_solves(dict(zip(TASKS, counts, strict=True)))
        for line in (f"seconds on rank 0: {phases}", solves, *_closing_lines(result)):
            journal.log(line)
        return result
