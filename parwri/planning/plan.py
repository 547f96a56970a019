"""Each batch's plan, as a value: its mesh, its size, and the frequencies beside its own.

Offsets that grow during a batch.

The strategies that a batch may compare with its first descent.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parwri import tuning
from parwri.earth.grid import Grid
from parwri.earth.mesh import Mesh
from parwri.inputs.problem import Problem
from parwri.inputs.schedule import Batch
from parwri.job.stage import Stage
from parwri.misfits.covariance import RULES
from parwri.planning.meshes import Meshes
from parwri.planning.workload import ModeCount, SurveySize, Workload
from parwri.solvers.ordering import factor_size
from parwri.survey.geometry import Survey
from parwri.survey.wavelet import Passband

_SAMPLE = 2**21  # traces, whose offsets stand for all


@dataclass(frozen=True)
class Window:
    """The greatest offset (m) that is fitted: `start`, and `growth` more at each iteration.

    The survey's offsets run from `nearest` to `farthest`.
    """

    start: float
    growth: float
    nearest: float
    farthest: float

    def limit(self, iteration: int) -> float:
        """It always holds the nearest traces."""
        return max(self.start + self.growth * iteration, self.nearest)


def _range(survey: Survey) -> tuple[float, float]:
    """Of its offsets (m)."""
    slabs = (some.offsets for _, some in survey.slabs() if some.count)
    ends = np.array([(offsets.min(), offsets.max()) for offsets in slabs])
    return float(ends.min()), float(ends.max())


def stated_window(stage: Stage, before: int, survey: Survey) -> Window | None:
    """After `before` iterations of the stage."""
    if not (stage.offset_start and stage.offset_growth):
        return None
    start, (nearest, farthest) = stage.offset_start + stage.offset_growth * before, _range(survey)
    if start >= farthest:
        return None
    return Window(start, stage.offset_growth, nearest, farthest)


def opening_window(start: float, iterations: int, survey: Survey) -> Window | None:
    """One that opens fully within a batch, from `start` (m) or from the nearest traces."""
    nearest, farthest = _range(survey)
    start = max(start, float(np.quantile(survey.thinned(_SAMPLE).offsets, tuning.FIRST_OFFSETS)))
    growth = (farthest - start) / max(tuning.OPEN_BY * iterations - 1, 0.5)
    return Window(start, growth, nearest, farthest) if growth > 0 else None


_NEGLIGIBLE = 8  # factorizations that cost less than one solve for each source
SAMPLE_SHOTS = 7  # that give the wavelet of the report's gather
_SCREENED = 2  # frequencies
_PROBED = {2: 24, 3: 8}  # gathers, in 2D and in 3D
_PROBED_TRACES = 240  # of each
_COUNTED = 2**21  # traces, which tell the full gathers from the others


@dataclass(frozen=True)
class BandPlan:
    """Frequencies (Hz) at one time damping (1/s), and the size of solving for them."""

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
    """`number` counts from 0. `full` is the mesh at the user's spacing.

    reduced, extended: the batch's own frequencies, for FWI and for IR-WRI.
    carried: an earlier frequency that the batch must go on fitting.
    validation: a frequency that no batch has yet fitted, at which its models are compared.
    lower: if a first batch has none, its plan without the highest frequency, which then serves.
    misfits: those that it may try, the usual one first.
    amplitudes_unreliable: the data's amplitudes stray from the start's more than their phases do.
    time_lapse: a baseline survey is fitted beside the job's own.
    """

    number: int
    batch: Batch
    stage: Stage
    full: Mesh
    reduced: BandPlan
    extended: BandPlan
    carried: BandPlan | None
    validation: BandPlan | None
    window: Window | None
    misfits: tuple[str, ...]
    amplitudes_unreliable: bool = False
    time_lapse: bool = False
    lower: "BatchPlan | None" = None

    @property
    def mesh(self) -> Mesh:
        return self.reduced.workload.mesh

    @property
    def workloads(self) -> list[Workload]:
        """Of the methods that may run, the one that is sure to first."""
        reduced, extended = self.reduced.workload, self.extended.workload
        if self.time_lapse:
            return [reduced]
        return {"auto": [reduced, extended], "fwi": [reduced]}.get(self.stage.runs, [extended])

    @property
    def misfit(self) -> str:
        return self.misfits[0]

    @property
    def meshes(self) -> list[Any]:
        """For a checkpoint: `inner` and `pml` of FWI's mesh, and then of IR-WRI's."""
        reduced, extended = self.reduced.workload.mesh, self.extended.workload.mesh
        return [reduced.inner, reduced.pml, extended.inner, extended.pml]

    def on(self, meshes: list[Any]) -> "BatchPlan":
        """With the `meshes` of an earlier plan. Format 2 has one for both methods."""
        reduced, extended = (
            replace(self.mesh, inner=tuple(inner), pml=pml)
            for inner, pml in (meshes[:2], meshes[-2:])
        )
        bands = self.reduced.changed(mesh=reduced), self.extended.changed(mesh=extended)
        return replace(self, reduced=bands[0], extended=bands[1])


def _nearest(frequencies: list[float], wanted: float) -> float:
    return min(frequencies, key=lambda f: abs(np.log(f / wanted)))


def _carried(schedule: list[Batch], number: int) -> float | None:
    """The earlier frequency nearest an octave below the batch."""
    batch = schedule[number]
    earlier = [f for b in schedule[:number] if b.damping == batch.damping for f in b.frequencies]
    below = [f for f in earlier if f < min(batch.frequencies)]
    return _nearest(below, min(batch.frequencies) / 2) if below else None


def _unfitted(schedule: list[Batch], number: int) -> float | None:
    """Return the job's frequency nearest the batch's top that no batch has fitted by its end."""
    batch = schedule[number]
    fitted = {f for earlier in schedule[: number + 1] for f in earlier.frequencies}
    alike = {f for b in schedule if b.damping == batch.damping for f in b.frequencies}
    left = sorted(alike - fitted)
    return _nearest(left, max(batch.frequencies)) if left else None


@dataclass(frozen=True)
class BandPlanner:
    """For a `survey` as it is inverted. `estimating`: its wavelet is unknown."""

    meshes: Meshes
    survey: Survey
    estimating: bool

    @classmethod
    def of(cls, problem: Problem, survey: Survey) -> "BandPlanner":
        return cls(Meshes.of(problem.job, problem.earth), survey, problem.signature.estimated)

    def __call__(self, band: Batch | BandPlan, mesh: Mesh | None = None) -> BandPlan:
        """For the default method at these frequencies, on a `mesh` or the one that they allow."""
        frequencies, survey = band.frequencies, self.survey
        mesh = mesh or self.meshes.allowed(max(frequencies))
        size = SurveySize.of(survey, mesh)
        modes = ModeCount.of(survey, [self.meshes.slowest / f for f in frequencies])
        load = Workload(mesh, len(frequencies), size, "fwi", modes, estimating=self.estimating)
        return BandPlan(frequencies, band.damping, load)


def plan_screening(planner: BandPlanner, pairs: list[tuple[float, float]]) -> BandPlan:
    """At the lowest of the job's (frequency, damping) `pairs`."""
    least = min(damping for _, damping in pairs)
    lowest = tuple(f for f, damping in pairs if damping == least)[:_SCREENED]
    return planner(Batch(0, lowest, least, 0)).changed(method="screening")


