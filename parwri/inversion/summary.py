"""What `check` prints, and a run logs first: extents, sampling, rank layout and memory."""

from collections.abc import Mapping

from parwri.errors import InputError
from parwri.inputs.checks import points_per_wavelength
from parwri.inputs.problem import Problem
from parwri.inversion.data.observed import reciprocal
from parwri.inversion.setting import words
from parwri.job.stage import Stage
from parwri.physics.grid import describe_extent
from parwri.physics.survey import Survey
from parwri.planning.advice import advice
from parwri.planning.cluster import Cluster
from parwri.planning.forecast import forecast_run
from parwri.planning.memory import FIGURE_BYTES, RETAINED_BYTES
from parwri.planning.planner import Planner
from parwri.planning.speed import this_core
from parwri.planning.workload import Workload
from parwri.timing import TASKS


def _count(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def _method(index: int, stage: Stage, time_lapse: bool) -> str:
    """And what selected it."""
    if time_lapse:
        return f"stage {index + 1}: both surveys at once, with TV on the change"
    if stage.runs == "auto":
        return f"stage {index + 1}: the default method, which tries several ways and judges them"
    if stage.method != "auto":
        return f"stage {index + 1}: {stage.method}, as `method` says"
    keys = ", ".join(f"`{key}`" for key in stage.irwri_keys)
    return f"stage {index + 1}: irwri alone, because the stage states {keys}"


def describe_solves(counts: Mapping[str, float]) -> str:
    """By the `TASKS`."""
    listed = ", ".join(f"{task} {counts[task]:.0f}" for task in TASKS if counts.get(task))
    return f"solves: {sum(counts.values()):.0f} ({listed})"


def _costs(problem: Problem, planner: Planner, survey: Survey, advising: bool) -> list[str]:
    stated = problem.job.solver.machine is not None
    try:
        forecast = forecast_run(problem, planner, survey, None if stated else this_core())
    except InputError as error:
        raise InputError(f"{problem.name}: solver.memory: {error}") from None

    possible = [load for plan in forecast.plans for load in plan.workloads]
    cramped = [plan.number + 1 for plan in forecast.plans if not planner.fits(plan.workloads[-1])]
    possible = [load for load in possible if planner.fits(load)]

    def peak(load: Workload) -> float:
        return sum(planner.bytes(load, planner(load)).values())

    largest = max((load for load in forecast.loads if load in possible), key=peak)
    strategy, fullest = planner(largest), max(forecast.loads, key=peak)
    parts = planner.bytes(fullest, planner(fullest))
    if problem.job.run.figures and peak(fullest) < RETAINED_BYTES:
        parts["figures"] = FIGURE_BYTES
    listed = ", ".join(f"{name} {size / 1e9:.2f}" for name, size in parts.items())
    lines = [
        f"layout on {planner.ranks} rank(s), for the largest batch: {strategy.layout}; "
        f"{strategy.form} form, {largest.mesh.size} unknowns, "
        f"sources in blocks of {strategy.block}",
        f"memory per rank: {sum(parts.values()) / 1e9:.2f} GB of {planner.budget / 1e9:.2f} GB "
        f"({listed})",
    ]
    if (most := max(map(peak, possible))) > 1.05 * sum(parts.values()):
        lines.append(f"up to {most / 1e9:.2f} GB if IR-WRI goes on winning until the last batch")
    if cramped:
        lines.append(f"IR-WRI has no room for a try from batch {cramped[0]} on")
    assumed = "every iteration is made"
    if forecast.tried:
        assumed += ", and each kind of try is made once"
    solves = describe_solves({task: cost.solves for task, cost in forecast.tasks.items()})
    lines.append(f"projected {solves}, if {assumed}")
    if problem.measured and problem.job.may_try_point_sources:
        lines.append("if the data prefer point sources, the run takes about half as long again")
    seconds, basis = (
        forecast.seconds,
        "`solver.machine`" if stated else "a short timing of this core",
    )
    lines.append(f"time: about {max(seconds / 60, 0.1):.1f} min (a projection, from {basis})")
    if problem.job.has_tomography:
        lines.append("first breaks, tomography and keeping the picks in fit come on top of that")
    if advising:
        dearest = max((plan.workloads[0] for plan in forecast.plans), key=planner.seconds)
        count = len({f for batch in problem.schedule for f in batch.frequencies})
        lines.append(advice(planner, dearest, count))
    return lines


def summarize(problem: Problem, cluster: Cluster, advising: bool = False) -> list[str]:
    """Raises InputError if the job cannot fit in memory."""
    job, earth, planner, grid = problem.job, problem.earth, cluster.planner, problem.earth.grid
    survey, v = problem.survey.trimmed().by_position(), earth.start.velocity
    lines = [
        f"grid: {_count(grid.shape)} nodes ({', '.join(grid.names)}), "
        f"{describe_extent(grid.origin, grid.end)}" + ", free surface" * job.grid.free_surface,
        f"start: {v.min():.0f} to {v.max():.0f} m/s; "
        f"bounds {earth.limits.velocity[0].min():.0f} to "
        f"{earth.limits.velocity[1].max():.0f} m/s",
    ]
    if earth.floor is not None:
        lines.append(f"sea floor: {earth.floor.depth.min():g} to {earth.floor.depth.max():g} m")
    if earth.surface is not None:
        lines.append(
            f"free surface: z = {earth.surface.depth.min():g} to {earth.surface.depth.max():g} m"
        )
    if (vti := earth.thomsen) is not None:
        lines.append(
            f"VTI: ε {vti.epsilon.min():.3g} to {vti.epsilon.max():.3g}, "
            f"δ {vti.delta.min():.3g} to {vti.delta.max():.3g}"
        )
    if (density := earth.density_in(earth.start)) is not None:
        rule = ", by Gardner's rule in each batch's first model" * isinstance(earth.density, str)
        lines.append(f"density: {density.min():.0f} to {density.max():.0f} kg/m³{rule}")
    for name, points in (("sources", survey.sources), ("receivers", survey.receivers)):
        lines.append(
            f"{name}: {len(points)}, {describe_extent(points.min(axis=0), points.max(axis=0))}"
        )
    lines.append(f"traces: {survey.count}")
    if earth.point_sources:
        lines.append(words.point_sources(problem))
    if not problem.schedule:
        return [*lines, *problem.notes]
    if reciprocal(problem, survey):
        lines.append("reciprocity: the receivers act as sources")
        survey = survey.swapped()
    frequencies = [f for batch in problem.schedule for f in batch.frequencies]
    lines += [
        f"frequencies: {min(frequencies):g} to {max(frequencies):g} Hz in "
        f"{len(problem.schedule)} batches, at least "
        f"{points_per_wavelength(grid, v.min(), max(frequencies)):.1f} points per wavelength "
        "in the start",
        f"solver: {cluster.backend.description}",
        *(
            _method(index, stage, problem.baseline is not None)
            for index, stage in enumerate(job.stage)
        ),
        *problem.notes,
    ]
    return lines + _costs(problem, planner, survey, advising)
