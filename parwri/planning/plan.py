"""This module plans each batch's meshes, frequencies, offsets, misfits and strategies."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from parwri import tuning
from parwri.earth.elements import AnyMesh
from parwri.earth.grid import Grid
from parwri.earth.mesh import Mesh
from parwri.inputs.dataset import Dataset
from parwri.inputs.earth import Earth
from parwri.inputs.stages import Batch, Schedule
from parwri.job.running import Run, SolverTable
from parwri.job.stage import Stage
from parwri.misfits.covariance import RULES
from parwri.planning.workload import ModeCount, SurveySize, Workload
from parwri.survey.geometry import Survey
from parwri.survey.wavelet import Passband

# Absorbing cells of a matched mesh. In 3D, two more would double a small mesh's factorization, and
# take a tenth off the error that its correction leaves.
_LAYER = {2: 6, 3: 4}

_SAMPLE = 2**21  # traces, whose offsets stand for all
_NEGLIGIBLE = 8  # factorizations that cost less than one solve for each source
SAMPLE_SHOTS = 7  # that give the wavelet of the report's gather
_SCREENED = 2  # frequencies
_PROBED = {2: 24, 3: 8}  # gathers, in 2D and in 3D
_PROBED_TRACES = 240  # of each
_COUNTED = 2**21  # traces, which tell the full gathers from the others
FLOODING, IRWRI, MISFIT = "flooding", "IR-WRI", "another misfit"


def matched_nodes(grid: Grid, speed: float, frequency: float) -> tuple[int, ...]:
    """Return the number of nodes along each axis that samples this wavelength well enough."""
    step = speed / frequency / tuning.MESH_POINTS
    return tuple(
        max(math.ceil((n - 1) * h / step) + 1, min(n, 8))
        for n, h in zip(grid.shape, grid.spacing, strict=True)
    )


@dataclass(frozen=True)
class Meshes:
    """These meshes serve waves of the `slowest` velocity (m/s). `full` has the job's spacing.

    With shear waves, a mesh of elements is `fitted` to each frequency, and `full` to the highest.
    """

    full: AnyMesh
    slowest: float
    coarsen: bool
    fitted: Callable[[float], AnyMesh] | None = None

    @classmethod
    def of(cls, earth: Earth, coarsen: bool = True) -> "Meshes":
        fitted = cache(partial(earth.full_mesh, 1)) if earth.elastic else None
        return cls(earth.full_mesh(), earth.slowest, coarsen, fitted)

    def exact(self, frequency: float) -> AnyMesh:
        """Return the mesh whose data need no correction."""
        return self.full if self.fitted is None else self.fitted(frequency)

    def matched(self, frequency: float) -> AnyMesh:
        """Return the coarsest mesh that serves, if it saves enough to be worth correcting."""
        full, grid = self.full, self.full.grid
        if not isinstance(full, Mesh):
            return self.exact(frequency * tuning.MATCHED_ELEMENT_POINTS / tuning.ELEMENT_POINTS)
        inner = tuple(map(min, matched_nodes(grid, self.slowest, frequency), grid.shape))
        mesh = replace(full, inner=inner, pml=min(full.pml, _LAYER[grid.ndim]))
        # In 3D, the factorization's cost goes as the square of the size.
        cost = (mesh.size / full.size) ** (grid.ndim - 1)
        return mesh if mesh.coarse and cost < 0.7 else full

    def allowed(self, frequency: float) -> AnyMesh:
        return self.matched(frequency) if self.coarsen else self.exact(frequency)


@dataclass(frozen=True)
class OffsetLimit:
    """The greatest offset (m) that is fitted is `start`, plus `growth` for each iteration.

    The survey's offsets run from `nearest` to `farthest`.
    """

    start: float
    growth: float
    nearest: float
    farthest: float

    def limit(self, iteration: int) -> float:
        return max(self.start + self.growth * iteration, self.nearest)


def _range(survey: Survey) -> tuple[float, float]:
    """Return the least and the greatest offset (m)."""
    slabs = (some.offsets for _, some in survey.slabs() if some.count)
    ends = np.array([(offsets.min(), offsets.max()) for offsets in slabs])
    return float(ends.min()), float(ends.max())


def stated_window(stage: Stage, before: int, survey: Survey) -> OffsetLimit | None:
    """Return any limit that a stage states, after it has made `before` iterations."""
    if not (stage.offset_start and stage.offset_growth):
        return None
    start, (nearest, farthest) = stage.offset_start + stage.offset_growth * before, _range(survey)
    if start >= farthest:
        return None
    return OffsetLimit(start, stage.offset_growth, nearest, farthest)


def opening_window(start: float, iterations: int, survey: Survey) -> OffsetLimit | None:
    """Return a limit that opens fully within a batch, from `start` (m) or the nearest traces."""
    nearest, farthest = _range(survey)
    start = max(start, float(np.quantile(survey.thinned(_SAMPLE).offsets, tuning.FIRST_OFFSETS)))
    growth = (farthest - start) / max(tuning.OPEN_BY * iterations - 1, 0.5)
    return OffsetLimit(start, growth, nearest, farthest) if growth > 0 else None


@dataclass(frozen=True)
class BandPlan:
    """This holds frequencies (Hz) at one time damping (1/s), and the work of solving for them."""

    frequencies: tuple[float, ...]
    damping: float
    workload: Workload

    @property
    def pairs(self) -> list[tuple[float, float]]:
        return [(frequency, self.damping) for frequency in self.frequencies]

    def changed(self, **fields: object) -> "BandPlan":
        return replace(self, workload=replace(self.workload, **fields))  # type: ignore[arg-type]


@dataclass(frozen=True)
class BatchPlan:
    """This is the plan of batch `number`, counted from 0. The `full` mesh has the job's spacing.

    reduced, extended: the batch's own frequencies, for FWI and for IR-WRI.
    carried: an earlier frequency that the batch must go on fitting.
    validation: a frequency that no batch has yet fitted, at which its models are compared.
    misfits: the misfits that it may compare, with the usual one first.
    time_lapse: whether a baseline survey is fitted beside the job's own.
    lower: the plan of a first batch that lacks `validation` and sets its top frequency aside for
        it.
    """

    number: int
    batch: Batch
    stage: Stage
    full: AnyMesh
    reduced: BandPlan
    extended: BandPlan
    carried: BandPlan | None
    validation: BandPlan | None
    window: OffsetLimit | None
    misfits: tuple[str, ...]
    time_lapse: bool
    lower: "BatchPlan | None"
    amplitudes_unreliable: bool = False

    @property
    def mesh(self) -> AnyMesh:
        return self.reduced.workload.mesh

    @property
    def workloads(self) -> list[Workload]:
        """These belong to the methods that may run. The one that is sure to run comes first."""
        reduced, extended = self.reduced.workload, self.extended.workload
        if self.time_lapse:
            return [reduced]
        return {"auto": [reduced, extended], "fwi": [reduced]}.get(self.stage.runs, [extended])

    @property
    def misfit(self) -> str:
        return self.misfits[0]

    @property
    def meshes(self) -> list[Any]:
        """A checkpoint keeps these: FWI's mesh, and then IR-WRI's."""
        return self.reduced.workload.mesh.saved() + self.extended.workload.mesh.saved()

    def on(self, meshes: list[Any]) -> "BatchPlan":
        """Return this plan on the `meshes` of an earlier one."""
        reduced, extended = self.mesh.restored(meshes[:2]), self.mesh.restored(meshes[2:])
        bands = self.reduced.changed(mesh=reduced), self.extended.changed(mesh=extended)
        return replace(self, reduced=bands[0], extended=bands[1])


def _nearest(frequencies: list[float], wanted: float) -> float:
    return min(frequencies, key=lambda f: abs(np.log(f / wanted)))


def _carried(schedule: Schedule, number: int) -> float | None:
    """Return the earlier frequency that lies nearest to an octave below the batch."""
    batch = schedule[number]
    earlier = [
        f for b in schedule.batches[:number] if b.damping == batch.damping for f in b.frequencies
    ]
    below = [f for f in earlier if f < min(batch.frequencies)]
    return _nearest(below, min(batch.frequencies) / 2) if below else None


def _unfitted(schedule: Schedule, number: int) -> float | None:
    """Return the job's frequency nearest the batch's top that no batch has fitted by its end."""
    batch = schedule[number]
    fitted = {f for earlier in schedule.batches[: number + 1] for f in earlier.frequencies}
    alike = {f for b in schedule if b.damping == batch.damping for f in b.frequencies}
    left = sorted(alike - fitted)
    return _nearest(left, max(batch.frequencies)) if left else None


def plan_coverage(meshes: Meshes, survey: Survey, lowest: float) -> Workload:
    """Plan one plain gradient at the job's `lowest` frequency."""
    mesh = meshes.matched(lowest)
    return Workload(mesh, 1, SurveySize.of(survey, mesh), "fwi", estimating=True)


