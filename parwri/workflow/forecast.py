"""This module projects a run's cost, and chooses the cheaper engine for each of its meshes.

The projection is each batch's iterations times their cost, plus an allowance for everything else.
It does not follow the run's decisions or its caches, so it holds only to within `MARGIN`.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from parwri.earth.elements import AnyMesh
from parwri.errors import InputError
from parwri.inputs.dataset import Dataset
from parwri.inputs.earth import Earth
from parwri.inputs.stages import angular, needed
from parwri.job.running import Run
from parwri.job.schema import Job
from parwri.planning.cost import Cost, Machine
from parwri.planning.plan import (
    SAMPLE_SHOTS,
    BatchPlan,
    BatchPlanner,
    Meshes,
    plan_coverage,
    probe_survey,
    sample_band,
)
from parwri.planning.planner import Planner
from parwri.planning.stepping import nodes_of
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
    """A forecast has the batches' plans, and the `work` of all tasks.

    Every batch is taken to make all its iterations, and to run no other strategy.
    samples: how many of the records' are read.
    """

    plans: list[BatchPlan]
    work: list[Work]
    samples: int
    figures: bool

    @property
    def loads(self) -> list[Workload]:
        """These are the workloads that must fit in memory."""
        return [load for _, load, _ in self.work]

    def tasks(self, planner: Planner, machine: Machine | None = None) -> dict[str, Cost]:
        """Return each task's cost on a `machine`. Raise InputError if a workload does not fit."""
        machine, tasks = machine or planner.machine, defaultdict[str, Cost](Cost)
        for task, load, iterations in self.work:
            costs = planner.costs(load, machine=machine)
            tasks[task] += iterations * costs.iteration()
            if load.method == "fwi":
                tasks[task] += costs.illumination()
            tasks["set-up" if task == "steps" else task] += costs.set_up()
        if self.samples:
            tasks["reading"] = Cost(0, machine.sample * self.samples / planner.ranks)
        if self.figures:
            tasks["report"] += Cost(0, _FIGURES)
        return tasks

    def seconds(self, planner: Planner, machine: Machine | None = None) -> float:
        """Return the time (s) of the whole run, which is infinite if it does not fit."""
        try:
            return sum(cost.seconds for cost in self.tasks(planner, machine).values())
        except InputError:
            return math.inf

    def cheapest(self, planner: Planner) -> Planner:
        """Return the planner that steps those meshes in time on which that saves time."""
        if planner.stepped_from is not None:
            return planner
        sizes = [math.inf, *sorted({nodes_of(load) for load in self.loads}, reverse=True)]
        planners = [planner.with_stepping_from(nodes) for nodes in sizes]
        if math.isinf(self.seconds(best := min(planners, key=self.seconds))):
            return planners[-1]  # Its refusal names the least memory.
        return best


def _forward(earth: Earth, mesh: AnyMesh, survey: Survey, pairs: Pairs) -> Workload:
    """Return the workload of modelling data, in which 2D point sources take several wavenumbers."""
    count = len(pairs)
    if earth.sums_wavenumbers:
        count *= len(wavenumber_sum(survey, earth.grid, angular(pairs), earth.speeds))
    return replace(Workload.forward(mesh, count, survey), factorized=earth.sums_wavenumbers)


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


def _batches(
    meshes: Meshes, earth: Earth, survey: Survey, plans: list[BatchPlan]
) -> Iterator[Work]:
    """Yield each batch's iterations, its data on the full grid, and its validation."""
    corrections = 1.0
    if earth.grid.ndim == 3:  # batches that share a frequency share its correction
        pairs = [pair for plan in plans for pair in plan.reduced.pairs]
        corrections = len(set(pairs)) / len(pairs)
    for plan in plans:
        yield from _iterations(plan)
        if plan.workloads[0].mesh.coarse or earth.sums_wavenumbers:
            yield "set-up", _forward(earth, plan.full, survey, plan.reduced.pairs), corrections
        if not plan.reduced.workload.size.windows.whole:  # What they leave out is measured.
            mesh = meshes.allowed(min(plan.batch.frequencies))
            yield "set-up", Workload.forward(mesh, 1, survey), 2
        if plan.stage.runs == "auto" and plan.validation:
            yield "validation", plan.validation.workload, 2


def _preparation(job: Job, dataset: Dataset, batches: BatchPlanner) -> Iterator[Work]:
    """Yield the work of modelling synthetic data, or of examining recorded ones."""
    schedule, earth, survey = batches.schedule, batches.earth, batches.survey
    meshes = batches.meshes
    if dataset.source is None:
        mesh = replace(earth.full_mesh(dataset.synthetic.refine), margin=math.inf)
        yield "modelling", _forward(earth, mesh, survey.with_fewest_sources(), schedule.pairs), 1
    if dataset.estimates_physics and batches.misfits.first(schedule.stage_of(0)) != "phase":
        pairs, probes = needed(schedule.batches[:1])[-2:], probe_survey(survey, earth.grid)
        load = Workload.forward(meshes.allowed(pairs[-1][0]), len(pairs), probes)
        yield "estimation", load, _ESTIMATING[earth.grid.ndim]
        if earth.point_sources or job.estimates_source_type:
            load = _forward(
                replace(earth, point_sources=True), meshes.exact(pairs[-1][0]), probes, pairs
            )
            yield "estimation", load, _SUMMING if earth.point_sources else 1
    if dataset.screened:
        band = batches.screening()
        yield "screening", band.workload, 1
        if not earth.elastic:
            yield "screening", _forward(earth, meshes.full, survey, band.pairs), 1


def _report(run: Run, dataset: Dataset, batches: BatchPlanner, averaged: bool) -> Iterator[Work]:
    """Yield the work of the report: the data on the full grid, the coverage and a shot gather."""
    schedule, earth, survey = batches.schedule, batches.earth, batches.survey
    meshes, pairs = batches.meshes, needed([schedule[-1]])
    # In 3D the batches have made the start's data, and the result's take the coarse meshes.
    if run.report and (earth.grid.ndim == 2 or averaged or not meshes.coarsen):
        pairs = schedule.pairs
    yield "report", _forward(earth, meshes.full, survey, pairs), 2 if earth.grid.ndim == 2 else 1
    if run.report:
        yield "report", plan_coverage(meshes, survey, schedule.pairs[0][0]), 1
    if (band := sample_band(dataset, earth.grid, schedule, run)) and dataset.records:
        count = len(band.frequencies(dataset.records.duration + band.ringing))
        shots = survey.of_shots(slice(0, min(SAMPLE_SHOTS, len(survey.sources)))).trimmed()
        yield "report", Workload.forward(meshes.allowed(band.high), count, shots), 1


def forecast_run(job: Job, dataset: Dataset, batches: BatchPlanner) -> Forecast:
    survey = batches.survey
    combined = combination(survey, dataset.combining_cell(batches.earth, batches.schedule))
    fitted = survey if combined is None else combined.survey
    plans = replace(batches, survey=fitted).batches()
    work = [
        *_preparation(job, dataset, batches),
        *_batches(batches.meshes, batches.earth, fitted, plans),
        *_report(job.run, dataset, batches, averaged=combined is not None),
    ]
    samples = 0 if dataset.records is None else dataset.records.sample_count
    return Forecast(plans, work, samples, job.run.figures)
