"""Each batch planned once, as a value: its mesh, its size, and the frequencies beside its own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parwri.inputs.problem import Problem
from parwri.inputs.schedule import Batch, needed
from parwri.inputs.traces.geometry import Recording
from parwri.job.stage import Stage
from parwri.physics.grid import Grid
from parwri.physics.mesh import Mesh
from parwri.physics.passband import Passband
from parwri.physics.records import Records
from parwri.physics.survey import Survey
from parwri.planning.meshes import full_mesh, matched_mesh
from parwri.planning.window import Window, stated_window
from parwri.planning.workload import ModeCount, SurveySize, Workload
from parwri.solvers.ordering import factor_size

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

    def changed(self, **fields: object) -> "BandPlan":
        return replace(self, workload=replace(self.workload, **fields))  # type: ignore[arg-type]


@dataclass(frozen=True)
class BatchPlan:
    """`number` counts from 0. `full` is the mesh at the user's spacing.

    reduced, extended: the batch's own frequencies, for FWI and for IR-WRI.
    carried: an earlier frequency that the batch must go on fitting.
    judged: where its models are compared. unseen: those frequencies lie above its own.
    misfits: those that it may try, the usual one first.
    fresh: for each of its frequencies, whether the batch before it lacks that.
    time_lapse: a baseline survey is fitted beside the job's own.
    """

    number: int
    batch: Batch
    stage: Stage
    full: Mesh
    reduced: BandPlan
    extended: BandPlan
    carried: BandPlan | None
    judged: BandPlan
    window: Window | None
    misfits: tuple[str, ...]
    fresh: tuple[bool, ...]
    time_lapse: bool = False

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
    def unseen(self) -> bool:
        return min(self.judged.frequencies) > max(self.batch.frequencies)

    @property
    def judged_at(self) -> str:
        listed = " and ".join(f"{f:g}" for f in self.judged.frequencies)
        return f"at {listed} Hz" + ", which the batch has not seen" * self.unseen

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
        return replace(
            self,
            reduced=self.reduced.changed(mesh=reduced),
            extended=self.extended.changed(mesh=extended),
        )


def _nearest(frequencies: list[float], wanted: float) -> float:
    return min(frequencies, key=lambda f: abs(np.log(f / wanted)))


def _carried(problem: Problem, number: int) -> float | None:
    """The earlier frequency nearest an octave below the batch."""
    batch = problem.schedule[number]
    earlier = [
        f for b in problem.schedule[:number] if b.damping == batch.damping for f in b.frequencies
    ]
    below = [f for f in earlier if f < min(batch.frequencies)]
    return _nearest(below, min(batch.frequencies) / 2) if below else None


def _judging(problem: Problem, number: int) -> tuple[float, ...]:
    """The job's next frequency above the batch, or else below it, or else the batch's own.

    The first batch, which has the most to decide, also takes the one nearest eight times the
    cost: an octave above in 2D, and half an octave in 3D.
    """
    batch = problem.schedule[number]
    alike = [f for b in problem.schedule if b.damping == batch.damping for f in b.frequencies]
    if above := [f for f in alike if f > max(batch.frequencies)]:
        wanted = 2 ** (1 / (problem.earth.grid.ndim - 1)) * max(batch.frequencies)
        return tuple(sorted({min(above), _nearest(above, wanted) if number == 0 else min(above)}))
    below = [f for f in alike if f < min(batch.frequencies)]
    return (max(below),) if below else batch.frequencies


def _band(
    problem: Problem,
    survey: Survey,
    frequencies: tuple[float, ...],
    damping: float,
    mesh: Mesh | None = None,
) -> BandPlan:
    """For the default method at these frequencies, on a `mesh` or the one that matches them."""
    job, grid, slowest = problem.job, problem.earth.grid, problem.earth.speeds[0]
    if mesh is None and job.solver.coarsen:
        mesh = matched_mesh(job, grid, slowest, max(frequencies))
    mesh = mesh or full_mesh(job, grid)
    load = Workload(
        mesh,
        len(frequencies),
        SurveySize.of(survey, mesh),
        "fwi",
        ModeCount.of(survey, [slowest / f for f in frequencies]),
        estimating=problem.signature.estimated,
    )
    return BandPlan(frequencies, damping, load)


def plan_screening(problem: Problem, survey: Survey) -> BandPlan:
    """At the job's lowest frequencies."""
    pairs = needed(problem.schedule)
    least = min(damping for _, damping in pairs)
    lowest = tuple(f for f, damping in pairs if damping == least)[:_SCREENED]
    return _band(problem, survey, lowest, least).changed(method="screening")


def plan_coverage(problem: Problem, survey: Survey) -> Workload:
    """One plain gradient at the job's lowest frequency."""
    earth = problem.earth
    mesh = matched_mesh(problem.job, earth.grid, earth.speeds[0], needed(problem.schedule)[0][0])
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


def probe_frequencies(batch: Batch) -> list[float]:
    return sorted({min(batch.frequencies), max(batch.frequencies)})


def probe_mesh(problem: Problem, frequency: float) -> Mesh:
    job, earth = problem.job, problem.earth
    if not job.solver.coarsen:
        return full_mesh(job, earth.grid)
    return matched_mesh(job, earth.grid, earth.speeds[0], frequency)


def report_mesh(problem: Problem, frequency: float) -> Mesh:
    """For the result's data in 3D. The last batch leaves factors of the job's grid."""
    if frequency == problem.schedule[-1].frequencies[-1]:
        return full_mesh(problem.job, problem.earth.grid)
    return probe_mesh(problem, frequency)


