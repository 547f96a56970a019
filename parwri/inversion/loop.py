"""The one loop that runs an inversion, or resumes it."""

from dataclasses import replace

import numpy as np

from parwri.arrays import within
from parwri.errors import Diverged
from parwri.inputs.setting import carried, settled
from parwri.inputs.stage_limits import stage_limits
from parwri.inversion.batches import guard
from parwri.inversion.batches.band import Bands
from parwri.inversion.batches.setup import BatchRun, Setup
from parwri.inversion.batches.trials import Attempt, Trial, choose, iterations_of, next_attempt
from parwri.inversion.data.preparation import PreparedData
from parwri.inversion.ledger import Ledger, Observer
from parwri.inversion.restart.progress import Progress
from parwri.inversion.restart.saving import Saver
from parwri.inversion.setting.measuring import measure_setting
from parwri.io.native.checkpoint import Checkpoint
from parwri.methods.irwri.method import IRWRI
from parwri.planning.cluster import Cluster
from parwri.planning.plan import plan_batch, plan_batches
from parwri.timing import clock


class Inversion:
    """All ranks run this alike."""

    def __init__(
        self,
        data: PreparedData,
        cluster: Cluster,
        observer: Observer,
        saver: Saver,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._problem, self._cluster, self._spectra = data.problem, cluster, data.fitted
        self._noise = data.stated_noise
        self._saver, self._resumed, self._world = saver, checkpoint, cluster.world
        problem = settled(data.problem, data.measurement.setting)
        plans = plan_batches(problem, data.fitted.survey)
        start, true = problem.earth.start, problem.earth.true
        self.progress = Progress(start, start, data.measurement)
        if checkpoint is not None:
            methods = [plan.stage.runs for plan in plans]
            self.progress = Progress.restored(checkpoint, start, data.measurement, methods)
            done = len(self.progress.history)
            observer.log(f"resuming from {checkpoint.path.name}, after {done} iterations")
        with self._world.agreeing():
            work = [p.stage.iterations * cluster.planner.seconds(p.workloads[0]) for p in plans]
        self._ledger = Ledger(
            self._world,
            self.progress,
            observer,
            true,
            problem.earth.air,
            work,
            saver.stopper.elapsed,
        )

    def run(self) -> None:
        progress, count = self.progress, len(self._problem.schedule)
        while progress.batch < count:
            if progress.batch > 0 and progress.mesh is None and not progress.attempt:
                self._measure()
            run = self._begin()
            doubtful = not progress.batches or progress.batches[-1]["method"] == "irwri"
            while attempt := progress.attempt or next_attempt(run.plan, progress.trials, doubtful):
                progress.attempt = attempt
                with clock.task("set-up"):
                    progress.trials[attempt] = self._attempt(run, attempt)
                progress.attempt, progress.iteration, progress.corrected = None, 0, None
            self._end(run)
            self._saver.pause(progress, None, finished=progress.batch == count)

    def _measure(self) -> None:
        """The setting anew, in the model that the last batch has left."""
        problem, progress, before = self._problem, self.progress, self.progress.measurement
        progress.measurement = after = measure_setting(
            problem,
            self._cluster,
            self._spectra,
            progress.batch,
            progress.medium,
            before,
            self._ledger.log,
        )
        if after.setting != before.setting:
            old, new = (settled(problem, each.setting) for each in (before, after))
            own_alpha = problem.alpha_inverted_before(progress.batch)
            progress.medium = carried(progress.medium, old, new, own_alpha)

    def _begin(self) -> BatchRun:
        progress = self.progress
        problem = settled(self._problem, progress.measurement.setting)
        plan = plan_batch(problem, progress.batch, self._spectra.survey)
        if not progress.batches or progress.batches[-1]["stage"] != plan.batch.stage + 1:
            progress.opening = progress.medium
        if progress.mesh is not None:  # added stages must not change a batch that has begun
            plan = plan.on(progress.mesh)
        progress.mesh = plan.meshes
        limits = stage_limits(plan.stage, problem.earth, progress.opening)
        start = limits.clip(progress.medium)
        if limits.sets is not None:
            with self._world.agreeing():
                start = replace(start, m=limits.project_m(start.m, None))
        bands = Bands(
            self._cluster,
            problem.earth,
            self._spectra,
            problem.signature,
            plan.full,
            start,
            plan.misfit,
            plan.stage.offset_weight,
        )
        return BatchRun(plan, bands, limits, self._noise, problem.job.run.guard)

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
            self._ledger.began(run.plan, attempt, setup)
            result, fit, fault = start, setup.band.start_fit, None
            try:
                stop = self._iterate(run, setup, span)
                result = setup.method.result(exact=True)
                if isinstance(setup.method, IRWRI) and run.plan.stage.runs == "auto":
                    setup.method.release()  # judging needs the room
                    result = run.tamed(result)
                with clock.task("judging"):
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
        self._ledger.ended(attempt, stop, fault, misfits)
        noise = float(np.sqrt(np.mean(np.square(setup.noise))))
        counts = span.start + progress.iteration, progress.iteration
        return Trial(result, fit.wavelet, stop, fault, *counts, misfits[0], fit.overall, noise)

    def _iterate(self, run: BatchRun, setup: Setup, span: range) -> str:
        """Returns why the iterations ended."""
        progress, method = self.progress, setup.method
        if self._resumed is not None and progress.iteration:
            if progress.corrected is not None:
                run.renew(setup, progress.corrected)
            method.restore(within("method", self._resumed.arrays), self._resumed.read_rows)
        self._resumed = None
        while progress.iteration < len(span):
            with clock.task("steps"):
                report = method.step(progress.iteration)
            with clock.task("judging"):
                met = run.met(setup, report, progress.iteration)
            progress.iteration += 1
            self._ledger.stepped(run.plan, method, report, span.start + progress.iteration)
            if stop := self._world.broadcast("tolerance" if met else report.stop):
                return stop
            if progress.iteration < len(span):
                self._keep_corrected(run, setup)
                self._saver.pause(progress, method)
        return "iteration limit"

    def _keep_corrected(self, run: BatchRun, setup: Setup) -> None:
        with clock.task("steps"):
            if (medium := run.outdated(setup, self.progress.iteration)) is not None:
                self._ledger.log("  the point sources are summed anew")
                run.renew(setup, medium)
                setup.method.data_changed()
                self.progress.corrected = medium

    def _end(self, run: BatchRun) -> None:
        plan, progress, batch = run.plan, self.progress, run.plan.batch
        attempt, reason = self._world.broadcast(choose(plan, progress.trials, run.judge))
        self._ledger.kept(plan, attempt, reason)
        trial = progress.trials[attempt]
        for name in ("velocity", "alpha"):
            if (model := getattr(trial.medium, name)) is not None:
                progress.kept[f"snapshots/{name}/{plan.number}"] = model.astype(np.float32)
        if self._problem.signature.estimated and not batch.damping:
            estimates = zip(batch.frequencies, trial.wavelet, strict=True)
            progress.kept |= {f"wavelets/{f!r}": w for f, w in estimates}
        progress.medium, progress.batch = trial.medium, plan.number + 1
        progress.trials, progress.mesh = {}, None