def plan_coverage(meshes: Meshes, survey: Survey, lowest: float) -> Workload:
    """One plain gradient at the job's `lowest` frequency."""
    mesh = meshes.matched(lowest)
    return Workload(mesh, 1, SurveySize.of(survey, mesh), "fwi", estimating=True)


def probe_survey(survey: Survey, grid: Grid) -> Survey:
    """The far traces of a few gathers from all over the `survey`, on which its setting is measured.

    They are drawn by position alone, so the stations' order changes nothing.
    """
    strict = grid.ndim == 2  # so that either kind of source can model them
    some = survey.thinned(_COUNTED)
    sizes = some.folds(some.far(grid, strict))[0]
    shots = np.flatnonzero(2 * sizes >= np.median(sizes[sizes > 0]))
    count = _PROBED[grid.ndim]
    shots = shots[np.unique(((np.arange(count) + 0.5) * len(shots) / count).astype(int))]
    kept = []
    for shot in shots:
        far = survey.far(grid, strict, slice(shot, shot + 1))
        traces = survey.starts[shot] + np.flatnonzero(far)
        places = np.linspace(0, len(traces) - 1, _PROBED_TRACES).round().astype(int)
        kept.append(traces[np.unique(places)])
    return survey.where(np.concatenate(kept)).trimmed()