def probe_survey(survey: Survey, grid: Grid, beyond: float = 0.0) -> Survey:
    """Return the far traces of a few gathers from all over the `survey`, to estimate the physics.

    They are drawn by position alone, so the stations' order changes nothing. They lie `beyond` the
    near field (m) of any mesh.
    """
    strict = grid.ndim == 2  # so that either kind of source can model them
    some = survey.thinned(_COUNTED)
    sizes = some.folds(some.far(grid, strict, beyond=beyond))[0]
    shots = np.flatnonzero(2 * sizes >= np.median(sizes[sizes > 0]))
    count = _PROBED[grid.ndim]
    shots = shots[np.unique(((np.arange(count) + 0.5) * len(shots) / count).astype(int))]
    kept = []
    for shot in shots:
        far = survey.far(grid, strict, slice(shot, shot + 1), beyond)
        traces = survey.starts[shot] + np.flatnonzero(far)
        places = np.linspace(0, len(traces) - 1, _PROBED_TRACES).round().astype(int)
        kept.append(traces[np.unique(places)])
    return survey.where(np.concatenate(kept)).trimmed()


def sample_band(dataset: Dataset, grid: Grid, schedule: Schedule, run: Run) -> Passband | None:
    """Return the band of the report's gather, if any. In 3D it would cost as much as the run."""
    if dataset.records is None or not (run.figures and run.report) or grid.ndim == 3:
        return None
    band = Passband(schedule.frequencies[0], schedule.highest)
    return band if band.top < 0.5 / dataset.records.interval else None


