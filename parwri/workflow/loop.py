"""The one loop that runs an inversion, or resumes it."""

from dataclasses import replace
from functools import partial

import numpy as np

from parwri.arrays import within
from parwri.earth.medium import Medium
from parwri.errors import DISTRUST, Diverged
from parwri.estimation.estimate import BatchData, estimate_physics
from parwri.estimation.parameters import apply_estimates, carry_over
from parwri.inputs.earth import Earth
from parwri.inputs.stages import coarse_result, stage_limits, with_parameters
from parwri.io.native.checkpoint import Checkpoint
from parwri.modelling.bands import Bands
from parwri.planning.cluster import Cluster
from parwri.planning.plan import BatchPlan
from parwri.result import Callback
from parwri.timing import clock
from parwri.workflow import irwri_settings
from parwri.workflow.batch import BatchRun, Earlier, Setup
from parwri.workflow.checkpoints import Progress, Saver
from parwri.workflow.ending.diagnostics import with_rivals
from parwri.workflow.log import Fallbacks, Observer, RunLog
from parwri.workflow.preparation import PreparedData
from parwri.workflow.strategies import Comparison, MethodRun, Outcome, RunResult
from parwri.workflow.validation import Validation


class Inversion:
    """All ranks run this alike."""

    def __init__(
        self,
        data: PreparedData,
        cluster: Cluster,
        observer: Observer,
        saver: Saver,
        checkpoint: Checkpoint | None,
        fallbacks: Fallbacks,
        callback: Callback | None = None,
    ) -> None:
        self._data, self._cluster, self._callback = data, cluster, callback
        self._schedule, self._spectra = data.planner.schedule, data.fitted
        self._saver, self._resumed, self._world = saver, checkpoint, cluster.world
        earth = apply_estimates(data.planner.earth, data.measurement.setting)
        self._plans = plans = replace(data.planner, earth=earth).batches()
        self._planned_for = data.measurement.setting, earth.slowest
        start = earth.start
        self.progress = Progress(start, start, data.measurement)
        if checkpoint is not None:
            self.progress = Progress.restored(checkpoint, start, data.measurement)
            done = len(self.progress.history)
            observer.log(f"resuming from {checkpoint.path.name}, after {done} iterations")
        with self._world.agreeing():
            work = [p.stage.iterations * cluster.planner.seconds(p.workloads[0]) for p in plans]
        elapsed = saver.stopper.elapsed
        self._log = RunLog(self._world, self.progress, observer, earth, work, elapsed, fallbacks)

    def run(self) -> None:
        progress, count = self.progress, len(self._schedule)
        while progress.batch < count:
            if progress.batch > 0 and progress.mesh is None and not progress.attempt:
                self._measure()
            run = self._begin()
            plan = run.plan.lower or run.plan
            validation = Validation(run.bands, plan.validation, run.limits, self._data.picks)
            make, log = partial(self._trial, run), self._log.log
            fits = self._cluster.planner.fits(plan.workloads[-1])
            comparison = Comparison(run.plan, progress.strategies, make, validation, log, fits)
            self._end(run, comparison.run())
            self._saver.pause(progress, None, finished=progress.batch == count)
        earth, highest = self._data.planner.earth, self._schedule.highest
        for text in coarse_result(earth, progress.medium.velocity, highest):
            self._log.warn(f"{text}. {DISTRUST}")

    def _measure(self) -> None:
        """Estimate the physics again, in the model that the last batch has left."""
        data, progress, schedule = self._data, self.progress, self._schedule
        misfits, number, before = data.planner.misfits, progress.batch, progress.measurement
        misfits = replace(misfits, usual=progress.strategies.misfit or misfits.usual)
        if (
            not data.dataset.estimates_physics
            or misfits.first(schedule.stage_of(number)) == "phase"
        ):
            return  # Estimation needs amplitudes that are trusted.
        earth = data.planner.earth.following(progress.medium)
        batch = BatchData(schedule, number, self._cluster, self._spectra, earth, progress.medium)
        progress.measurement = after = estimate_physics(batch, data.stated, before, self._log.log)
        if after.setting != before.setting:
            old, new = (apply_estimates(earth, each.setting) for each in (before, after))
            own_alpha = schedule.alpha_inverted_before(number)
            progress.medium = carry_over(progress.medium, old, new, own_alpha)

    def _plan(self, earth: Earth) -> BatchPlan:
        """The current batch's. It is made anew only for another setting or slowest velocity."""
        progress = self.progress
        plan = self._plans[progress.batch]
        if (progress.measurement.setting, earth.slowest) != self._planned_for:
            plan = replace(self._data.planner, earth=earth).batch(progress.batch)
        if progress.mesh is not None:  # added stages must not change a batch that has begun
            plan = plan.on(progress.mesh)
        progress.mesh = plan.meshes
        if plan.stage.runs == "auto" and progress.irwri_alone:
            plan = replace(plan, stage=plan.stage.model_copy(update={"method": "irwri"}))
        return plan

    def _begin(self) -> BatchRun:
        data, progress = self._data, self.progress
        earth = data.planner.earth.following(progress.medium)
        earth = apply_estimates(earth, progress.measurement.setting)
        plan = self._plan(earth)
        if not progress.batches or progress.batches[-1]["stage"] != plan.batch.stage + 1:
            progress.opening = progress.medium
        limits = stage_limits(plan.stage, earth, progress.opening)
        start, limits = with_parameters(
            plan.stage, earth, self._spectra.survey, progress.medium, limits
        )
        start = limits.clip(start)
        if limits.sets is not None:
            with self._world.agreeing():
                start = start.having(m=limits.project_m(start.m, None))
        bands = Bands(self._cluster, earth, self._spectra, data.dataset.signature, start)
        bands.misfit, bands.offset_weight = plan.misfit, plan.stage.offset_weight
        bands.equalized = plan.stage.early
        baseline = self._earlier(plan, bands)
        guarded = self._saver.options.guard
        return BatchRun(plan, bands, limits, data.stated_noise, guarded, data.picks, baseline)

    def _earlier(self, plan: BatchPlan, bands: Bands) -> Earlier | None:
        if (old := self._data.baseline) is None:
            return None
        start = bands.earth.start
        planner = replace(self._data.planner, earth=bands.earth, survey=old.spectra.survey)
        bands = replace(bands, spectra=old.spectra, signature=old.signature, start=start)
        drift = self.progress.outputs.get("lapse/drift", 0 * start.m)
        return Earlier(planner.band(plan.reduced, plan.mesh), bands, drift)

    def _trial(self, run: BatchRun, attempt: MethodRun, medium: Medium) -> RunResult:
        """Run an attempt from this `medium`, or return its saved result."""
        progress = self.progress
        if attempt.name not in progress.trials:
            if progress.attempt != attempt.name:
                progress.forget_attempt()
            progress.attempt = attempt.name
            done = progress.trials[attempt.after.name].iterations if attempt.after else 0
            own = run.going_on(medium, attempt)
            with clock.task("set-up"):
                span = range(done, done + attempt.iterations(run.plan.stage.iterations))
                progress.trials[attempt.name] = self._attempt(own, attempt, span)
            progress.end_attempt()
        return progress.trials[attempt.name]

    def _attempt(self, run: BatchRun, attempt: MethodRun, span: range) -> RunResult:
        progress, start = self.progress, run.bands.start
        guarded = attempt.extended and (run.guard or run.plan.stage.runs == "auto")
        with run.set_up(attempt, len(span)) as setup:
            self._log.began(run.plan, attempt, setup)
            result, fit, fault = start, setup.band.start_fit, None
            try:
                stop = self._iterate(run, setup, span)
                result = setup.method.result(exact=True)
                if attempt.extended and run.plan.stage.runs == "auto":
                    setup.method.release()  # judging needs the room
                with clock.task("judging"):
                    fit = setup.band.fit(result)
            except Diverged as error:
                if not guarded:
                    raise
                stop, fault = "diverged", str(error)
            misfits = setup.band.start_fit.overall, fit.overall
            if guarded and not fault:
                fault = self._world.broadcast(
                    irwri_settings.failure(start, result, misfits, run.limits)
                )
            if fault:
                result, fit, stop = start, setup.band.start_fit, f"dropped: {fault}"
            else:
                others = {k: x for k, x in progress.outputs.items() if not k.startswith("complex/")}
                progress.outputs = others | setup.method.extras()
        self._log.ended(attempt, stop, fault, misfits)
        noise = float(np.sqrt(np.mean(np.square([*setup.method.noise.values()] or 0.0))))
        if not run.plan.batch.damping and attempt.misfit != "phase":
            progress.outputs |= {f"noise/{f!r}": np.array(x) for f, x in setup.method.noise.items()}
        return RunResult(
            result,
            fit.wavelet,
            stop,
            fault,
            iterations=span.start + progress.iteration,
            rows=progress.iteration,
            start_misfit=misfits[0],
            misfit=fit.overall,
            noise=noise,
            left_out_gain=setup.method.left_out_gain,
            skipped=setup.band.starts_skipped(),
        )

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
            self._log.stepped(run.plan, method, report, span.start + progress.iteration)
            if self._callback is not None:
                row = self._world.broadcast(dict(progress.history[-1]))
                self._callback(row, method.result(exact=False).velocity)
            if stop := self._world.broadcast("tolerance" if met else report.stop):
                return stop
            if progress.iteration < len(span):
                self._keep_corrected(run, setup)
                self._saver.pause(progress, method)
        return "iteration limit"

    def _keep_corrected(self, run: BatchRun, setup: Setup) -> None:
        with clock.task("steps"):
            if (medium := run.outdated(setup, self.progress.iteration)) is not None:
                self._log.log("  the point sources are summed anew")
                run.renew(setup, medium)
                setup.method.data_changed()
                self.progress.corrected = medium

    def _end(self, run: BatchRun, outcome: Outcome) -> None:
        plan, progress, batch = run.plan, self.progress, run.plan.batch
        progress.forget_attempt()
        trial = progress.trials[outcome.best.name]
        medium = trial.medium
        self._log.batch_ended(plan, outcome.best)
        for name, parameter in run.bands.earth.physics.parameters.items():
            if name in medium.parameters:
                snapshot = parameter.stored(medium[name]).astype(np.float32)
                progress.outputs[f"snapshots/{parameter.dataset}/{plan.number}"] = snapshot
        if self._data.dataset.signature.estimated and not batch.damping:
            estimates = zip(batch.frequencies, trial.wavelet, strict=True)
            progress.outputs |= {f"wavelets/{f!r}": w for f, w in estimates}
        progress.outputs = with_rivals(progress.outputs, medium, outcome.rivals)
        progress.medium, progress.batch = medium, plan.number + 1
        progress.trials, progress.mesh, progress.strategies = {}, None, outcome.state
        progress.irwri_alone = False
        self._cluster.cache.end_batch()
