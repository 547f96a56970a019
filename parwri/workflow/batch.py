"""This module sets up the methods that work on one batch."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parwri import tuning
from parwri.arrays import Real, rounded
from parwri.earth.medium import Limits, Medium
from parwri.errors import closing_together
from parwri.first_breaks.picks import Picks
from parwri.inputs.models.load import load
from parwri.inputs.stages import inverted
from parwri.methods.descent import Descent, HeldOutShots
from parwri.methods.early_arrivals import EarlyArrivals, KeptPicks
from parwri.methods.fwi import FWI, BregmanTV, MeasuredTV
from parwri.methods.irwri.elastic import ElasticStep
from parwri.methods.irwri.method import IRWRI
from parwri.methods.irwri.model_step import ComplexStep, ModelStep, Priors, RealStep
from parwri.methods.protocol import Method, Report
from parwri.methods.surface_waves import SurfaceWaveInversion
from parwri.methods.time_lapse import TimeLapse, Vintages
from parwri.misfits.least_squares import Misfit, Weighting
from parwri.misfits.phases import PhaseMisfit
from parwri.misfits.slices import Observed
from parwri.misfits.wavelet import compare, skipping_offset
from parwri.modelling.bands import Band, BandFactory
from parwri.physics.protocol import Parameter
from parwri.planning.plan import BandPlan, BatchPlan, OffsetLimit, opening_window, strategies_of
from parwri.priors.domain import DecomposedDomain, Domain
from parwri.priors.layered import LayeredChange
from parwri.simulation.covariance import Modes
from parwri.simulation.direct.simulation import DirectSimulation
from parwri.simulation.protocol import Simulation
from parwri.simulation.stepping.simulation import SteppedSimulation
from parwri.solvers import petsc
from parwri.workflow import irwri_settings
from parwri.workflow.irwri_settings import BatchStart
from parwri.workflow.strategies import MethodRun


class ActiveMethod(NamedTuple):
    """This `method` is ready to fit its `band`, and the `carried` band of any earlier frequency."""

    method: Method
    band: Band
    window: OffsetLimit | None = None
    carried: tuple[Band, ...] = ()


class BaselineBands(NamedTuple):
    """This holds a time-lapse batch's baseline survey, and the `drift` of `Vintages`."""

    plan: BandPlan
    bands: BandFactory
    drift: Real


