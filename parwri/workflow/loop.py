"""This module holds the one loop that runs an inversion, or resumes it."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parwri.arrays import within
from parwri.earth.medium import Medium
from parwri.errors import DISTRUST, Diverged, Stopped
from parwri.estimation.estimate import BatchData, estimate_physics
from parwri.estimation.parameters import apply_estimates, carry_over
from parwri.inputs.earth import Earth
from parwri.inputs.stages import coarse_result, stage_limits, with_parameters
from parwri.io.native.checkpoint import Checkpoint
from parwri.modelling.bands import BandFactory
from parwri.modelling.margin import wide_enough
from parwri.planning.cluster import Cluster
from parwri.planning.plan import BatchPlan
from parwri.result import Callback
from parwri.timing import clock
from parwri.workflow import irwri_settings
from parwri.workflow.batch import ActiveMethod, BaselineBands, BatchContext
from parwri.workflow.checkpoints import Progress, Saver, output_name
from parwri.workflow.ending.diagnostics import with_candidates
from parwri.workflow.log import Fallbacks, Observer, RunLog
from parwri.workflow.preparation import PreparedData
from parwri.workflow.side_by_side import Transcript, dealt_to, rank_counts
from parwri.workflow.strategies import BatchOutcome, Comparison, MethodRun, RunResult, Strategy
from parwri.workflow.validation import Validation


class Inversion:
    """This runs the batches in turn, alike on all ranks."""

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
        earth = apply_estimates(data.planner.earth, data.estimation.estimates)
        self._plans = plans = replace(data.planner, earth=earth).batches()
        self._planned_for = data.estimation.estimates, earth.slowest, earth.full_mesh()
        start = earth.start
        self.progress = Progress(start, start, data.estimation, margin=earth.margin)
        if checkpoint is not None:
            self.progress = Progress.restored(checkpoint, start, data.estimation)
            done = len(self.progress.history)
            observer.log(f"resuming from {checkpoint.path.name}, after {done} iterations")
        with self._world.sharing_errors():
            work = [p.stage.iterations * cluster.planner.seconds(p.workloads[0]) for p in plans]
        elapsed = saver.stopper.elapsed
        self._log = RunLog(self._world, self.progress, observer, earth, work, elapsed, fallbacks)

    def run(self) -> None:
        progress, count = self.progress, len(self._schedule)
        while progress.batch < count:
            if progress.mesh is None and not progress.running:
                self._widen_windows()
                if progress.batch > 0:
                    self._estimate()
            context = self._begin()
            plan = context.plan.lower or context.plan
            validation = Validation(context.bands, plan.validation, context.limits, context.picks)
            make, log = partial(self._result_of, context), self._log.log
            fits = self._cluster.planner.fits(plan.workloads[-1])
            ahead = partial(self._side_by_side, context)
            comparison = Comparison(
                context.plan, progress.strategies, make, validation, log, fits, ahead
            )
            self._end(context, comparison.run())
            self._saver.pause(progress, None, finished=progress.batch == count)
        earth, highest = self._data.planner.earth, self._schedule.highest
        for text in coarse_result(earth, progress.medium.velocity, highest):
            self._log.warn(f"{text}. {DISTRUST}")

    def _widen_windows(self) -> None:
        """Measure what the windows leave out in the present model, and widen them if need be."""
        progress, earth = self.progress, self._data.planner.earth
        batch = self._schedule[progress.batch]
        progress.margin = max(progress.margin, earth.margin)  # An added stage may be less damped.
        if np.isinf(progress.margin):
            return
        earth = apply_estimates(progress.earth(earth), progress.estimation.estimates)
        spectra = self._spectra.select([self._spectra.row(min(batch.frequencies), batch.damping)])
        with clock.task("set-up"):
            found = wide_enough(self._cluster, earth, spectra, progress.medium, self._log.log)
        progress.margin = found

    def _estimate(self) -> None:
        """Estimate the physics again, in the model that the last batch has left."""
        data, progress, schedule = self._data, self.progress, self._schedule
        misfits, number, before = data.planner.misfits, progress.batch, progress.estimation
        misfits = replace(misfits, usual=progress.strategies.misfit or misfits.usual)
        trusted = misfits.first(schedule.stage_of(number)) != "phase"
        if not (data.dataset.estimates_physics and trusted):
            return  # Estimation needs amplitudes that are trusted.
        earth = progress.earth(data.planner.earth)
        batch = BatchData(schedule, number, self._cluster, self._spectra, earth, progress.medium)
        progress.estimation = after = estimate_physics(batch, data.stated, before, self._log.log)
        if after.estimates != before.estimates:
            old, new = (apply_estimates(earth, each.estimates) for each in (before, after))
            own_alpha = schedule.alpha_inverted_before(number)
            progress.medium = carry_over(progress.medium, old, new, own_alpha)

    def _plan(self, earth: Earth) -> BatchPlan:
        """Return the current batch's plan. It follows the estimates, speeds and margin."""
        progress = self.progress
        plan = self._plans[progress.batch]
        if (progress.estimation.estimates, earth.slowest, earth.full_mesh()) != self._planned_for:
            plan = replace(self._data.planner, earth=earth).batch(progress.batch)
        if progress.mesh is not None:  # added stages must not change a batch that has begun
            plan = plan.on(progress.mesh)
        progress.mesh = plan.meshes
        if plan.stage.runs == "auto" and progress.irwri_alone:
            plan = replace(plan, stage=plan.stage.model_copy(update={"method": "irwri"}))
        return plan

    def _begin(self) -> BatchContext:
        data, progress = self._data, self.progress
        earth = progress.earth(data.planner.earth)
        earth = apply_estimates(earth, progress.estimation.estimates)
        plan = self._plan(earth)
        if not progress.batches or progress.batches[-1]["stage"] != plan.batch.stage + 1:
            progress.opening = progress.medium
        limits = stage_limits(plan.stage, earth, progress.opening)
        survey = self._spectra.survey
        start, limits = with_parameters(
            plan.stage, earth, survey, progress.medium, limits, self._warn_once
        )
        start = limits.clip(start)
        if limits.sets is not None:
            with self._world.sharing_errors():
                start = start.having(m=limits.project_m(start.m, None))
        # One copy of a large model is enough.
        start = (
            progress.medium if start.equals(progress.medium) else start.mapped(self._world.shared)
        )
        bands = BandFactory(self._cluster, earth, self._spectra, data.dataset.signature, start)
        bands.misfit, bands.offset_weight = plan.misfit, plan.stage.offset_weight
        bands.equalized, bands.offsets = plan.stage.equalized, plan.stage.offsets
        baseline = self._baseline_bands(plan, bands)
        guarded = self._saver.options.guard
        return BatchContext(plan, bands, limits, data.stated_noise, guarded, data.picks, baseline)

    def _warn_once(self, text: str) -> None:
        if text not in self.progress.warnings:  # A resumed batch begins again.
            self._log.warn(text)

    def _baseline_bands(self, plan: BatchPlan, bands: BandFactory) -> BaselineBands | None:
        if (old := self._data.baseline) is None:
            return None
        start = bands.earth.start
        planner = replace(self._data.planner, earth=bands.earth, survey=old.spectra.survey)
        bands = replace(bands, spectra=old.spectra, signature=old.signature, start=start)
        drift = self.progress.outputs.get("lapse/drift", 0 * start.m)
        return BaselineBands(planner.band(plan.reduced, plan.mesh), bands, drift)

    def _result_of(self, context: BatchContext, run: MethodRun, medium: Medium) -> RunResult:
        """Make a `run` from this `medium`, or return its saved result."""
        progress = self.progress
        if run.name not in progress.results:
            if progress.running != run.name:
                progress.forget_run()
            progress.running = run.name
            done = progress.results[run.after.name].iterations if run.after else 0
            own = context.going_on(medium, run)
            with clock.task("set-up"):
                span = range(done, done + run.iterations(context.plan.stage.iterations))
                progress.results[run.name] = self._run_method(own, run, span)
            progress.end_run()
        return progress.results[run.name]

    def _side_by_side(self, context: BatchContext, strategies: list[Strategy]) -> None:
        """Make the runs of several `strategies` at once, if that pays, and save their results."""
        progress, options = self.progress, self._saver.options
        runs = [strategy.runs for strategy in strategies]
        begun = progress.running or any(first.name in progress.results for first, *_ in runs)
        # A callback wants each model as it comes, and projections go on from the last run's state.
        if begun or self._callback is not None or context.limits.sets is not None:
            return
        longest = min(options.checkpoint_interval, (options.wall_time or np.inf) / 10)
        sizes = rank_counts(self._cluster.planner, context.plan, runs, longest)
        if sizes is None:
            return
        self._log.log(f"  strategies run side by side, on {', '.join(map(str, sizes))} ranks")
        context.covariances.clear()
        mine = None
        with self._cluster.divided(sizes) as (number, cluster):
            spectra = dealt_to(cluster.world, self._spectra)
            bands = replace(context.bands, cluster=cluster, spectra=spectra)
            found = self._apart(replace(context, bands=bands, covariances={}), strategies[number])
            mine = found if cluster.world.rank == 0 else None
        for transcript in filter(None, self._world.gather(mine)):
            if transcript.stopped:
                break
            self._log.replay(context.plan, transcript.events)
            progress.results |= transcript.results
            progress.outputs |= transcript.outputs
        self._saver.pause(progress, None)

    def _apart(self, context: BatchContext, strategy: Strategy) -> Transcript:
        """Run a `strategy` on the ranks of the `context`, which leave this one's state alone."""
        before, transcript, part = self.progress, Transcript(), copy.copy(self)
        part._cluster, part._world = context.bands.cluster, context.bands.cluster.world
        copies: dict[str, Any] = {"results": dict(before.results), "outputs": dict(before.outputs)}
        part.progress = progress = replace(before, history=[], warnings=[], **copies)
        part._saver = replace(self._saver, world=part._world, folder=None)
        part._log = self._log.apart(part._world, progress, transcript)
        try:
            strategy.last(partial(part._result_of, context))
        except Stopped:
            return Transcript(stopped=True)
        transcript.results = {k: x for k, x in progress.results.items() if k not in before.results}
        outputs = progress.outputs.items()
        transcript.outputs = {k: x for k, x in outputs if x is not before.outputs.get(k)}
        return transcript

    def _run_method(self, context: BatchContext, run: MethodRun, span: range) -> RunResult:
        progress, start = self.progress, context.bands.start
        guarded = run.extended and (context.guard or context.plan.stage.runs == "auto")
        with context.set_up(run, len(span)) as active:
            self._log.began(context.plan, run, active)
            result, fit, fault = start, active.band.start_fit, None
            try:
                stop = self._iterate(context, active, span)
                result = active.method.result(exact=True)
                if run.extended and context.plan.stage.runs == "auto":
                    active.method.release()  # validation needs the room
                with clock.task("validation"):
                    fit = active.band.fit(result)
            except Diverged as error:
                if not guarded:
                    raise
                stop, fault = "diverged", str(error)
            misfits = active.band.start_fit.overall, fit.overall
            if guarded and not fault:
                fault = irwri_settings.failure(start, result, misfits, context.limits)
                fault = self._world.broadcast(fault)
            if fault:
                result, fit, stop = start, active.band.start_fit, f"dropped: {fault}"
            else:
                others = {k: x for k, x in progress.outputs.items() if not k.startswith("complex/")}
                progress.outputs = others | active.method.extras()
        self._log.ended(run, stop, fault, misfits)
        noise = float(np.sqrt(np.mean(np.square([*active.method.noise.values()] or 0.0))))
        if run.misfit != "phase":
            damping, levels = context.plan.batch.damping, active.method.noise.items()
            progress.outputs |= {output_name("noise", f, damping): np.array(x) for f, x in levels}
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
            left_out_gain=active.method.left_out_gain,
            skipped=active.band.starts_skipped(),
        )

    def _iterate(self, context: BatchContext, active: ActiveMethod, span: range) -> str:
        """Step through a `span` of iterations, and return why they ended."""
        progress, method = self.progress, active.method
        if self._resumed is not None and progress.iteration:
            if progress.corrected is not None:
                context.renew(active, progress.corrected)
            method.restore(within("method", self._resumed.arrays), self._resumed.read_rows)
        self._resumed = None
        while progress.iteration < len(span):
            with clock.task("steps"):
                report = method.step(progress.iteration)
            with clock.task("validation"):
                met = context.met(active, report, progress.iteration)
            progress.iteration += 1
            self._log.stepped(context.plan, method, report, span.start + progress.iteration)
            if self._callback is not None:
                row = self._world.broadcast(dict(progress.history[-1]))
                self._callback(row, method.result(exact=False).velocity)
            if stop := self._world.broadcast("tolerance" if met else report.stop):
                return stop
            if progress.iteration < len(span):
                self._keep_corrected(context, active)
                self._saver.pause(progress, method)
        return "iteration limit"

    def _keep_corrected(self, context: BatchContext, active: ActiveMethod) -> None:
        with clock.task("steps"):
            if (medium := context.outdated(active, self.progress.iteration)) is not None:
                self._log.log("  the correction for point sources is renewed")
                context.renew(active, medium)
                active.method.data_changed()
                self.progress.corrected = medium

    def _end(self, context: BatchContext, outcome: BatchOutcome) -> None:
        plan, progress, batch = context.plan, self.progress, context.plan.batch
        progress.forget_run()
        result = progress.results[outcome.best.name]
        medium, shared = result.medium, self._world.shared
        self._log.batch_ended(plan, outcome.best)
        for name, parameter in context.bands.earth.physics.parameters.items():
            if name in medium.parameters:
                snapshot = parameter.stored(medium[name]).astype(np.float32)
                progress.outputs[f"snapshots/{parameter.dataset}/{plan.number}"] = shared(snapshot)
        if self._data.dataset.signature.estimated:
            estimates = zip(batch.frequencies, result.wavelet, strict=True)
            progress.outputs |= {output_name("wavelets", f, batch.damping): w for f, w in estimates}
        progress.outputs = with_candidates(progress.outputs, medium, outcome.candidates)
        if (squares := progress.outputs.get("spread/squares")) is not None:
            progress.outputs["spread/squares"] = shared(squares)
        progress.medium, progress.batch = medium, plan.number + 1
        progress.results, progress.mesh, progress.strategies = {}, None, outcome.state
        progress.irwri_alone = False
        self._cluster.cache.end_batch()
