"""This module writes the summary and the projection that `check` prints and a run logs first."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from parwri.arrays import Real
from parwri.earth.grid import describe_extent
from parwri.errors import InputError
from parwri.estimation import estimate
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.inputs.stages import points_per_wavelength
from parwri.job.stage import Stage
from parwri.planning.cluster import Cluster
from parwri.planning.cost import Machine, this_core
from parwri.planning.engines import lacking
from parwri.planning.plan import (
    strategies_of,
)
from parwri.planning.planner import FIGURE_BYTES, RETAINED_BYTES, Planner
from parwri.planning.stepping import timed_cell
from parwri.planning.workload import Workload
from parwri.simulation.stepping import compiler
from parwri.timing import TASKS
from parwri.workflow.forecast import MARGIN, Forecast, forecast_run
from parwri.workflow.preparation import batch_planner

_EFFICIENT = 0.5
_COUNTS = [2**power for power in range(13)]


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
    against = "one rank's speed"
    if fewest > 1:
        against = f"the speed of the {fewest} that its memory needs"
    text = f"ranks: this job uses up to {ranks} well, at {gain:.1f} times {against} (a projection)"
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


def _layout(planner: Planner, load: Workload) -> str:
    plan, opening = planner(load), f"layout on {planner.ranks} rank(s), for the largest batch"
    if not plan.stepped:
        sizes = f"{load.window.size} unknowns, sources in blocks of {plan.block}"
        return f"{opening}: {plan.layout}; {sizes}"
    sources, windows = load.size.sources, len(load.size.windows)
    text = f"{opening}: time stepping on {load.window.size} unknowns"
    text += f" in each of {windows} windows" * (windows > 1)
    text += f", for up to {math.ceil(sources / planner.ranks)} of {sources} sources on a rank"
    return text + ", whose wavefields are made twice" * (load.method == "fwi" and not plan.store)


def _memory(forecast: Forecast, planner: Planner) -> list[str]:
    """Describe the rank layout, and the peak memory of a rank."""
    plans, loads = forecast.plans, forecast.loads
    possible = [load for plan in plans for load in plan.workloads if planner.fits(load)]
    largest = max((load for load in loads if load in possible), key=planner.peak)
    fullest = max(loads, key=planner.peak)
    parts = planner.bytes(fullest, planner(fullest))
    if forecast.figures and planner.peak(fullest) < RETAINED_BYTES:
        parts["figures"] = FIGURE_BYTES
    listed = ", ".join(f"{name} {size / 1e9:.2f}" for name, size in parts.items())
    lines = [
        _layout(planner, largest),
        f"memory per rank: {sum(parts.values()) / 1e9:.2f} GB of {planner.budget / 1e9:.2f} GB "
        f"({listed})",
    ]
    if (most := max(map(planner.peak, possible))) > 1.05 * sum(parts.values()):
        lines.append(f"up to {most / 1e9:.2f} GB if IR-WRI is needed up to the last batch")
    if too_large := [plan.number + 1 for plan in plans if not planner.fits(plan.workloads[-1])]:
        lines.append(f"IR-WRI does not fit in memory from batch {too_large[0]} on")
    return lines


def _engines(
    problem: Problem, forecast: Forecast, planner: Planner, machine: Machine | None
) -> list[str]:
    """Give the projection of each engine alone, and say which batches are stepped in time."""
    name = problem.job.solver.name
    if planner.stepping is None:
        if name != "auto" or problem.earth.grid.ndim == 2:
            return []
        lacks = [f"it has no {what} (`{key}`)" for key, what in lacking(problem).items()]
        reason = next(iter(lacks), compiler.unusable() or "`solver.form` is stated")
        return [f"time stepping is not considered, since {reason}"]
    lines = []
    for engine, nodes in (("factorization", math.inf), ("time stepping", 0)):
        alone = planner.with_stepping_from(nodes)
        if math.isinf(seconds := forecast.seconds(alone, machine)):
            lines.append(f"by {engine} alone: it does not fit in memory")
        else:
            peak = max(map(alone.peak, forecast.loads)) / 1e9
            lines.append(
                f"by {engine} alone: {seconds / 60:.1f} min and {peak:.2f} GB a rank, projected"
            )
    stepped = [plan for plan in forecast.plans if planner.steps(plan.workloads[0])]
    listed = ", ".join(str(plan.number + 1) for plan in stepped)
    lines.append(f"batches that are stepped in time: {listed or 'none'}")
    if any(not plan.batch.damping for plan in stepped):
        otherwise = "the run stops" if name == "time" else "they are factorized"
        lines.append(f"undamped waves must die out for that. If they ring on, {otherwise}")
    return lines


def _costs(problem: Problem, planner: Planner, forecast: Forecast, advising: bool) -> list[str]:
    job, stated = problem.job, problem.job.solver.machine is not None
    machine = None if stated else this_core()
    if machine is not None and any(map(planner.steps, forecast.loads)):
        largest = max(forecast.loads, key=lambda load: load.window.size).window
        machine = replace(machine, cell=timed_cell(largest.shape))
    try:
        tasks = forecast.tasks(planner, machine)
    except InputError as error:
        raise InputError(f"{problem.name}: solver.memory: {error}") from None
    lines = _memory(forecast, planner)
    costliest = max((plan.workloads[0] for plan in forecast.plans), key=planner.seconds)
    solves = describe_solves({task: cost.solves for task, cost in tasks.items()})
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
    minutes = sum(cost.seconds for cost in tasks.values()) / 60
    lines.append(f"time: about {max(minutes, 0.1):.1f} min (a projection, from {basis})")
    if planner.steps(costliest):
        seconds = planner.costs(costliest, machine=machine).iteration().seconds
        lines.append(f"one gradient or iteration of the costliest batch: about {seconds:.3g} s")
    lines.append(f"expect the solves within a factor of {MARGIN:g} of this, and the time within 2")
    lines += _engines(problem, forecast, planner, machine)
    if job.has_tomography:
        lines.append("picking, tomography and fitting the picks take further time")
    if advising:
        lines.append(advice(planner, costliest, len(problem.schedule.frequencies)))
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


class Summary(NamedTuple):
    """This holds the summary's `lines`, and the `planner` that has chosen the run's engines."""

    lines: list[str]
    planner: Planner


def summarize(problem: Problem, cluster: Cluster, advising: bool = False) -> Summary:
    """Summarize a job, or raise InputError if it does not fit in memory."""
    job, earth, survey = problem.job, problem.earth, problem.survey.trimmed().by_position()
    lines = _earth(earth)
    for name, points in (("sources", survey.sources), ("receivers", survey.receivers)):
        extent = describe_extent(points.min(axis=0), points.max(axis=0))
        lines.append(f"{name}: {len(points)}, {extent}")
    lines.append(f"traces: {survey.count}")
    if earth.point_sources:
        lines.append(estimate.point_sources(earth, problem.survey, problem.pairs))
    if not problem.schedule:
        return Summary(lines + problem.notes, cluster.planner)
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
    forecast = forecast_run(job, problem.dataset, batch_planner(problem, survey))
    planner = forecast.cheapest(cluster.planner)
    return Summary(lines + problem.notes + _costs(problem, planner, forecast, advising), planner)
