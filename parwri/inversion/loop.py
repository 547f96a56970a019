"""The one loop that runs an inversion, or resumes it."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np

from parwri.arrays import nested, within
from parwri.errors import Diverged, Stopped
from parwri.inputs.problem import Problem
from parwri.inputs.stage_limits import stage_limits
from parwri.inversion import guard
from parwri.inversion.batch import BatchRun, batch_load, batch_mesh
from parwri.inversion.fit import Fit
from parwri.inversion.progress import Progress, check_same_run, identity
from parwri.inversion.stopping import Stopper
from parwri.io.native.checkpoint import Checkpoint, write_checkpoint
from parwri.io.native.result import write_history
from parwri.methods.protocol import Method, Report
from parwri.physics.medium import Medium
from parwri.physics.survey import Spectra
from parwri.planning.cluster import Cluster
from parwri.planning.cost import seconds
from parwri.result import Row, model_error
from parwri.timing import clock


class Observer(Protocol):
    def log(self, line: str) -> None: ...

    def iteration(self, row: Row, done: float) -> None:
        """`done` is the share of the run's expected work that lies behind it."""


class Inversion:
    """All ranks run this alike. With no `folder` nothing is written."""

    def __init__(
        self,
        problem: Problem,
        cluster: Cluster,
        spectra: Spectra,
        observer: Observer,
        stopper: Stopper,
        folder: Path | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._problem, self._cluster, self._spectra = problem, cluster, spectra
        self._observer, self._stopper, self._folder, self._resumed = (
            observer,
            stopper,
            folder,
            checkpoint,
        )
        self._world, start = cluster.world, problem.earth.start
        self._identity = identity(problem, spectra)
        self.progress = Progress(start, start)
        if checkpoint is not None:
            with self._world.agreeing():
                check_same_run(checkpoint, self._identity)
            self.progress = Progress.restored(checkpoint, start.law, start.alpha)
            observer.log(
                f"resuming from {checkpoint.path.name}, "
                f"after {len(self.progress.history)} iterations"
            )
        loads = [
            batch_load(problem, n, batch_mesh(problem, n), spectra.survey)
            for n in range(len(problem.schedule))
        ]
        with self._world.agreeing():
            each = [sum(seconds(load, cluster.planner(load)).values()) for load in loads]
        self._work = [
            t * problem.job.stage[b.stage].iterations
            for t, b in zip(each, problem.schedule, strict=True)
        ]
        # History goes on from where an earlier process left it.
        last = self.progress.history[-1] if self.progress.history else {"seconds": 0.0, "solves": 0}
        self._earlier = last["seconds"], last["solves"]
        self._solves_before = clock.counts["solves"]
        self._saved = self._checked = time.monotonic()
        self._longest = self._saving = 0.0

    def run(self) -> None:
        while self.progress.batch < len(self._problem.schedule):
            self._run_batch()

    def _run_batch(self) -> None:
        problem, progress, log = self._problem, self.progress, self._observer.log
        batch = problem.schedule[progress.batch]
        if batch.before == 0:
            progress.opening = progress.medium
        mesh = batch_mesh(problem, progress.batch)
        if progress.mesh is not None:  # added stages must not change a batch that has begun
            mesh = replace(mesh, inner=tuple(progress.mesh[0]), pml=progress.mesh[1])
        progress.mesh = [mesh.inner, mesh.pml]
        limits = stage_limits(problem.job.stage[batch.stage], problem.earth, progress.opening)
        start = limits.clip(progress.medium)
        if limits.sets is not None:
            with self._world.agreeing():
                start = replace(start, m=limits.project_m(start.m, None))
        run = BatchRun(problem, self._cluster, progress.batch, mesh, self._spectra, start, limits)
        guarded = problem.job.run.guard and run.stage.method != "fwi"

        while True:
            result, fit, stop, fault = self._attempt(run, guarded)
            if guarded and not fault:
                fault = self._world.broadcast(
                    guard.verdict(start, result, (run.start_fit.overall, fit.overall), limits)
                )
            if not fault:
                break
            if progress.retry:
                log(
                    f"warning: {fault} again. The batch is dropped, "
                    "and the model before it is kept."
                )
                result, stop, fit = start, f"dropped: {fault}", run.start_fit
                break
            log(f"warning: {fault}. Going back to the batch's start, to try more carefully.")
            progress.retry, progress.iteration = True, 0

        log(f"  stop: {stop}; misfit {run.start_fit.overall:.4f} -> {fit.overall:.4f}")
        where = {"stage": batch.stage + 1, "batch": progress.batch + 1, "method": run.stage.method}
        misfits = {"start_misfit": run.start_fit.overall, "misfit": fit.overall}
        row = {
            "frequencies": str(batch),
            "iterations": progress.iteration,
            "stop": stop,
            "retried": progress.retry,
        }
        progress.batches.append(where | row | misfits | self._errors(result))
        progress.kept[f"snapshots/velocity/{progress.batch}"] = result.velocity.astype(np.float32)
        if result.alpha is not None:
            progress.kept[f"snapshots/alpha/{progress.batch}"] = result.alpha.astype(np.float32)
        if isinstance(problem.wavelet, str) and not batch.damping:
            progress.kept |= {
                f"wavelets/{f!r}": w for f, w in zip(batch.frequencies, fit.wavelet, strict=True)
            }
        progress.medium, progress.batch = result, progress.batch + 1
        progress.iteration, progress.retry, progress.mesh = 0, False, None
        self._pause(None)

    def _attempt(self, run: BatchRun, guarded: bool) -> tuple[Medium, Fit, str, str | None]:
        """The batch's model and fit, why the iterations ended, and the fault if they diverged."""
        progress, stage, stop = self.progress, run.stage, None
        with run.method(progress.retry) as (method, engine):
            self._observer.log(
                f"batch {progress.batch + 1} of {len(self._work)}: {stage.method}, "
                f"{run.batch}; mesh "
                f"{' × '.join(map(str, run.mesh.shape))}; {engine.strategy.layout}"
                + f"; {engine.strategy.form} form"
                * (stage.method != "fwi")
            )
            if choices := method.choices | {name: [x] for name, x in run.choices.items()}:
                listed = (
                    f"{name} {', '.join(f'{x:.4g}' for x in xs)}" for name, xs in choices.items()
                )
                self._observer.log(f"  chosen: {'; '.join(listed)}")
            if self._resumed is not None and progress.iteration:
                method.restore(within("method", self._resumed.arrays), self._resumed.read_rows)
            self._resumed = None
            try:
                while stop is None and progress.iteration < stage.iterations:
                    report = method.step(progress.iteration)
                    progress.iteration += 1
                    self._note(run, method, report)
                    stop = self._world.broadcast(report.stop or self._met(run, report))
                    if stop is None and progress.iteration < stage.iterations:
                        self._pause(method)
            except Diverged as error:
                if not guarded:
                    raise
                return run.start, run.start_fit, "diverged", str(error)
            result = method.result(exact=True)
            fit = run.fit(engine, result)
            progress.kept = {
                k: x for k, x in progress.kept.items() if not k.startswith("complex/")
            } | method.extras()
        if stop == "zero gradient":
            self._observer.log(
                "warning: the gradient is exactly zero at the start. "
                "Either this model made the data, "
                "or no wave reaches the part of the model that may change."
            )
        return result, fit, stop or "iteration limit", None

    def _met(self, run: BatchRun, report: Report) -> str | None:
        tolerance, data = run.stage.tolerance, self._problem.job.data
        level = max(tolerance.data, (data.noise or 0) if data else 0)
        return (
            "tolerance"
            if report.wave_residual <= tolerance.wave and report.data_residual <= level
            else None
        )

    def _errors(self, medium: Medium) -> Row:
        true, errors = self._problem.earth.true, {}
        if true is not None:
            errors["model_error"] = model_error(medium.velocity, true.velocity)
            if true.alpha is not None and medium.alpha is not None:
                errors["alpha_error"] = model_error(medium.alpha, true.alpha)
        return errors

    def _note(self, run: BatchRun, method: Method, report: Report) -> None:
        progress = self.progress
        solves = int(self._world.sum(np.array([clock.counts["solves"] - self._solves_before]))[0])
        row: Row = {
            "stage": run.batch.stage + 1,
            "batch": progress.batch + 1,
            "iteration": progress.iteration,
            "frequency": max(run.batch.frequencies),
            "data_residual": report.data_residual,
            "wave_residual": report.wave_residual,
            **(self._errors(method.result(exact=False)) if self._world.rank == 0 else {}),
            "solves": self._earlier[1] + solves,
            "seconds": self._earlier[0] + self._stopper.elapsed(),
        }
        progress.history.append(row)
        done = (
            sum(self._work[: progress.batch])
            + self._work[progress.batch] * progress.iteration / run.stage.iterations
        )
        self._observer.iteration(row, done / sum(self._work))

    def _pause(self, method: Method | None) -> None:
        """Checkpoint if due, and stop if asked. Between batches there is no method."""
        options, now = self._problem.job.run, time.monotonic()
        self._longest, self._checked = max(self._longest, now - self._checked), now
        reason = self._stopper.reason(options.wall_time, 1.5 * self._longest + 2 * self._saving)
        due = method is None or now - self._saved >= options.checkpoint_interval
        reasons, dues = zip(*self._world.gather((reason, due)), strict=True)
        finished = self.progress.batch == len(self._problem.schedule)
        reason = None if finished else next(filter(None, reasons), None)
        if self._folder is not None and (reason or any(dues)):
            state, rows = ({}, {}) if method is None else method.state()
            with clock.phase("io"):
                record = self.progress.record() | {"identity": self._identity}
                arrays = self.progress.arrays() | nested("method", state)
                write_checkpoint(
                    self._world, self._folder, record, arrays, rows, self._problem.resolved
                )
                if self._world.rank == 0:
                    write_history(self._folder / "history.csv", self.progress.history)
            self._saved = self._checked = time.monotonic()
            self._saving = self._saved - now
        if reason:
            raise Stopped(reason)
