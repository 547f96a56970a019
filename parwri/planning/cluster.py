"""The ranks, solver and planner that a problem is computed with."""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, fields, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from parwri.arrays import Complex
from parwri.compiled import compile_all
from parwri.errors import Faults, InputError
from parwri.inputs.problem import Problem
from parwri.inputs.schedule import needed
from parwri.io.text.files import read_text
from parwri.job.schema import Job
from parwri.methods.engine import Engine, start_engine
from parwri.methods.forward import Terms, summed_data
from parwri.parallel.comm import Comm
from parwri.parallel.resources import node_memory, requested_threads
from parwri.physics.acoustics import Acoustics
from parwri.physics.gathers import Spectra
from parwri.physics.medium import Medium
from parwri.physics.point_sources import LineSources, wavenumber_sum
from parwri.physics.vti import wave_operator
from parwri.planning.cost import Machine
from parwri.planning.memory import data_bytes
from parwri.planning.planner import Planner
from parwri.planning.workload import Workload
from parwri.priors.decomposed import process_grid
from parwri.solvers import petsc
from parwri.solvers.choice import Backend, choose_backend
from parwri.solvers.options import try_options


@dataclass(frozen=True)
class Cluster:
    world: Comm
    backend: Backend
    planner: Planner

    def engine(self, load: Workload, acoustics: Acoustics) -> AbstractContextManager[Engine]:
        with self.world.agreeing():
            strategy = self.planner(load)
        # A method asks for each operator several times. Modelling may pass through hundreds.
        operator = lru_cache(0 if load.method == "forward" else None)(
            partial(wave_operator, acoustics)
        )
        slowest = acoustics.speeds[0]
        return start_engine(
            self.world, load.mesh, operator, slowest, self.backend, strategy, load.frequencies
        )

    def unit_data(
        self, acoustics: Acoustics, spectra: Spectra, medium: Medium, point_sources: bool = False
    ) -> Complex:
        """Data for a unit wavelet, at the survey and frequencies of `spectra`.

        `point_sources` asks for those of a 2D grid, in place of its line sources.
        """
        mesh = acoustics.mesh
        terms: Terms = LineSources()
        if point_sources:
            terms = wavenumber_sum(spectra.survey, mesh.grid, spectra.omega, acoustics.speeds)
        load = Workload.forward(mesh, len(spectra.frequency) * len(terms), spectra.survey)
        with self.engine(load, acoustics) as engine:
            return summed_data(engine, spectra, medium, terms)


def _options(job: Job) -> dict[str, object]:
    solver = job.solver
    options: dict[str, object] = {}
    if solver.low_rank:
        # The tolerance is absolute, so the matrix is scaled to be of order one.
        options |= {
            "mat_mumps_icntl_35": 2,
            "mat_mumps_cntl_7": solver.low_rank,
            "mat_mumps_icntl_8": 7,
        }
    if solver.out_of_core:
        options |= {"mat_mumps_icntl_22": 1}
    return options | {name.lstrip("-"): value for name, value in solver.options.items()}


def _backend(problem: Problem, ranks: int) -> Backend:
    job, faults, backend = problem.job, Faults(), choose_backend("superlu", {})
    solver, options = job.solver, _options(job)
    with faults.at(f"{problem.name}: solver.name"):
        name, grouped, single = solver.name, (solver.group or 1) > 1, solver.precision == "single"
        tuned = any(not option.startswith("model_") for option in options)
        if name in ("superlu", "fronts") and (tuned or (grouped and name == "superlu")):
            raise InputError(
                "`low_rank`, `out_of_core` and `options` need MUMPS, and `group` that or the fronts"
            )
        if single and (tuned or name not in ("auto", "fronts") or solver.form == "normal"):
            raise InputError(
                '`precision = "single"` needs the dense fronts, in the data-space form'
            )
        if name == "auto" and single:
            name = "fronts"
        elif name == "auto" and grouped and not petsc.unusable("mumps"):
            name = "mumps"
        backend = replace(choose_backend(name, options), single=single)
        if single:
            backend = replace(backend, description="dense fronts in single precision")
    with faults.at(f"{problem.name}: solver.model_step"):
        if solver.model_step == "decomposed" and (reason := petsc.unusable()):
            raise InputError(f"a decomposed model step needs PETSc: {reason}")
        if (
            solver.model_step == "decomposed"
            and process_grid(problem.earth.grid.shape, ranks) is None
        ):
            raise InputError(f"the grid cannot be cut into {ranks} patches")
    if solver.out_of_core and not Path(solver.out_of_core).is_dir():
        faults.add(f"{problem.name}: solver.out_of_core", f"{solver.out_of_core} is not a folder")
    faults.raise_any()
    backend = replace(
        backend, options=options, scratch=solver.out_of_core, sparse_rhs=solver.sparse_rhs
    )
    with faults.at(f"{problem.name}: solver.options"):
        if solver.options and backend.mumps:
            try_options(backend)
    faults.raise_any()
    return backend


def _machine(problem: Problem) -> Machine:
    if (path := problem.job.solver.machine) is None:
        return Machine()
    known = [each.name for each in fields(Machine)]
    try:
        figures = json.loads(read_text(Path(path)))
        if set(figures) <= set(known) and all(0 < x < np.inf for x in figures.values()):
            return Machine(**figures)
    except (ValueError, TypeError, AttributeError):
        pass
    raise InputError(
        f"{problem.name}: solver.machine: {path} must be a JSON table of positive numbers, "
        f"for any of {', '.join(known)}"
    )


@contextmanager
def assemble(
    problem: Problem, world: Comm, ranks: int | None = None, per_node: int | None = None
) -> Iterator[Cluster]:
    """For the ranks of `world`, or to plan for `ranks`, `per_node` on each node like this one."""
    job, ranks = problem.job, ranks or world.size
    with world.agreeing():
        backend, machine = _backend(problem, ranks), _machine(problem)
    # One rank compiles and fills the cache, and the others then load from it.
    world.on_root(compile_all)
    node = world.node()
    budget = min(world.gather(node_memory() / (per_node or node.size)))
    node.free()
    held = data_bytes(problem.survey, len(needed(problem.schedule)), ranks)
    planner = Planner(
        job,
        ranks,
        1e9 * job.solver.memory if job.solver.memory else budget,
        held,
        backend,
        machine,
        problem.earth.width,
    )
    with (
        threadpool_limits(job.solver.threads or requested_threads()),
        np.errstate(over="ignore", invalid="ignore"),
    ):
        yield Cluster(world, backend, planner)