@dataclass(frozen=True)
class BatchContext:
    """This holds what all runs of a batch share. All calls are collective.

    `noise` is the level that the job states, and `guard` is its key `run.guard`.
    The `covariances` are the modes of K in the batch's first medium, which all its descents use.
    A run that starts from another medium has that one's `bands`, beside the `first` ones.
    """

    plan: BatchPlan
    bands: BandFactory
    limits: Limits
    noise: float | None
    guard: bool
    picks: Picks | None = None
    baseline: BaselineBands | None = None
    covariances: dict[BandPlan, dict[int, Modes]] = field(default_factory=dict)
    first: BandFactory | None = None

    @property
    def _parameters(self) -> dict[str, Parameter]:
        return inverted(self.plan.stage, self.bands.earth.physics)

    @property
    def _domain(self) -> Domain:
        return Domain(self.bands.earth.grid.spacing, self.bands.earth.rock)

    def going_on(self, medium: Medium, run: MethodRun) -> "BatchContext":
        """Return the context of a `run` from this `medium`, which is rounded as sums are."""
        plan = self.plan.lower if run.lower and self.plan.lower else self.plan
        start = self.bands.start
        if run.after is not None:
            bits = {"alpha": 9}
            values = {name: rounded(x, bits.get(name, 13)) for name, x in medium.parameters.items()}
            start = self.limits.clip(medium.having(**values)).mapped(
                self.bands.cluster.world.shared
            )
        bands = replace(self.bands, start=start, misfit=run.misfit)
        return replace(self, plan=plan, bands=bands, first=self.bands if run.after else None)

    def _covariance(self, plan: BandPlan) -> dict[int, Modes] | None:
        """Return the place where a band's K is kept, if the batch may make several descents."""
        if self.plan.stage.sketch or not (strategies_of(self.plan) and plan.workload.modes.solves):
            return None
        known = self.covariances.setdefault(plan, {})
        if self.first is not None and not known:  # The run has been resumed, or has other ranks.
            with self.first.open(plan) as band:
                jacobian = band.simulation.linearize(self.first.start, ["m"], self.limits.free)
                for row in range(len(band.simulation.frequencies)):
                    known[row] = jacobian.covariance(row)
        return known

    def _fitted(self, band: Band) -> tuple[Simulation, Observed]:
        """Return the simulation and the data of a `band`, with any mixing of its shots."""
        sketch = self.plan.stage.sketch
        if sketch and sketch < len(self.bands.spectra.survey.sources):
            return band.sketched(sketch, seed=self.plan.number)
        return band.simulation, band.observed

    def _misfit(self, bands: list[Band]) -> Misfit:
        stage, stepped = self.plan.stage, isinstance(bands[0].simulation, SteppedSimulation)
        born = self.plan.reduced.workload.born and not stepped  # They would save no factorization.
        weighting = Weighting(stage.runs == "auto", stage.measured_tv, self.noise, stage.balance)
        fitted, names = [self._fitted(band) for band in bands], list(self._parameters)
        return Misfit(fitted, self.bands.start, names, self.limits.free, weighting, born)

    def outdated(self, active: ActiveMethod, done: int) -> Medium | None:
        """Return the model after `done` iterations, if it needs a new point-source correction.

        That is looked at ever more seldom, as the steps get shorter. Two surveys' errors cancel.
        """
        if not self.bands.earth.sums_wavenumbers or self.plan.stage.sketch or self.baseline:
            return None
        if done < tuning.FIRST_RENEWAL or done.bit_count() > 1:
            return None
        medium = active.method.result(exact=False)
        return medium if active.band.stale(medium) else None

    def renew(self, active: ActiveMethod, medium: Medium) -> None:
        for band in (active.band, *active.carried):
            band.renew(medium, self.bands.exact_in(band.observed.spectra, medium))

    def met(self, active: ActiveMethod, report: Report, iteration: int) -> bool:
        """Return whether all traces are fitted to the stage's tolerance or to a stated noise."""
        tolerance = self.plan.stage.tolerance
        if active.window and active.window.limit(iteration) < active.window.farthest:
            return False
        if report.wave_residual <= tolerance.wave and report.data_residual <= tolerance.data:
            return True
        if not self.noise or report.data_residual > self.noise:
            return False
        # An extended wavefield fits the data long before the model does.
        model = active.method.result(exact=False)
        if not report.wave_residual:
            return True
        return active.band.fit(model, keep_current_factors=True).overall <= self.noise

    def _opening_offset(self) -> float | None:
        """Return the offset (m) from which a cycle-skipped first batch lets its offsets grow."""
        if self.plan.number > 0 or not self.guard:
            return None
        observed, plan = self.bands.observed(self.plan.extended), self.plan
        spectra = observed.spectra
        far = spectra.far(plan.full.grid, self.bands.earth.point_sources, plan.mesh.near_field)
        fit = compare(spectra, self.bands.exact(plan.extended), observed.signature, far)
        return skipping_offset(spectra, fit.phase[spectra.frequency.argmin()])

    def _model_step(self, domain: Domain, now: BatchStart, noise: float) -> ModelStep[Any]:
        stage, start, world = self.plan.stage, self.bands.start, self.bands.cluster.world
        first, second = irwri_settings.regularizations(stage, self.bands.earth, noise, now)
        half_steps = stage.dual_step == "peaceman-rachford"
        relaxation = 1.0 if now.retry else stage.relaxation
        priors = Priors(first, second, self.limits, domain, half_steps, relaxation)
        if self.bands.earth.elastic:
            return ElasticStep(
                world, start, priors, [x for x in self._parameters if x != "density"]
            )
        if stage.invert != ["complex"]:
            return RealStep(world, start, priors, list(self._parameters))
        omega = 2 * np.pi * float(np.mean(self.plan.batch.frequencies))
        return ComplexStep(world, start, priors, omega, polar="magnitude" in stage.prior)

    def _extended(self, stack: ExitStack, iterations: int, retry: bool) -> ActiveMethod:
        """Set up IR-WRI or WRI from the batch's start. A `retry` follows a run that diverged."""
        plan, earth, start = self.plan, self.bands.earth, self.bands.start
        band_plan, window, grid = plan.extended, plan.window, earth.grid
        offset = 0.0 if retry else self._opening_offset()
        if offset is not None and not (plan.stage.offset_start or plan.stage.sketch):
            window = opening_window(offset, iterations, self.bands.spectra.survey)
        if window is not None:
            band_plan = band_plan.changed(shared=False)
        if retry:
            band_plan = band_plan.changed(reuse=1)
        if not self.bands.cluster.planner.fits_beside_modes(
            band_plan.workload, plan.reduced.workload
        ):
            self.covariances.clear()
        domain = self._domain
        if band_plan.workload.decomposed:
            cluster = self.bands.cluster
            # PETSc reads the options of a preconditioner only when it first solves.
            stack.enter_context(petsc.options(cluster.backend.options))
            domain = DecomposedDomain(grid.spacing, grid.shape, cluster.world, earth.rock)
        band = stack.enter_context(self.bands.open(band_plan))
        stack.enter_context(closing_together(domain.close))

        points = earth.slowest / max(plan.batch.frequencies) / min(grid.spacing)
        misfit = float(band.start_fit.misfit.min())
        now = BatchStart(start.velocity, misfit, points, skipped=offset is not None, retry=retry)
        reuse = band_plan.workload.reuse
        settings = irwri_settings.iteration_settings(plan.stage, self.noise, reuse, now)
        model_step = partial(self._model_step, domain, now)
        limit = window.limit if window else lambda iteration: np.inf
        simulation, observed = self._fitted(band)
        assert isinstance(simulation, DirectSimulation | SteppedSimulation)
        method = IRWRI(simulation, observed, start, settings, model_step, limit)
        method.choices["leak"] = [settings.leak]
        if window is not None:
            method.choices["first offset limit (m)"] = [window.start]
        if (tv := method.model.priors.first).penalty not in ("none", "bounds"):
            method.choices |= {"TV weight": [tv.weight], "threshold": [tv.threshold]}
        return ActiveMethod(method, band, window)

    def _kept_picks(self) -> KeptPicks | None:
        earth, world = self.bands.earth, self.bands.cluster.world
        if self.picks is None:
            return None
        return KeptPicks(world, earth.ground, self.picks, earth.start.velocity)

    def _surface_waves(self, stack: ExitStack, iterations: int) -> ActiveMethod:
        plan, earth, start = self.plan, self.bands.earth, self.bands.start
        band = stack.enter_context(self.bands.open(plan.reduced))
        speed = float(
            np.median(start.slowest[(earth.cover >= 0) & (earth.cover < 2 * earth.grid.spacing[0])])
        )
        change = LayeredChange(
            earth.cover,
            earth.grid.spacing[1],
            float(rounded(speed, 6)) / max(plan.batch.frequencies),
        )
        misfit = self._misfit([band])
        problem = SurfaceWaveInversion(misfit, self._kept_picks(), start, self.limits, change)
        return ActiveMethod(Descent(problem), band)

    def _early_arrivals(self, stack: ExitStack) -> ActiveMethod:
        plan, earth = self.plan, self.bands.earth
        start, picks = self.bands.start, self._kept_picks()
        width = (plan.stage.smoothing or tuning.EARLY_SMOOTHING) / max(plan.batch.frequencies)
        band = stack.enter_context(self.bands.open(plan.reduced))
        misfit = PhaseMisfit(band.simulation, band.observed, start, self.limits.free)
        problem = EarlyArrivals(misfit, picks, start, self.limits, earth.grid.spacing, width)
        return ActiveMethod(Descent(problem), band)

    def _measured_tv(self, start: Medium) -> MeasuredTV:
        earth, free, spacing = self.bands.earth, self.limits.free, self.bands.earth.grid.spacing
        first = {name: earth.physics.start_of(name, earth.start) for name in self._parameters}
        world = self.bands.cluster.world
        return MeasuredTV(
            self._domain, min(spacing), earth.start.having(**first), start, free, world
        )

    def _reduced(self, stack: ExitStack, run: MethodRun, iterations: int) -> ActiveMethod:
        """Set up the stage's FWI, or the default's quasi-Newton method."""
        plan, stage, earth = self.plan, self.plan.stage, self.bands.earth
        start, tv, bregman = self.bands.start, None, None
        if table := stage.bregman:
            spatial = 1.0 if table.map is None else load(table.map, earth.grid, "number")
            bregman = BregmanTV(table.weight, table.inner, spatial, self._domain, self.limits.free)
        elif stage.measured_tv:
            tv = self._measured_tv(start)
        if plan.carried:
            self.bands.correct(plan.carried)  # before other factors take the room
        kept = {p: self._covariance(p) for p in (plan.reduced, plan.carried) if p}
        bands = [stack.enter_context(self.bands.open(p, modes)) for p, modes in kept.items()]
        misfit = self._misfit(bands)
        fwi = FWI(
            misfit, start, self._parameters, self.limits, stage.effective_optimizer, tv, bregman
        )
        held_out = None
        if stage.runs == "auto" and run.method != "further":
            held_out = HeldOutShots(misfit.shots, plan.number, iterations)
        return ActiveMethod(Descent(fwi, held_out), bands[0], carried=tuple(bands[1:]))

    def _time_lapse(self, stack: ExitStack, baseline: BaselineBands) -> ActiveMethod:
        plan, earth = self.plan, self.bands.earth
        water = np.zeros(earth.grid.shape, bool) if earth.floor is None else earth.floor.water
        first = Vintages(earth.start, self.bands.start, baseline.drift, water)
        baseline.bands.correct(baseline.plan)  # before other factors take the room
        own = stack.enter_context(self.bands.open(plan.reduced))
        other = stack.enter_context(baseline.bands.open(baseline.plan))
        misfits, free = [], self.limits.free | water
        # A change is so small that amplitudes held at the baseline's would hide it.
        phases = self.bands.misfit == "phase"
        weighting = Weighting(True, True, self.noise, plan.stage.balance, phases)
        for band, start in ((other, first.baseline), (own, first.monitor)):
            fitted = [(band.simulation, band.observed)]
            misfits.append(Misfit(fitted, start, ["m"], free, weighting))
        problem = TimeLapse(misfits, first, self.limits, self._measured_tv(earth.start))
        return ActiveMethod(Descent(problem), own)

    @contextmanager
    def set_up(self, run: MethodRun, iterations: int) -> Iterator[ActiveMethod]:
        with ExitStack() as stack:
            if run.extended:  # whose engine may hand its factors on
                yield self._extended(stack, iterations, retry=run.method == "retry")
                return
            if self.plan.stage.early:
                active = self._early_arrivals(stack)
            elif self.plan.stage.surface_waves:
                active = self._surface_waves(stack, iterations)
            elif self.baseline is not None:
                active = self._time_lapse(stack, self.baseline)
            else:
                active = self._reduced(stack, run, iterations)
            stack.callback(active.method.release)
            yield active
