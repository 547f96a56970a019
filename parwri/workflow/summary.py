"""This module writes the summary and the projection that `check` prints and a run logs first.

The projection is each batch's iterations times their cost, plus an allowance for everything else.
It does not follow the run's decisions or its caches, so it holds only to within `MARGIN`.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from parwri.arrays import Real
from parwri.earth.elements import AnyMesh
from parwri.earth.grid import describe_extent
from parwri.errors import InputError
from parwri.estimation import estimate
from parwri.inputs.dataset import Dataset
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.inputs.stages import angular, needed, points_per_wavelength
from parwri.job.schema import Job, Run
from parwri.job.stage import Stage
from parwri.planning.cluster import Cluster
from parwri.planning.cost import Cost, Machine, this_core
from parwri.planning.plan import (
    IRWRI,
    SAMPLE_SHOTS,
    BatchPlan,
    BatchPlanner,
    Meshes,
    plan_coverage,
    probe_survey,
    sample_band,
    strategies_of,
)
from parwri.planning.planner import FIGURE_BYTES, RETAINED_BYTES, Planner
from parwri.planning.workload import Workload
from parwri.simulation.point_sources import wavenumber_sum
from parwri.survey.combining import combination
from parwri.survey.geometry import Survey
from parwri.timing import TASKS
from parwri.workflow.preparation import batch_planner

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

_EFFICIENT = 0.5
_COUNTS = [2**power for power in range(13)]


@dataclass(frozen=True)
class Forecast:
    """A forecast has the batches' plans, the workloads that must fit, and each task's cost."""

    plans: list[BatchPlan]
    loads: list[Workload]
    tasks: dict[str, Cost]


def _forward(earth: Earth, mesh: AnyMesh, survey: Survey, pairs: Pairs) -> Workload:
    """Return the workload of modelling data, in which 2D point sources take several wavenumbers."""
    count = len(pairs)
    if earth.sums_wavenumbers:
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


def forecast_run(
    job: Job,
    dataset: Dataset,
    batches: BatchPlanner,
    planner: Planner,
    machine: Machine | None = None,
) -> Forecast:
    """Project a run's cost, or raise InputError if a workload that it needs does not fit in memory.

    The times are for the `machine`, or for the planner's. Every batch is taken to make all its
    iterations, and to run no other strategy.
    """
    machine, survey = machine or planner.machine, batches.survey
    combined = combination(survey, dataset.combining_cell(batches.earth, batches.schedule))
    fitted = survey if combined is None else combined.survey
    plans = replace(batches, survey=fitted).batches()
    work = [
        *_preparation(job, dataset, batches),
        *_batches(batches.meshes, batches.earth, fitted, plans),
        *_report(job.run, dataset, batches, averaged=combined is not None),
    ]
    tasks: dict[str, Cost] = defaultdict(Cost)
    for task, load, iterations in work:
        costs = planner.costs(load, machine=machine)
        tasks[task] += iterations * costs.iteration()
        if load.method == "fwi":
            tasks[task] += costs.illumination()
        tasks["set-up" if task == "steps" else task] += costs.set_up()
    if dataset.records is not None:
        tasks["reading"] = Cost(0, machine.sample * dataset.records.sample_count / planner.ranks)
    if job.run.figures:
        tasks["report"] += Cost(0, _FIGURES)
    return Forecast(plans, [load for _, load, _ in work], tasks)


def _seconds(planner: Planner, load: Workload, ranks: int) -> float | None:
    """Return the time (s) of an iteration on so many ranks, or None if it does not fit."""
    try:
        return replace(planner, ranks=ranks, held=0.0).seconds(load)
    except InputError:
        return None


def _useful(planner: Planner, load: Workload) -> tuple[int, int, float]:
    """Return the fewest ranks that fit, the most that are efficient, and the speed-up.

    Efficient means at 50% parallel efficiency or more, relative to the smallest run that fits.
    Only powers of two are considered.
    """
    times = {ranks: _seconds(planner, load, ranks) for ranks in _COUNTS}
    fitting = {ranks: seconds for ranks, seconds in times.items() if seconds is not None}
    fitting = fitting or {planner.ranks: planner.seconds(load)}
    fewest = min(fitting)
    work = fewest * fitting[fewest]
    most = max(ranks for ranks, seconds in fitting.items() if _EFFICIENT * ranks * seconds <= work)
    return fewest, most, fitting[fewest] / fitting[most]


def advice(planner: Planner, load: Workload, frequencies: int) -> str:
    """Say how many ranks the costliest batch can use, in a job of so many `frequencies`."""
    fewest, ranks, gain = _useful(planner, load)
    against = "one's speed" if fewest == 1 else f"the speed of the {fewest} that its memory needs"
    text = f"ranks: this job uses up to {ranks} well, for {gain:.1f} times {against} (a projection)"
    batch = min(2 * load.frequencies, frequencies)
    more = _useful(planner, replace(load, frequencies=batch))[1] if batch > load.frequencies else 0
    if more > ranks:
        return f"{text}. With `batch = {batch}` it would use {more}"
    return f"{text}. More frequencies in a batch, more shots or a finer grid would use more"


def _range(values: Real, form: str) -> str:
    return f"{values.min():{form}} to {values.max():{form}}"


def _method(index: int, stage: Stage, time_lapse: bool) -> str:
    """Name the method of a stage, and the keys that selected it."""
    if time_lapse:
        return f"stage {index + 1}: both surveys at once, with TV on the change"
    if stage.runs == "auto":
        return f"stage {index + 1}: the default method"
    if stage.method != "auto":
        return f"stage {index + 1}: {stage.method}, as `method` says"
    keys = ", ".join(f"`{key}`" for key in stage.irwri_keys)
    return f"stage {index + 1}: irwri alone, because the stage states {keys}"


def describe_solves(counts: Mapping[str, float]) -> str:
    """Give the total number of solves, and that of each of the `TASKS`."""
    listed = ", ".join(f"{task} {counts[task]:.0f}" for task in TASKS if counts.get(task))
    return f"solves: {sum(counts.values()):.0f} ({listed})"


def _memory(forecast: Forecast, planner: Planner, figures: bool) -> list[str]:
    """Describe the rank layout, and the peak memory of a rank."""
    plans, loads = forecast.plans, forecast.loads
    first = plans[0].lower or plans[0]
    if IRWRI in strategies_of(first) and planner.fits(first.extended.workload):
        loads = [*loads, first.extended.workload]
    possible = [load for plan in plans for load in plan.workloads if planner.fits(load)]
    largest = max((load for load in loads if load in possible), key=planner.peak)
    solving, fullest = planner(largest), max(loads, key=planner.peak)
    parts = planner.bytes(fullest, planner(fullest))
    if figures and planner.peak(fullest) < RETAINED_BYTES:
        parts["figures"] = FIGURE_BYTES
    listed = ", ".join(f"{name} {size / 1e9:.2f}" for name, size in parts.items())
    lines = [
        f"layout on {planner.ranks} rank(s), for the largest batch: {solving.layout}; "
        f"data-space form, {largest.window.size} unknowns, "
        f"sources in blocks of {solving.block}",
        f"memory per rank: {sum(parts.values()) / 1e9:.2f} GB of {planner.budget / 1e9:.2f} GB "
        f"({listed})",
    ]
    if (most := max(map(planner.peak, possible))) > 1.05 * sum(parts.values()):
        lines.append(f"up to {most / 1e9:.2f} GB if IR-WRI is needed up to the last batch")
    if too_large := [plan.number + 1 for plan in plans if not planner.fits(plan.workloads[-1])]:
        lines.append(f"IR-WRI does not fit in memory from batch {too_large[0]} on")
    return lines


def _costs(problem: Problem, planner: Planner, survey: Survey, advising: bool) -> list[str]:
    job, stated = problem.job, problem.job.solver.machine is not None
    batches = batch_planner(problem, survey)
    machine = None if stated else this_core()
    try:
        forecast = forecast_run(job, problem.dataset, batches, planner, machine)
    except InputError as error:
        raise InputError(f"{problem.name}: solver.memory: {error}") from None
    lines = _memory(forecast, planner, job.run.figures)
    solves = describe_solves({task: cost.solves for task, cost in forecast.tasks.items()})
    lines.append(f"projected {solves}, if every iteration is made")
    if any(map(strategies_of, forecast.plans)):
        lines.append("a batch that finds salt or fits poorly takes two to four times as long")
    if (
        problem.dataset.estimates_physics
        and job.estimates_source_type
        and not problem.earth.elastic
    ):
        lines.append("if the data prefer point sources, the run takes about half as long again")
    basis = "`solver.machine`" if stated else "a short timing of this core"
    minutes = sum(cost.seconds for cost in forecast.tasks.values()) / 60
    lines.append(f"time: about {max(minutes, 0.1):.1f} min (a projection, from {basis})")
    lines.append(f"margin: solves within a factor of {MARGIN:g} and time within about 2, in tests")
    if job.has_tomography:
        lines.append("first breaks, tomography and keeping the picks in fit come on top of that")
    if advising:
        dearest = max((plan.workloads[0] for plan in forecast.plans), key=planner.seconds)
        lines.append(advice(planner, dearest, len(problem.schedule.frequencies)))
    return lines


def _earth(earth: Earth) -> list[str]:
    grid, start, (lower, upper) = earth.grid, earth.start.velocity, earth.limits.velocity
    nodes = f"{' × '.join(map(str, grid.shape))} nodes ({', '.join(grid.names)})"
    extent = describe_extent(grid.origin, grid.end) + (
        ", free surface" if earth.free_surface else ""
    )
    bounds = f"bounds {lower.min():.0f} to {upper.max():.0f} m/s"
    lines = [f"grid: {nodes}, {extent}", f"start: {_range(start, '.0f')} m/s; {bounds}"]
    if (vs := earth.start.vs) is not None:
        solid = vs > 0
        ratios = _range(start[solid] / vs[solid], ".2f")
        lines.append(f"shear waves: Vs {_range(vs[solid], '.0f')} m/s, and Vp/Vs {ratios}")
    if earth.floor is not None:
        lines.append(f"sea floor: {_range(earth.floor.depth, 'g')} m")
    if earth.surface is not None:
        lines.append(f"free surface: z = {_range(earth.surface.depth, 'g')} m")
    if (vti := earth.thomsen) is not None:
        lines.append(f"VTI: ε {_range(vti.epsilon, '.3g')}, δ {_range(vti.delta, '.3g')}")
    if (density := earth.physics.density_in(earth.start)) is not None:
        lines.append(f"density: {_range(density, '.0f')} kg/m³")
        if isinstance(earth.density, str):
            lines[-1] += ", by Gardner's rule in each batch's first model"
    return lines


def summarize(problem: Problem, cluster: Cluster, advising: bool = False) -> list[str]:
    """Return the lines of the summary, or raise InputError if the job does not fit in memory."""
    job, earth, survey = problem.job, problem.earth, problem.survey.trimmed().by_position()
    lines = _earth(earth)
    for name, points in (("sources", survey.sources), ("receivers", survey.receivers)):
        extent = describe_extent(points.min(axis=0), points.max(axis=0))
        lines.append(f"{name}: {len(points)}, {extent}")
    lines.append(f"traces: {survey.count}")
    if earth.point_sources:
        lines.append(estimate.point_sources(earth, problem.survey, problem.pairs))
    if not problem.schedule:
        return lines + problem.notes
    if problem.reciprocal(survey):
        lines.append("reciprocity: the receivers act as sources")
        survey = survey.swapped()
    lowest, highest = problem.pairs[0][0], problem.pairs[-1][0]
    sampling = points_per_wavelength(earth.grid, earth.start.slowest.min(), highest)
    lines.append(
        f"frequencies: {lowest:g} to {highest:g} Hz in {len(problem.schedule)} batches, at least "
        f"{sampling:.1f} points per wavelength in the start"
    )
    lines.append(f"solver: {cluster.backend.description}")
    lines += [_method(i, stage, problem.baseline is not None) for i, stage in enumerate(job.stage)]
    return lines + problem.notes + _costs(problem, cluster.planner, survey, advising)
