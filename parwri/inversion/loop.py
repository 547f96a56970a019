"""The one loop that runs an inversion, or resumes it."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from parwri.arrays import State, nested, rounded, within
from parwri.errors import Diverged, Stopped
from parwri.inputs.problem import Problem
from parwri.inputs.stage_limits import stage_limits
from parwri.inversion import guard
from parwri.inversion.band import Bands
from parwri.inversion.batch import BatchRun, Setup
from parwri.inversion.progress import Progress
from parwri.inversion.stopping import Stopper
from parwri.inversion.trials import Attempt, Trial, choose, iterations_of, next_attempt
from parwri.io.native.checkpoint import Checkpoint, write_checkpoint
from parwri.io.native.result import write_history
from parwri.methods.protocol import Method, Report
from parwri.physics.medium import Medium
from parwri.physics.survey import Spectra
from parwri.physics.wavelet import Shape
from parwri.planning.cluster import Cluster
from parwri.planning.plan import BatchPlan, plan_batches
from parwri.result import Row, model_error
from parwri.timing import clock


class Observer(Protocol):
    def log(self, line: str) -> None: ...

    def iteration(self, row: Row, done: float) -> None:
        """`done` is the share of the run's expected work that lies behind it."""


def _name(plan: BatchPlan, attempt: Attempt) -> str:
    if plan.stage.runs != "auto":
        return plan.stage.runs
    return "irwri" if attempt in ("extended", "retry") else "quasi-newton"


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
        constants: tuple[dict[str, Any], State],
    ) -> None:
        """`constants` are a record and arrays that every checkpoint holds as they are."""
        self._problem, self._cluster, self._spectra = problem, cluster, spectra
        self._observer, self._stopper = observer, stopper
        self._folder, self._resumed = folder, checkpoint
        self._world, start = cluster.world, problem.earth.start
        self._constants = constants
        self._plans = plan_batches(problem, spectra.survey)
        self.progress = Progress(start, start)
        if checkpoint is not None:
            self.progress = Progress.restored(
                checkpoint, start, [p.stage.runs for p in self._plans]
            )
            observer.log(
                f"resuming from {checkpoint.path.name}, "
                f"after {len(self.progress.history)} iterations"
            )
        with self._world.agreeing():
            self._work = [
                plan.stage.iterations * cluster.planner.seconds(plan.workloads[0])
                for plan in self._plans
            ]
        self._done = 0.0
        # History goes on from where an earlier process left it.
        last = self.progress.history[-1] if self.progress.history else {"seconds": 0.0, "solves": 0}
        self._earlier = last["seconds"], last["solves"]
        self._solves_before = clock.counts["solves"]
        self._saved = self._checked = time.monotonic()
        self._longest = self._saving = 0.0

    def run(self) -> None:
        while self.progress.batch < len(self._plans):
            run, progress = self._begin(self._plans[self.progress.batch]), self.progress
            doubtful = not progress.batches or progress.batches[-1].get("contested", False)
            while attempt := progress.attempt or next_attempt(run.plan, progress.trials, doubtful):
                progress.attempt = attempt
                progress.trials[attempt] = self._attempt(run, attempt)
                progress.attempt, progress.iteration = None, 0
            self._end(run)
            self._pause(None)

    def _warn(self, text: str) -> None:
        self.progress.warnings.append(text)
        self._observer.log(f"warning: {text}")

    def _begin(self, plan: BatchPlan) -> BatchRun:
        problem, progress = self._problem, self.progress
        if not progress.batches or progress.batches[-1]["stage"] != plan.batch.stage + 1:
            progress.opening = progress.medium
        if progress.mesh is not None:  # added stages must not change a batch that has begun
            plan = plan.on(replace(plan.mesh, inner=tuple(progress.mesh[0]), pml=progress.mesh[1]))
        progress.mesh = [plan.mesh.inner, plan.mesh.pml]
        limits = stage_limits(plan.stage, problem.earth, progress.opening)
        start = limits.clip(progress.medium)
        if limits.sets is not None:
            with self._world.agreeing():
                start = replace(start, m=limits.project_m(start.m, None))
        bands = Bands(
            self._cluster,
            problem.earth,
            self._spectra,
            problem.wavelet,
            plan.full,
            start,
            plan.misfit,
            plan.stage.offset_weight,
        )
        return BatchRun(plan, bands, limits, problem.job.data.noise, problem.job.run.guard)

    def _attempt(self, run: BatchRun, attempt: Attempt) -> Trial:
        progress, start = self.progress, run.bands.start
        span = iterations_of(attempt, run.plan, progress.trials)
        extended = attempt in ("extended", "retry")
        guarded = extended and (run.guard or run.plan.stage.runs == "auto")
        first = progress.trials["extended"].medium if attempt == "polish" else start
        with (
            run.extended(len(span), attempt == "retry")
            if extended
            else run.reduced(first, len(span))
        ) as setup:
            self._announce(run, attempt, setup)
            result, fit, fault = start, setup.band.start_fit, None
            try:
                stop = self._iterate(run, setup, span)
                result = setup.method.result(exact=True)
                if extended and run.plan.stage.runs == "auto":  # L-BFGS may go on from here
                    alpha = None if result.alpha is None else rounded(result.alpha, 9)
                    result = run.limits.clip(replace(result, m=rounded(result.m, 13), alpha=alpha))
                fit = setup.band.fit(result)
            except Diverged as error:
                if not guarded:
                    raise
                stop, fault = "diverged", str(error)
            misfits = setup.band.start_fit.overall, fit.overall
            if guarded and not fault:
                fault = self._world.broadcast(guard.failure(start, result, misfits, run.limits))
            if fault:
                result, fit, stop = start, setup.band.start_fit, f"dropped: {fault}"
            else:
                kept = {k: x for k, x in progress.kept.items() if not k.startswith("complex/")}
                progress.kept = kept | setup.method.extras()
        self._remark(attempt, stop, fault, misfits)
        noise = float(np.sqrt(np.mean(np.square(setup.noise))))
        counts = span.start + progress.iteration, progress.iteration
        return Trial(result, fit.wavelet, stop, fault, *counts, misfits[0], fit.overall, noise)

    def _announce(self, run: BatchRun, attempt: Attempt, setup: Setup) -> None:
        plan, strategy = run.plan, setup.band.engine.strategy
        extended = attempt in ("extended", "retry")
        self._observer.log(
            f"batch {plan.number + 1} of {len(self._plans)}: {_name(plan, attempt)}, {plan.batch}"
            + (
                f", with {plan.carried.frequencies[0]:g} Hz kept in fit"
                if plan.carried and not extended
                else ""
            )
            + f"; mesh {' × '.join(map(str, plan.mesh.shape))}; {strategy.layout}"
            + f"; {strategy.form} form" * extended
        )
        if choices := setup.method.choices:
            listed = (f"{name} {', '.join(f'{x:.4g}' for x in xs)}" for name, xs in choices.items())
            self._observer.log(f"  chosen: {'; '.join(listed)}")

    def _remark(
        self, attempt: Attempt, stop: str, fault: str | None, misfits: tuple[float, float]
    ) -> None:
        self._observer.log(f"  stop: {stop}; misfit {misfits[0]:.4f} -> {misfits[1]:.4f}")
        if stop == "zero gradient":
            self._warn(
                "the gradient is exactly zero at the start. Either this model made the data, "
                "or no wave reaches the part of the model that may change."
            )
        elif fault and attempt == "retry":
            self._warn(f"{fault} again. The batch is dropped, and the model before it is kept.")
        elif fault and "reduced" not in self.progress.trials:
            self._warn(f"{fault}. Going back to the batch's start, to try more carefully.")

    def _iterate(self, run: BatchRun, setup: Setup, span: range) -> str:
        """Returns why the iterations ended."""
        progress, method = self.progress, setup.method
        if self._resumed is not None and progress.iteration:
            method.restore(within("method", self._resumed.arrays), self._resumed.read_rows)
        self._resumed = None
        while progress.iteration < len(span):
            report = method.step(progress.iteration)
            met = run.met(setup, report, progress.iteration)
            progress.iteration += 1
            self._note(run.plan, method, report, span.start + progress.iteration)
            if stop := self._world.broadcast("tolerance" if met else report.stop):
                return stop
            if progress.iteration < len(span):
                self._pause(method)
        return "iteration limit"

    def _end(self, run: BatchRun) -> None:
        plan, progress, batch = run.plan, self.progress, run.plan.batch
        trials, history = progress.trials, progress.history
        attempt, reason = self._world.broadcast(choose(plan, trials, run.judge))
        trial = trials[attempt]
        if reason:  # the history is the path to the result, and the log has the rest
            self._observer.log(f"  {reason}")
            cost = {name: history[-1][name] for name in ("solves", "seconds")}
            fork = len(history) - sum(t.rows for name, t in trials.items() if name != "reduced")
            lost = (
                slice(fork, None)
                if attempt == "reduced"
                else slice(fork - trials["reduced"].rows, fork)
            )
            del history[lost]
            history[-1] |= cost
        progress.batches.append(
            {
                "stage": batch.stage + 1,
                "batch": plan.number + 1,
                "method": _name(plan, "extended" if attempt == "polish" else attempt),
                "frequencies": str(batch),
                "iterations": trial.iterations,
                "stop": trial.stop,
                "retried": attempt == "retry",
                "contested": bool(reason) and attempt != "reduced",
                "start_misfit": trial.start_misfit,
                "misfit": trial.misfit,
                "noise": trial.noise,
            }
            | self._errors(trial.medium)
        )
        for name in ("velocity", "alpha"):
            if (model := getattr(trial.medium, name)) is not None:
                progress.kept[f"snapshots/{name}/{plan.number}"] = model.astype(np.float32)
        if isinstance(self._problem.wavelet, str | Shape) and not batch.damping:
            estimates = zip(batch.frequencies, trial.wavelet, strict=True)
            progress.kept |= {f"wavelets/{f!r}": w for f, w in estimates}
        progress.medium, progress.batch = trial.medium, plan.number + 1
        progress.trials, progress.mesh = {}, None

    def _errors(self, medium: Medium) -> Row:
        true, errors = self._problem.earth.true, {}
        if true is not None:
            errors["model_error"] = model_error(medium.velocity, true.velocity)
            if true.alpha is not None and medium.alpha is not None:
                errors["alpha_error"] = model_error(medium.alpha, true.alpha)
        return errors

    def _note(self, plan: BatchPlan, method: Method, report: Report, iteration: int) -> None:
        progress = self.progress
        solves = int(self._world.sum(np.array([clock.counts["solves"] - self._solves_before]))[0])
        row: Row = {
            "stage": plan.batch.stage + 1,
            "batch": progress.batch + 1,
            "iteration": iteration,
            "frequency": max(plan.batch.frequencies),
            "data_residual": report.data_residual,
            "wave_residual": report.wave_residual,
            **(self._errors(method.result(exact=False)) if self._world.rank == 0 else {}),
            "solves": self._earlier[1] + solves,
            "seconds": self._earlier[0] + self._stopper.elapsed(),
        }
        progress.history.append(row)
        done = (
            sum(self._work[: progress.batch])
            + self._work[progress.batch] * iteration / plan.stage.iterations
        )
        self._done = max(self._done, done / sum(self._work))  # a second try starts at 0 again
        self._observer.iteration(row, self._done)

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
                record = self.progress.record() | self._constants[0]
                arrays = self.progress.arrays() | nested("method", state) | self._constants[1]
                write_checkpoint(
                    self._world, self._folder, record, arrays, rows, self._problem.resolved
                )
                if self._world.rank == 0:
                    write_history(self._folder / "history.csv", self.progress.history)
            self._saved = self._checked = time.monotonic()
            self._saving = self._saved - now
        if reason:
            raise Stopped(reason)