@dataclass(frozen=True)
class MisfitChoice:
    """This chooses the misfits of a stage from what any screening has found.

    usual: the misfit that suits the data.
    amplitudes_unreliable: whether the amplitudes stray from the start's more than the phases do.
    """

    screened: bool
    usual: str = "l2"
    amplitudes_unreliable: bool = False

    def first(self, stage: Stage) -> str:
        if stage.early:
            return "phase"
        if stage.surface_waves:
            return "l2"
        if stage.misfit != "auto":
            return stage.misfit
        return "l2" if stage.inverts_attenuation and self.usual == "phase" else self.usual

    def candidates(self, stage: Stage) -> tuple[str, ...]:
        """Return those that a batch may compare. A stated method needs unreliable amplitudes."""
        first = self.first(stage)
        if stage.misfit != "auto" or stage.equalized or not self.screened:
            return (first,)
        if stage.runs != "auto" and not self.amplitudes_unreliable:
            return (first,)
        return tuple(
            dict.fromkeys([first, "l2"] if stage.inverts_attenuation else [first, "l2", "phase"])
        )


def _mixed(band: BandPlan, sketch: int | None) -> BandPlan:
    size = band.workload.size
    if not sketch or sketch >= size.sources:
        return band
    mixtures = replace(size, sources=sketch, fixed=sketch, traces=sketch * size.receivers)
    return band.changed(size=mixtures)


def _for_irwri(band: BandPlan, stage: Stage, shared: bool, decomposed: bool) -> BandPlan:
    fields = 2  # the wavefield and its dual
    if stage.method == "wri":  # which has no dual, and needs the wavefield for old factors alone
        fields = 1 if stage.reuse > 1 else 0
    band = _mixed(band, stage.sketch).changed(method="irwri", reuse=stage.reuse)
    return band.changed(stored_fields=fields, shared=shared, decomposed=decomposed)


