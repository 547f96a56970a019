"""The ranks, solver and planner that a problem is computed with."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from parwri.arrays import Complex
from parwri.compiled import compile_all
from parwri.errors import Faults, InputError, closing_together
from parwri.inputs.problem import Problem
from parwri.job.schema import Job
from parwri.methods.engine import Engine
from parwri.methods.engines import Engines
from parwri.methods.forward import Terms, summed_data
from parwri.parallel.comm import Comm
from parwri.parallel.resources import node_memory, requested_threads
from parwri.physics.acoustics import Acoustics
from parwri.physics.gathers import Spectra
from parwri.physics.medium import Medium
from parwri.physics.point_sources import LineSources, wavenumber_sum
from parwri.physics.vti import wave_operator
from parwri.planning.known_data import KnownData, fingerprint
from parwri.planning.machine import Machine, read_machine
from parwri.planning.memory import data_bytes, result_bytes
from parwri.planning.planner import Planner
from parwri.planning.workload import Workload
from parwri.priors.decomposed import process_grid
from parwri.solvers import petsc
from parwri.solvers.choice import Backend, choose_backend
from parwri.solvers.mumps import low_rank_options
from parwri.solvers.options import try_options


@dataclass(frozen=True)
class Cluster:
    world: Comm
    backend: Backend
    planner: Planner
    engines: Engines
    _known: KnownData = field(default_factory=KnownData)

    def engine(self, load: Workload, acoustics: Acoustics) -> AbstractContextManager[Engine]:
        with self.world.agreeing():
            strategy = self.planner(load)
        # A method asks for each operator several times. Modelling may pass through hundreds.
        operator = lru_cache(0 if load.method == "forward" else None)(
            partial(wave_operator, acoustics)
        )
        room = self.planner.room_beside(load)
        return self.engines.start(
            load.mesh, operator, acoustics.speeds[0], strategy, load.frequencies, room
        )

    def _solved(
        self,
        acoustics: Acoustics,
        spectra: Spectra,
        medium: Medium,
        terms: Terms,
        passing: bool = False,
    ) -> Complex:
        load = Workload.forward(acoustics.mesh, len(spectra.frequency) * len(terms), spectra.survey)
        with self.engine(load, acoustics) as engine:
            return summed_data(engine, spectra, medium, terms, passing)

    def unit_data(
        self,
        acoustics: Acoustics,
        spectra: Spectra,
        medium: Medium,
        point_sources: bool = False,
        keep: bool = False,
        passing: bool = False,
    ) -> Complex:
        """Data for a unit wavelet, at the survey and frequencies of `spectra`. Collective.

        `point_sources` asks for those of a 2D grid, in place of its line sources.
        `keep` is for the job's start, about which many steps ask. For a `passing` model, a
        nearby one's factors may do.
        """
        mesh = acoustics.mesh
        terms: Terms = LineSources()
        if point_sources:
            terms = wavenumber_sum(spectra.survey, mesh.grid, spectra.omega, acoustics.speeds)
        if not keep:
            return self._solved(acoustics, spectra, medium, terms, passing)
        mark = fingerprint(spectra.survey, acoustics, medium, terms if point_sources else None)
        lacking = [row is None for row in self._known.get(spectra, mesh.shape, mark)]
        if rows := np.flatnonzero(np.any(self.world.gather(lacking), axis=0)).tolist():
            some = spectra.select(rows)
            self._known.put(some, mesh.shape, mark, self._solved(acoustics, some, medium, terms))
        return np.array(self._known.get(spectra, mesh.shape, mark))


def _options(job: Job) -> dict[str, object]:
    solver = job.solver
    options: dict[str, object] = {}
    if solver.low_rank:
        options |= low_rank_options(solver.low_rank)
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
        backend = choose_backend(name, options)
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
    try:
        return read_machine(Path(path))
    except InputError as error:
        raise InputError(f"{problem.name}: solver.machine: {error}") from None


@contextmanager
def assemble(
    problem: Problem, world: Comm, ranks: int | None = None, per_node: int | None = None
) -> Iterator[Cluster]:
    """For the ranks of `world`, or to plan for `ranks`, `per_node` on each node like this one."""
    job, ranks = problem.job, ranks or world.size
    with world.agreeing():
        backend, machine = _backend(problem, ranks), _machine(problem)
    node = world.node()
    budget = min(world.gather(node_memory() / (per_node or node.size)))
    node.free()
    threads = job.solver.threads or requested_threads()
    held = data_bytes(problem, ranks)
    planner = Planner(
        job,
        ranks,
        1e9 * job.solver.memory if job.solver.memory else budget,
        held,
        backend,
        machine,
        problem.earth.width,
        threads,
        problem.earth.surface is None,
        result_bytes(problem),
    )
    # One rank compiles and fills the cache, and the others then load from it.
    world.on_root(partial(compile_all, planner.in_single(problem.earth.grid)))
    engines = Engines(world, backend)
    with (
        closing_together(engines.close),
        threadpool_limits(threads),
        np.errstate(over="ignore", invalid="ignore"),
    ):
        yield Cluster(world, backend, planner, engines)
