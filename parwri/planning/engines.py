"""This module says which jobs can be stepped in time, and whether their waves die out."""

import numpy as np

from parwri.earth.mesh import Mesh
from parwri.errors import Faults
from parwri.inputs.problem import Problem
from parwri.job.running import SolverTable
from parwri.parallel.comm import Comm
from parwri.parallel.layout import CommunicatorCache, Layout
from parwri.planning.plan import Meshes
from parwri.planning.stepping import Stepping, Waves
from parwri.simulation.stepping import compiler
from parwri.simulation.stepping.duration import Ringing
from parwri.simulation.stepping.simulation import SteppedSimulation
from parwri.survey.gathers import Spectra

_FOR_FACTORS = "form", "teams", "group", "low_rank", "sparse_rhs", "out_of_core", "options"


def _keys_for_factors(solver: SolverTable) -> list[str]:
    """Return the stated keys that only a direct solver can obey."""
    usual = SolverTable()
    keys = [key for key in _FOR_FACTORS if getattr(solver, key) != getattr(usual, key)]
    if solver.form == "data-space":
        keys.remove("form")
    return keys + ["precision"] * (solver.precision == "double")


def lacking(problem: Problem) -> dict[str, str]:
    """Return what time stepping lacks of all that a job asks for, by the job's key."""
    earth, job = problem.earth, problem.job
    found = {f"solver.{key}": "use for this key" for key in _keys_for_factors(job.solver)}
    if job.model.elastic:
        found["model.start_vs" if job.model.start_vs else "model.true_vs"] = "shear waves"
    if earth.surface is not None:
        found["grid.surface"] = "topography"
    if earth.thomsen is not None and np.any(earth.thomsen.delta > earth.thomsen.epsilon + 1e-6):
        found["model.delta"] = "stable equation where δ exceeds ε"
    for index, stage in enumerate(job.stage):
        for name in {"density", "complex"} & set(stage.invert):
            found[f"stage[{index}].invert"] = f'inversion for "{name}"'
    return found


def stepping_for(problem: Problem, per_node: int) -> Stepping | None:
    """Return the time stepping that is open to a job, or raise InputError if it cannot have it."""
    solver, faults = problem.job.solver, Faults()
    if solver.name == "time":
        if reason := compiler.unusable():
            faults.add(f"{problem.name}: solver.name", f"time stepping cannot run: {reason}")
        for key, what in lacking(problem).items():
            advice = 'Leave out either this or `solver.name = "time"`'
            faults.add(f"{problem.name}: {key}", f"time stepping has no {what}. {advice}")
        faults.raise_any()
        return Stepping(Waves.of(problem, per_node), 0)
    # In 2D a factorization costs less than one run through time.
    if solver.name != "auto" or problem.earth.grid.ndim == 2 or solver.form != "auto":
        return None
    if lacking(problem) or compiler.unusable():
        return None
    return Stepping(Waves.of(problem, per_node), None)


def dies_out(problem: Problem) -> bool:
    """Return whether the undamped waves of one source die out in the start, and any true model.

    They are followed at the job's lowest frequency, on the coarsest mesh that serves it.
    """
    earth, survey = problem.earth, problem.survey.trimmed().with_fewest_sources().by_position()
    middle = len(survey.sources) // 2
    survey = survey.of_shots(slice(middle, middle + 1)).trimmed()
    stated = [frequency for frequency, _ in problem.pairs] or problem.job.synthetic.frequencies
    frequency = min(stated) if stated else earth.slowest / min(earth.grid.spacing) / 8
    spectra = Spectra.zeros(survey, np.array([frequency]), np.zeros(1), Comm())
    mesh = Meshes.of(earth).matched(frequency)
    assert isinstance(mesh, Mesh)
    place = CommunicatorCache(Comm()).take(Layout(1, 1, 1), 1)
    # The true model takes part only where it makes the data.
    true = earth.true if problem.source is None else None
    for medium in filter(None, (earth.start, true)):
        equation = earth.equation(mesh, medium)
        try:
            SteppedSimulation(place, equation, spectra, lambda: 0.0, False).predict(medium)
        except Ringing:
            return False
    return True