@dataclass(frozen=True)
class BatchPlanner:
    """This plans the batches of a `schedule`, for the `survey` after any swap by reciprocity.

    estimating: whether the wavelet is unknown.
    baseline: the earlier survey of a time-lapse job.
    """

    schedule: Schedule
    earth: Earth
    survey: Survey
    solver: SolverTable
    estimating: bool
    misfits: MisfitChoice
    baseline: Survey | None = None

    @cached_property
    def meshes(self) -> Meshes:
        return Meshes.of(self.earth, self.solver.coarsen)

    def band(self, band: Batch | BandPlan, mesh: AnyMesh | None = None) -> BandPlan:
        """Plan the default method at these frequencies, on a `mesh` or on the one they allow."""
        frequencies, survey = band.frequencies, self.survey
        mesh = mesh or self.meshes.allowed(max(frequencies))
        size = SurveySize.of(survey, mesh)
        modes = ModeCount.of(survey, size.windows, [self.meshes.slowest / f for f in frequencies])
        load = Workload(mesh, len(frequencies), size, "fwi", modes, estimating=self.estimating)
        return BandPlan(frequencies, band.damping, load)

    def screening(self) -> BandPlan:
        """Plan the screening of traces, at the lowest of the least damped frequencies."""
        least = min(batch.damping for batch in self.schedule)
        lowest = tuple(f for f, damping in self.schedule.pairs if damping == least)[:_SCREENED]
        return self.band(Batch(0, lowest, least, 0)).changed(method="screening")

    def _reuses_factors(self, stage: Stage, load: Workload) -> bool:
        """Decide from the job alone whether Born data replace some of the factorizations.

        With very many sources a factorization hardly counts, while Born data need their wavefields.
        """
        if stage.equalized or stage.bregman or stage.effective_optimizer != "lbfgs":
            return False
        size = replace(load, width=self.earth.physics.width).factors()
        sources = load.size.sources / len(load.size.windows)
        costly = _NEGLIGIBLE * size.work > sources * size.entries
        return self.solver.reuse_factors and costly

    def batch(self, number: int) -> BatchPlan:
        schedule, survey, full = self.schedule, self.survey, self.meshes.full
        batch, stage = schedule[number], schedule.stage_of(number)
        reduced = extended = self.band(batch)
        if number == len(schedule) - 1 and not self.earth.elastic:  # It runs on the job's grid.
            reduced = self.band(batch, full)
            if stage.runs != "auto":  # the default follows IR-WRI with steps on that grid
                extended = reduced
        if stage.runs == "fwi" and not stage.measured_tv:
            reduced = reduced.changed(modes=ModeCount())
        reduced = _mixed(reduced, stage.sketch)

        window, misfits = stated_window(stage, batch.before, survey), self.misfits.candidates(stage)
        weighted = survey.weights is not None or stage.offset_weight or RULES.keys() & misfits
        weighted = weighted or (self.earth.point_sources and not stage.sketch)
        shared = survey.complete and window is None and not weighted
        extended = _for_irwri(extended, stage, shared, self.solver.model_step == "decomposed")

        carried = None
        if self.baseline is not None:
            old = replace(self, survey=self.baseline).band(batch, reduced.workload.mesh)
            reduced = reduced.changed(beside=old.workload)
        else:
            born = self._reuses_factors(stage, reduced.workload)
            reduced = reduced.changed(born=born)
            if stage.runs == "auto" and (earlier := _carried(schedule, number)):
                carried = self.band(replace(batch, frequencies=(earlier,))).changed(born=born)
                reduced = reduced.changed(beside=carried.workload)

        time_lapse, validation, lower = self.baseline is not None, None, None
        # Phases do not show attenuation, nor a change as small as a reservoir's.
        if stage.changes_velocity and not time_lapse:
            if frequency := _unfitted(schedule, number):
                load = Workload.forward(self.meshes.allowed(frequency), 1, survey)
                validation = BandPlan((frequency,), batch.damping, load)
            elif number == 0 and len(batch.frequencies) > 1:
                below = replace(batch, frequencies=tuple(sorted(batch.frequencies)[:-1]))
                longer = replace(schedule, batches=[below, *schedule])
                lower = replace(self, schedule=longer).batch(0)
        bands = reduced, extended, carried, validation
        plan = BatchPlan(number, batch, stage, full, *bands, window, misfits, time_lapse, lower)
        return replace(plan, amplitudes_unreliable=self.misfits.amplitudes_unreliable)

    def batches(self) -> list[BatchPlan]:
        return [self.batch(number) for number in range(len(self.schedule))]


def strategies_of(plan: BatchPlan) -> tuple[str, ...]:
    """Return the strategies that are open to a batch. It has none without validation data."""
    if (plan.lower or plan).validation is None:
        return ()
    strategies = (IRWRI, FLOODING) if plan.stage.runs == "auto" else ()
    return (MISFIT, *strategies) if len(plan.misfits) > 1 else strategies
