"""Each batch planned once, as a value: its mesh, its size, and the frequencies beside its own."""

from dataclasses import dataclass, replace

import numpy as np

from parwri.inputs.problem import Problem
from parwri.inputs.schedule import Batch
from parwri.job.stage import Stage
from parwri.physics.mesh import Mesh
from parwri.physics.survey import Survey
from parwri.physics.wavelet import Shape
from parwri.planning.cost import Workload
from parwri.planning.meshes import full_mesh, matched_mesh
from parwri.planning.window import Window, stated_window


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
    witness: a frequency that the batch does not see, and that judges between its methods.
    """

    number: int
    batch: Batch
    stage: Stage
    full: Mesh
    reduced: BandPlan
    extended: BandPlan
    carried: BandPlan | None
    witness: BandPlan | None
    window: Window | None
    misfit: str

    @property
    def mesh(self) -> Mesh:
        return self.reduced.workload.mesh

    @property
    def workloads(self) -> list[Workload]:
        """Of the methods that may run, the one that is sure to first."""
        reduced, extended = self.reduced.workload, self.extended.workload
        return {"auto": [reduced, extended], "fwi": [reduced]}.get(self.stage.runs, [extended])

    def on(self, mesh: Mesh) -> "BatchPlan":
        reduced, extended = (band.changed(mesh=mesh) for band in (self.reduced, self.extended))
        return replace(self, reduced=reduced, extended=extended)


def _neighbours(problem: Problem, number: int) -> tuple[float | None, float | None]:
    """The earlier frequency nearest an octave below the batch, and the job's next one above it."""
    batch = problem.schedule[number]
    alike = [(n, b) for n, b in enumerate(problem.schedule) if b.damping == batch.damping]
    low, high = min(batch.frequencies), max(batch.frequencies)
    below = [f for n, b in alike if n < number for f in b.frequencies if f < low]
    above = [f for _, b in alike for f in b.frequencies if f > high]
    return min(below, key=lambda f: abs(np.log(2 * f / low)), default=None), min(
        above, default=None
    )


def plan_band(
    problem: Problem, survey: Survey, frequencies: tuple[float, ...], damping: float
) -> BandPlan:
    """For FWI at these frequencies, on the mesh that is matched to them."""
    job, earth, (ns, nr) = problem.job, problem.earth, survey.mask.shape
    mesh = full_mesh(job, earth.grid)
    if job.solver.coarsen:
        mesh = matched_mesh(job, earth.grid, earth.speeds[0], max(frequencies))
    return BandPlan(frequencies, damping, Workload(mesh, len(frequencies), ns, nr, "fwi"))


def _plan(problem: Problem, number: int, survey: Survey) -> BatchPlan:
    job, earth, batch = problem.job, problem.earth, problem.schedule[number]
    stage, full, (ns, nr) = job.stage[batch.stage], full_mesh(job, earth.grid), survey.mask.shape

    # The last batch runs on the user's grid.
    reduced = plan_band(problem, survey, batch.frequencies, batch.damping)
    reduced = reduced.changed(sources=min(stage.sketch or ns, ns))
    if number == len(problem.schedule) - 1:
        reduced = reduced.changed(mesh=full)
    window = stated_window(stage, batch.before, survey.offsets[survey.mask])
    misfit = (
        stage.misfit
        if stage.misfit != "auto"
        else "l2"
        if stage.lossy and problem.misfit == "phase"
        else problem.misfit
    )
    weighed = survey.weights is not None or stage.offset_weight or misfit == "student"
    extended = reduced.changed(
        method="irwri",
        kept=(stage.method != "wri") + (stage.method != "wri" or stage.reuse > 1),
        estimating=isinstance(problem.wavelet, str | Shape),
        shared=bool(survey.mask.all()) and window is None and not weighed,
        reuse=stage.reuse,
        off_grid=reduced.workload.mesh.sampling(survey.receivers[:64]).nnz > 2 * min(nr, 64),
        decomposed=job.solver.model_step == "decomposed",
    )
    carried, witness = (
        plan_band(problem, survey, (f,), batch.damping) if f and stage.runs == "auto" else None
        for f in _neighbours(problem, number)
    )
    reduced = reduced.changed(beside=carried.workload.mesh.size if carried else 0)
    return BatchPlan(
        number, batch, stage, full, reduced, extended, carried, witness, window, misfit
    )


def plan_batches(problem: Problem, survey: Survey) -> list[BatchPlan]:
    """`survey` is the one that is inverted, after any swap of sources and receivers."""
    return [_plan(problem, number, survey) for number in range(len(problem.schedule))]
