"""The one loop that runs an inversion, or resumes it."""

from dataclasses import replace
from functools import partial

import numpy as np

from parwri.arrays import within
from parwri.errors import Diverged
from parwri.inputs.checks import coarse_result
from parwri.inputs.problem import Problem
from parwri.inputs.schedule import needed
from parwri.inputs.setting import carried, settled
from parwri.inputs.stage_limits import stage_limits
from parwri.inversion.batches import guard
from parwri.inversion.batches.band import Bands
from parwri.inversion.batches.contest import Contest, Outcome
from parwri.inversion.batches.judge import Judge
from parwri.inversion.batches.setup import BatchRun, Earlier, Setup
from parwri.inversion.batches.trials import Attempt, Trial
from parwri.inversion.data.preparation import PreparedData
from parwri.inversion.ending.doubt import with_rivals
from parwri.inversion.fallbacks import Fallbacks
from parwri.inversion.ledger import Ledger, Observer
from parwri.inversion.restart.progress import Progress
from parwri.inversion.restart.saving import Saver
from parwri.inversion.setting.measuring import measure_setting
from parwri.io.native.checkpoint import Checkpoint
from parwri.methods.irwri.method import IRWRI
from parwri.planning.cluster import Cluster
from parwri.planning.plan import BatchPlan, plan_alike, plan_batch, plan_batches
from parwri.planning.tries import Allowance
from parwri.result import Callback
from parwri.timing import clock

_IRWRI = ("extended", "retry")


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
        self._problem, self._cluster, self._spectra = data.problem, cluster, data.fitted
        self._noise, self._baseline, self._callback = data.stated_noise, data.baseline, callback
        self._saver, self._resumed, self._world = saver, checkpoint, cluster.world
        problem = settled(data.problem, data.measurement.setting)
        plans = plan_batches(problem, data.fitted.survey)
        self._allowance = Allowance(plans)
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
            fallbacks,
        )

    def run(self) -> None:
        progress, count = self.progress, len(self._problem.schedule)
        while progress.batch < count:
            if progress.batch > 0 and progress.mesh is None and not progress.attempt:
                self._measure()
            run = self._begin()
            judge = Judge(run.bands, run.plan.judged, run.limits, self._problem.picks)
            make, log = partial(self._trial, run), self._ledger.log
            cramped = not self._cluster.planner.fits(run.plan.workloads[-1])
            contest = Contest(
                run.plan, self._allowance, progress.standing, make, judge, log, cramped
            )
            self._end(run, contest.run())
            self._saver.pause(progress, None, finished=progress.batch == count)
        highest = max(needed(self._problem.schedule))[0]
        for text in coarse_result(self._problem.earth, progress.medium.velocity, highest):
            self._ledger.warn(text)

    def _followed(self) -> Problem:
        """With meshes and stencils that suit the current model."""
        return replace(self._problem, earth=self._problem.earth.following(self.progress.medium))

    def _measure(self) -> None:
        """The setting anew, in the model that the last batch has left."""
        problem, progress, before = self._followed(), self.progress, self.progress.measurement
        problem = replace(problem, misfit=progress.standing.misfit or problem.misfit)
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
        problem = settled(self._followed(), progress.measurement.setting)
        plan = plan_batch(problem, progress.batch, self._spectra.survey)
        if not progress.batches or progress.batches[-1]["stage"] != plan.batch.stage + 1:
            progress.opening = progress.medium
        if progress.mesh is not None:  # added stages must not change a batch that has begun
            plan = plan.on(progress.mesh)
        progress.mesh = plan.meshes
        if plan.stage.runs == "auto" and next(iter(progress.trials), progress.attempt) in _IRWRI:
            # The default of format 1 began with IR-WRI.
            plan = replace(plan, stage=plan.stage.model_copy(update={"method": "irwri"}))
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
            plan.stage.early,
        )
        baseline = self._earlier(problem, plan, bands)
        guarded = problem.job.run.guard
        return BatchRun(plan, bands, limits, self._noise, guarded, problem.picks, baseline)

    def _earlier(self, problem: Problem, plan: BatchPlan, bands: Bands) -> Earlier | None:
        if self._baseline is None:
            return None
        start, spectra = problem.earth.start, self._baseline.spectra
        bands = bands.starting(start, bands.misfit)
        return Earlier(
            plan_alike(problem, plan.reduced, spectra.survey),
            replace(bands, spectra=spectra, signature=self._baseline.signature),
            self.progress.kept.get("lapse/drift", 0 * start.m),
        )

    def _forget_unfinished(self) -> None:
        """An interrupted attempt that the resumed job does not make."""
        progress = self.progress
        del progress.history[len(progress.history) - progress.iteration :]
        progress.attempt, progress.iteration, progress.corrected = None, 0, None

    def _trial(self, run: BatchRun, attempt: Attempt) -> Trial:
        """It is made once."""
        progress = self.progress
        if attempt.name not in progress.trials:
            if progress.attempt != attempt.name:
                self._forget_unfinished()
            progress.attempt, done, medium = attempt.name, 0, run.bands.start
            if attempt.after is not None:
                before = progress.trials[attempt.after.name]
                done, medium = before.iterations, before.medium
            own = run.going_on(medium, attempt, self._allowance.plans[0])
            with clock.task("set-up"):
                span = range(done, done + attempt.iterations(run.plan.stage.iterations))
                progress.trials[attempt.name] = self._attempt(own, attempt, span)
            progress.attempt, progress.iteration, progress.corrected = None, 0, None
        return progress.trials[attempt.name]

    def _attempt(self, run: BatchRun, attempt: Attempt, span: range) -> Trial:
        progress, start = self.progress, run.bands.start
        extended = attempt.method != "reduced"
        guarded = extended and (run.guard or run.plan.stage.runs == "auto")
        with run.set_up(attempt, len(span)) as setup:
            self._ledger.began(run.plan, attempt, setup)
            result, fit, fault = start, setup.band.start_fit, None
            try:
                stop = self._iterate(run, setup, span)
                result = setup.method.result(exact=True)
                if isinstance(setup.method, IRWRI) and run.plan.stage.runs == "auto":
                    setup.method.release()  # judging needs the room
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
        noise = float(np.sqrt(np.mean(np.square([*setup.noise.values()] or 0.0))))
        if not run.plan.batch.damping and attempt.misfit != "phase":
            progress.kept |= {f"noise/{f!r}": np.array(x) for f, x in setup.noise.items()}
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
                self._ledger.log("  the point sources are summed anew")
                run.renew(setup, medium)
                setup.method.data_changed()
                self.progress.corrected = medium

    def _end(self, run: BatchRun, outcome: Outcome) -> None:
        plan, progress, batch = run.plan, self.progress, run.plan.batch
        self._forget_unfinished()
        trial = progress.trials[outcome.best.name]
        medium = run.bands.start if outcome.standing.refused else trial.medium
        self._ledger.kept(plan, outcome, medium)
        for name in ("velocity", "alpha"):
            if (model := getattr(medium, name)) is not None:
                progress.kept[f"snapshots/{name}/{plan.number}"] = model.astype(np.float32)
        if self._problem.signature.estimated and not batch.damping:
            estimates = zip(batch.frequencies, trial.wavelet, strict=True)
            progress.kept |= {f"wavelets/{f!r}": w for f, w in estimates}
        progress.kept = with_rivals(progress.kept, medium, outcome.rivals)
        progress.medium, progress.batch = medium, plan.number + 1
        progress.trials, progress.mesh, progress.standing = {}, None, outcome.standing