def plan_anisotropy(problem: Problem, survey: Survey) -> BandPlan | None:
    """Plan the test for anisotropy, on a few gathers at the job's middle frequency.

    It is made for recorded data, where the job states none and starts from the user's own model.
    """
    if not problem.measured or problem.earth.thomsen or problem.picks or problem.baseline:
        return None
    frequency, damping = problem.pairs[(len(problem.pairs) - 1) // 2]
    mesh = Meshes.of(problem.job, problem.earth).allowed(frequency)
    load = Workload.forward(mesh, 1, probe_survey(survey, problem.earth.grid))
    return BandPlan((frequency,), damping, load)


def probe_frequencies(batch: Batch) -> list[float]:
    return sorted({min(batch.frequencies), max(batch.frequencies)})


def sample_band(problem: Problem) -> Passband | None:
    """That of the report's gather, if it has one. In 3D that would cost as much as the run."""
    records, run = problem.records, problem.job.run
    if records is None or not (run.figures and run.report) or problem.earth.grid.ndim == 3:
        return None
    band = Passband(problem.pairs[0][0], problem.pairs[-1][0])
    return band if band.top < 0.5 / records.interval else None


def misfit_for(stage: Stage, usual: str) -> str:
    """`usual` is the one that suits the data."""
    if stage.early:
        return "phase"
    if stage.misfit != "auto":
        return stage.misfit
    return "l2" if stage.lossy and usual == "phase" else usual


def _misfits(problem: Problem, stage: Stage) -> tuple[str, ...]:
    """Return those that a batch may compare. For a stated method, the amplitudes must stray."""
    usual = misfit_for(stage, problem.misfit)
    if stage.misfit != "auto" or stage.early or not problem.screened:
        return (usual,)
    if stage.runs != "auto" and not problem.amplitudes_unreliable:
        return (usual,)
    return tuple(dict.fromkeys([usual, "l2"] if stage.lossy else [usual, "l2", "phase"]))


def measures(problem: Problem, number: int) -> bool:
    """Whether the setting is measured before this batch. That takes amplitudes that are trusted."""
    return problem.measured and misfit_for(problem.stage_of(number), problem.misfit) != "phase"


def _mixed(band: BandPlan, sketch: int | None) -> BandPlan:
    size = band.workload.size
    if not sketch or sketch >= size.sources:
        return band
    mixtures = replace(size, sources=sketch, fixed=sketch, traces=sketch * size.receivers)
    return band.changed(size=mixtures)


def _reuses_factors(problem: Problem, number: int, load: Workload) -> bool:
    """The job alone decides, since the model follows. With very many sources a factorization hardly
    counts, while Born data would need their wavefields held or solved for twice."""
    stage = problem.stage_of(number)
    if stage.early or stage.bregman or stage.optimizes_by != "lbfgs":
        return False
    size = factor_size(load.mesh.shape, problem.earth.physics.width)
    dear = _NEGLIGIBLE * size.work > load.size.sources * size.entries
    return problem.job.solver.reuse_factors and dear


def _for_irwri(band: BandPlan, stage: Stage, shared: bool, decomposed: bool) -> BandPlan:
    fields = 2  # the wavefield and its dual
    if stage.method == "wri":  # which has no dual, and needs the wavefield for old factors alone
        fields = 1 if stage.reuse > 1 else 0
    band = _mixed(band, stage.sketch).changed(method="irwri", reuse=stage.reuse)
    return band.changed(stored_fields=fields, shared=shared, decomposed=decomposed)


def _baseline_load(old: Problem, planner: BandPlanner, band: BandPlan) -> Workload:
    """Of the `old` survey in a monitor's `band`, before its traces are edited or averaged."""
    survey = old.survey.trimmed()
    if not old.signature.per_shot:
        survey = survey.with_fewest_sources()
    return replace(planner, survey=survey)(band, band.workload.mesh).workload


def plan_batch(problem: Problem, number: int, survey: Survey) -> BatchPlan:
    """`survey` is the one that is inverted, after any swap of sources and receivers."""
    schedule, stage, earth = problem.schedule, problem.stage_of(number), problem.earth
    batch, planner = schedule[number], BandPlanner.of(problem, survey)
    full = planner.meshes.full
    reduced = extended = planner(batch)
    if number == len(schedule) - 1:  # the last batch runs on the user's grid
        reduced = planner(batch, full)
        if stage.runs != "auto":  # the default follows IR-WRI with steps on that grid
            extended = reduced
    if stage.runs == "fwi" and not stage.measured_tv:
        reduced = reduced.changed(modes=ModeCount())
    reduced = _mixed(reduced, stage.sketch)

    window, misfits = stated_window(stage, batch.before, survey), _misfits(problem, stage)
    weighted = survey.weights is not None or stage.offset_weight or RULES.keys() & misfits
    weighted = weighted or (earth.point_sources and not stage.sketch)
    shared = survey.complete and window is None and not weighted
    extended = _for_irwri(extended, stage, shared, problem.job.solver.model_step == "decomposed")

    carried, baseline = None, problem.baseline
    if baseline is not None:
        reduced = reduced.changed(beside=_baseline_load(baseline.problem, planner, reduced))
    else:
        reduced = reduced.changed(born=_reuses_factors(problem, number, reduced.workload))
        if stage.runs == "auto" and (earlier := _carried(schedule, number)):
            carried = planner(replace(batch, frequencies=(earlier,)))
            carried = carried.changed(born=reduced.workload.born)
            reduced = reduced.changed(beside=carried.workload)

    time_lapse, validation, lower = baseline is not None, None, None
    # Phases do not show attenuation, nor a change as small as a reservoir's.
    if stage.changes_velocity and not time_lapse:
        if frequency := _unfitted(schedule, number):
            load = Workload.forward(planner.meshes.allowed(frequency), 1, survey)
            validation = BandPlan((frequency,), batch.damping, load)
        elif number == 0 and len(batch.frequencies) > 1:
            below = replace(batch, frequencies=tuple(sorted(batch.frequencies)[:-1]))
            lower = plan_batch(replace(problem, schedule=[below, *schedule]), 0, survey)
    bands = reduced, extended, carried, validation
    return BatchPlan(
        number,
        batch,
        stage,
        full,
        *bands,
        window,
        misfits,
        problem.amplitudes_unreliable,
        time_lapse,
        lower,
    )


def plan_batches(problem: Problem, survey: Survey) -> list[BatchPlan]:
    return [plan_batch(problem, number, survey) for number in range(len(problem.schedule))]


FLOODING, IRWRI, MISFIT = "flooding", "IR-WRI", "another misfit"


def strategies_of(plan: BatchPlan) -> tuple[str, ...]:
    """Return the strategies that are open to a batch. It has none without validation data."""
    if (plan.lower or plan).validation is None:
        return ()
    strategies = (IRWRI, FLOODING) if plan.stage.runs == "auto" else ()
    return (MISFIT, *strategies) if len(plan.misfits) > 1 else strategies
