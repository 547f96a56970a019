"""This module lists the workloads that a run needs, and projects its solves and its time.

The projection is each batch's iterations times their cost, plus an allowance for everything else.
It does not follow the run's decisions or its caches, so it holds only to within `MARGIN`.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from parwri.earth.mesh import Mesh
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.inputs.schedule import angular, needed
from parwri.planning.cost import Cost
from parwri.planning.machine import Machine
from parwri.planning.meshes import Meshes, full_mesh
from parwri.planning.plan import (
    SAMPLE_SHOTS,
    BandPlanner,
    BatchPlan,
    measures,
    plan_batches,
    plan_coverage,
    plan_screening,
    probe_survey,
    sample_band,
)
from parwri.planning.planner import Planner
from parwri.planning.workload import Workload
from parwri.simulation.point_sources import wavenumber_sum
from parwri.survey.combining import combination
from parwri.survey.geometry import Survey

MARGIN = 1.5  # The solves of a run that makes all its iterations are within this factor.
_LINE_SEARCH = 1.1  # gradients in one quasi-Newton step
_EXTRA_GRADIENTS = 2  # at the start of a descent, and when its held-out shots rejoin
_ESTIMATING = {2: 30, 3: 20}  # times that the probe gathers are modelled, in 2D and in 3D
_SUMMING = 5  # times that they are modelled as point sources, if the job has those
_FIGURES = 5.0  # s
Pairs = list[tuple[float, float]]  # frequency (Hz) and damping (1/s)
# A task of `timing.TASKS`, a workload, and the number of iterations that the task makes with it.
# One iteration of a forward workload models the data of one model.
Work = tuple[str, Workload, float]


@dataclass(frozen=True)
class Forecast:
    """A forecast has the batches' plans, the workloads that must fit, and each task's cost."""

    plans: list[BatchPlan]
    loads: list[Workload]
    tasks: dict[str, Cost]


def _forward(earth: Earth, mesh: Mesh, survey: Survey, pairs: Pairs) -> Workload:
    """Return the workload of modelling data, in which 2D point sources take several wavenumbers."""
    count = len(pairs)
    if earth.point_sources:
        count *= len(wavenumber_sum(survey, earth.grid, angular(pairs), earth.speeds))
    return Workload.forward(mesh, count, survey)


def _iterations(plan: BatchPlan) -> Iterator[Work]:
    """Yield a batch's iterations of IR-WRI or its gradients, on each of its meshes."""
    load, iterations = plan.workloads[0], plan.stage.iterations
    if load.method == "irwri":
        yield "steps", load, iterations
        return
    gradients = _LINE_SEARCH * iterations + _EXTRA_GRADIENTS
    yield "steps", load, gradients
    if load.beside is not None:
        yield "steps", load.beside, gradients


def _batches(earth: Earth, survey: Survey, plans: list[BatchPlan]) -> Iterator[Work]:
    """Yield each batch's iterations, its data on the full grid, and its validation."""
    corrections = 1.0
    if earth.grid.ndim == 3:  # batches that share a frequency share its correction
        pairs = [pair for plan in plans for pair in plan.reduced.pairs]
        corrections = len(set(pairs)) / len(pairs)
    for plan in plans:
        yield from _iterations(plan)
        if plan.workloads[0].mesh.coarse or earth.point_sources:
            yield "set-up", _forward(earth, plan.full, survey, plan.reduced.pairs), corrections
        if plan.stage.runs == "auto" and plan.validation:
            yield "judging", plan.validation.workload, 2


def _preparation(problem: Problem, meshes: Meshes, survey: Survey) -> Iterator[Work]:
    """Yield the work of modelling synthetic data, or of examining recorded ones."""
    job, earth = problem.job, problem.earth
    if problem.source is None:
        mesh = full_mesh(job, earth.grid, job.synthetic.refine)
        yield "modelling", _forward(earth, mesh, survey.with_fewest_sources(), problem.pairs), 1
    if measures(problem, 0):
        pairs, probes = needed(problem.schedule[:1])[-2:], probe_survey(survey, earth.grid)
        load = Workload.forward(meshes.allowed(pairs[-1][0]), len(pairs), probes)
        yield "measuring", load, _ESTIMATING[earth.grid.ndim]
        if earth.point_sources or job.may_try_point_sources:
            load = _forward(replace(earth, point_sources=True), meshes.full, probes, pairs)
            yield "measuring", load, _SUMMING if earth.point_sources else 1
    if problem.screened:
        band = plan_screening(BandPlanner.of(problem, survey), problem.pairs)
        yield "screening", band.workload, 1
        yield "screening", _forward(earth, meshes.full, survey, band.pairs), 1


def _report(problem: Problem, meshes: Meshes, survey: Survey, averaged: bool) -> Iterator[Work]:
    """Yield the work of the report: the data on the full grid, the coverage and a shot gather."""
    earth, report = problem.earth, problem.job.run.report
    pairs = needed(problem.schedule[-1:])
    # In 3D the batches have made the start's data, and the result's take the coarse meshes.
    if report and (earth.grid.ndim == 2 or averaged or not meshes.coarsen):
        pairs = problem.pairs
    yield "report", _forward(earth, meshes.full, survey, pairs), 2 if earth.grid.ndim == 2 else 1
    if report:
        yield "report", plan_coverage(meshes, survey, problem.pairs[0][0]), 1
    if (band := sample_band(problem)) and problem.records:
        count = len(band.comb(problem.records.duration + band.ringing))
        shots = survey.of_shots(slice(0, min(SAMPLE_SHOTS, len(survey.sources)))).trimmed()
        yield "report", Workload.forward(meshes.allowed(band.high), count, shots), 1


def forecast_run(
    problem: Problem, planner: Planner, survey: Survey, machine: Machine | None = None
) -> Forecast:
    """Project a run's cost, or raise InputError if a workload that it needs does not fit in memory.

    The `survey` is the one after any swap by reciprocity. The times are for the `machine`, or for
    the planner's. Every batch is taken to make all its iterations, and to run no other strategy.
    """
    machine, meshes = machine or planner.machine, Meshes.of(problem.job, problem.earth)
    combined = combination(survey, problem.combining_cell)
    fitted = survey if combined is None else combined.survey
    plans = plan_batches(problem, fitted)
    work = [
        *_preparation(problem, meshes, survey),
        *_batches(problem.earth, fitted, plans),
        *_report(problem, meshes, survey, averaged=combined is not None),
    ]
    tasks: dict[str, Cost] = defaultdict(Cost)
    for task, load, iterations in work:
        costs = planner.costs(load, machine=machine)
        tasks[task] += iterations * costs.iteration()
        if load.method == "fwi":
            tasks[task] += costs.illumination()
        tasks["set-up" if task == "steps" else task] += costs.set_up()
    if problem.records is not None:
        tasks["reading"] = Cost(0, machine.sample * problem.records.sample_count / planner.ranks)
    if problem.job.run.figures:
        tasks["report"] += Cost(0, _FIGURES)
    return Forecast(plans, [load for _, load, _ in work], tasks)