def sample_band(problem: Problem) -> Passband | None:
    """That of the report's gather, if it has one. In 3D that would cost as much as the run."""
    source, run, pairs = problem.source, problem.job.run, needed(problem.schedule)
    if not (isinstance(source, Recording | Records) and run.figures and run.report):
        return None
    band = Passband(pairs[0][0], pairs[-1][0])
    dt = source.interval if isinstance(source, Recording) else source.dt
    return band if problem.earth.grid.ndim == 2 and band.top < 0.5 / dt else None


def misfit_for(problem: Problem, stage: Stage) -> str:
    if stage.early:
        return "phase"
    if stage.misfit != "auto":
        return stage.misfit
    return "l2" if stage.lossy and problem.misfit == "phase" else problem.misfit


def _misfits(problem: Problem, stage: Stage) -> tuple[str, ...]:
    """The default tries all that could serve. A stated method does so on a sign of need alone."""
    usual = misfit_for(problem, stage)
    if stage.misfit != "auto" or stage.early or not problem.screened:
        return (usual,)
    if stage.runs != "auto" and not problem.straying:
        return (usual,)
    return tuple(dict.fromkeys([usual, "l2"] if stage.lossy else [usual, "l2", "phase"]))


def measures(problem: Problem, number: int) -> bool:
    """Whether the setting is measured before this batch. That takes amplitudes that are trusted."""
    stage = problem.job.stage[problem.schedule[number].stage]
    return problem.measured and misfit_for(problem, stage) != "phase"


def _mixed(band: BandPlan, sketch: int | None) -> BandPlan:
    size = band.workload.size
    if not sketch or sketch >= size.sources:
        return band
    mixtures = replace(size, sources=sketch, fixed=sketch, traces=sketch * size.receivers)
    return band.changed(size=mixtures)


def _reuses_factors(problem: Problem, number: int, stage: Stage, load: Workload) -> bool:
    """The job alone decides, since the model follows. With very many sources a factorization hardly
    counts, while Born data would need their wavefields held or solved for twice."""
    if stage.early or stage.bregman or stage.optimizes_by != "lbfgs":
        return False
    # The first batch builds the salt, for which every step counts.
    # In 2D, the first of several is cheap. Later stages do not count: a resume may add them.
    several = sum(batch.stage == problem.schedule[0].stage for batch in problem.schedule) > 1
    if number == 0 and several and problem.earth.grid.ndim == 2:
        return False
    size = factor_size(load.mesh.shape, problem.earth.width)
    dear = _NEGLIGIBLE * size.work > load.size.sources * size.entries
    return problem.job.solver.reuse_factors and dear


def plan_alike(problem: Problem, band: BandPlan, survey: Survey) -> BandPlan:
    """The same `band` and mesh, for another `survey`."""
    return _band(problem, survey, band.frequencies, band.damping, band.workload.mesh)


def _baseline_load(problem: Problem, band: BandPlan) -> Workload:
    """Before its traces are edited or averaged."""
    assert problem.baseline is not None
    old = problem.baseline.problem
    survey = old.survey.trimmed()
    if not old.signature.per_shot:
        survey = survey.with_fewest_sources()
    return plan_alike(problem, band, survey).workload


def plan_batch(problem: Problem, number: int, survey: Survey) -> BatchPlan:
    """`survey` is the one that is inverted, after any swap of sources and receivers."""
    job, batch = problem.job, problem.schedule[number]
    stage, full = job.stage[batch.stage], full_mesh(job, problem.earth.grid)
    reduced = extended = _band(problem, survey, batch.frequencies, batch.damping)
    if number == len(problem.schedule) - 1:  # the last batch runs on the user's grid
        reduced = _band(problem, survey, batch.frequencies, batch.damping, full)
        if stage.runs != "auto":  # a try of IR-WRI has quasi-Newton steps to follow it there
            extended = reduced
    if stage.runs == "fwi" and not stage.measured_tv:
        reduced = reduced.changed(modes=ModeCount())

    window, misfits = stated_window(stage, batch.before, survey), _misfits(problem, stage)
    weighed = survey.weights is not None or stage.offset_weight or "student" in misfits
    weighed = weighed or (problem.earth.point_sources and not stage.sketch)
    extended = _mixed(extended, stage.sketch).changed(
        method="irwri",
        kept=(stage.method != "wri") + (stage.method != "wri" or stage.reuse > 1),
        shared=survey.complete and window is None and not weighed,
        reuse=stage.reuse,
        decomposed=job.solver.model_step == "decomposed",
    )
    carried, time_lapse = None, problem.baseline is not None
    if stage.runs == "auto" and not time_lapse and (earlier := _carried(problem, number)):
        carried = _band(problem, survey, (earlier,), batch.damping)
    before = problem.schedule[number - 1].frequencies if number else ()
    fresh = tuple(f not in before for f in batch.frequencies)
    judging = _judging(problem, number)
    mesh = probe_mesh(problem, max(judging))
    judged = BandPlan(judging, batch.damping, Workload.forward(mesh, len(judging), survey))
    reduced = _mixed(reduced, stage.sketch)
    if time_lapse:
        reduced = reduced.changed(beside=_baseline_load(problem, reduced))
    else:
        born = _reuses_factors(problem, number, stage, reduced.workload)
        carried = carried.changed(born=born) if carried else None
        reduced = reduced.changed(born=born, beside=carried.workload if carried else None)
    bands = reduced, extended, carried, judged
    return BatchPlan(number, batch, stage, full, *bands, window, misfits, fresh, time_lapse)


def plan_batches(problem: Problem, survey: Survey) -> list[BatchPlan]:
    return [plan_batch(problem, number, survey) for number in range(len(problem.schedule))]
