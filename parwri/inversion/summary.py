"""What `check` prints, and a run logs first: extents, sampling, rank layout and memory."""

from parwri.errors import InputError
from parwri.inputs.checks import points_per_wavelength
from parwri.inputs.problem import Problem
from parwri.inversion.data.observed import reciprocal
from parwri.physics.grid import describe_extent
from parwri.planning.advice import advice
from parwri.planning.cluster import Cluster
from parwri.planning.cost import Workload
from parwri.planning.meshes import full_mesh
from parwri.planning.plan import plan_batches


def _count(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


def summarize(problem: Problem, cluster: Cluster, advising: bool = False) -> list[str]:
    """Raises InputError if the job cannot fit in memory."""
    job, earth, planner, grid = problem.job, problem.earth, cluster.planner, problem.earth.grid
    survey, v = problem.survey.trimmed()[0], earth.start.velocity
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
        *problem.notes,
    ]

    batches = plan_batches(problem, survey)
    loads = [plan.workloads[0] for plan in batches] + [w for p in batches for w in p.workloads[1:]]
    refine = job.synthetic.refine if problem.source is None else 1
    ns, nr = survey.mask.shape
    forward = Workload(full_mesh(job, grid, refine), len(set(frequencies)), ns, nr, "forward")
    try:
        plans = [(load, planner(load)) for load in (*loads, forward)]
    except InputError as error:
        raise InputError(f"{problem.name}: solver.memory: {error}") from None
    load, strategy = max(plans[:-1], key=lambda plan: sum(planner.bytes(*plan).values()))
    parts = max((planner.bytes(*plan) for plan in plans), key=lambda found: sum(found.values()))
    times = zip(plans, problem.schedule, strict=False)
    total = sum(planner.seconds(*plan) * (job.stage[b.stage].iterations + 2) for plan, b in times)
    return [
        *lines,
        f"layout on {planner.ranks} rank(s), for the largest batch: {strategy.layout}; "
        f"{strategy.form} form, "
        f"{load.mesh.size} unknowns, sources in blocks of {strategy.block}",
        f"memory per rank: {sum(parts.values()) / 1e9:.2f} GB of {planner.budget / 1e9:.2f} GB ("
        + ", ".join(f"{name} {size / 1e9:.2f}" for name, size in parts.items())
        + ")",
        f"time: about {max(total / 60, 0.1):.1f} min (a projection, "
        "from a cost model of 2 GHz cores)",
        *(
            [
                advice(
                    planner, max(loads[: len(batches)], key=planner.seconds), len(set(frequencies))
                )
            ]
            if advising
            else []
        ),
    ]
