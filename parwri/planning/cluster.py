"""A cluster holds the ranks, the solver and the planner that a job is computed with."""

import gc
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from parwri.arrays import Complex
from parwri.compiled import compile_all, start_compiler
from parwri.earth.elements import AnyMesh
from parwri.earth.medium import Medium
from parwri.errors import Faults, InputError, Reported, closing_together
from parwri.inputs.earth import Earth
from parwri.inputs.problem import Problem
from parwri.job.running import SolverTable
from parwri.parallel.comm import Comm
from parwri.parallel.cores import Cores
from parwri.parallel.resources import node_memory, requested_threads
from parwri.physics.elastic.physics import ElasticEquation
from parwri.physics.protocol import WaveEquation
from parwri.planning.cost import Machine, read_machine
from parwri.planning.engines import dies_out, stepping_for
from parwri.planning.plan import Meshes
from parwri.planning.planner import Planner, data_bytes, result_bytes
from parwri.planning.stepping import THREAD_CELLS
from parwri.planning.workload import Workload
from parwri.priors.domain import process_grid
from parwri.simulation.cache import DataCache, Lifetime
from parwri.simulation.direct.engine import EnginePool
from parwri.simulation.direct.simulation import DirectSimulation
from parwri.simulation.point_sources import PointSourceCorrection, wavenumber_sum
from parwri.simulation.protocol import Simulation, Terms
from parwri.simulation.stepping.simulation import SteppedSimulation
from parwri.solvers import petsc
from parwri.solvers.choice import Backend, choose_backend, try_options
from parwri.solvers.mumps import low_rank_options
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey


@dataclass(frozen=True)
class Cluster:
    """This opens a run's simulations on its ranks, as the `planner` lays them out.

    Undamped spectra are stepped in time only if `dies_out` says so of the job's waves.
    """

    world: Comm
    backend: Backend
    planner: Planner
    engines: EnginePool
    dies_out: Callable[[], bool] = lambda: True
    cache: DataCache = field(default_factory=DataCache)

    def meshes(self, earth: Earth) -> Meshes:
        return Meshes.of(earth, self.planner.solver.coarsen)

    def _can_step(self, spectra: Spectra, terms: Terms | None) -> bool:
        if terms is not None and (len(terms) > 1 or terms.wavenumber(0, spectra.omega[0])):
            return False  # Each wavenumber k_y would need a run of its own at each frequency.
        return bool(spectra.damping.all()) or self.dies_out()

    def _stepped(
        self, load: Workload, equation: WaveEquation, spectra: Spectra, terms: Terms | None
    ) -> SteppedSimulation:
        plan, places = self.planner(load), self.engines.places
        self.engines.drop_spare()
        place = places.take(plan.layout, load.frequencies)
        own, most = place.sources(load.size.sources), load.window.size // THREAD_CELLS
        cores = Cores.of(places.node(), own.stop > own.start, self.planner.threads, most)
        cost = partial(self.planner.seconds, load)
        return SteppedSimulation(place, equation, spectra, cost, plan.store, cores, terms)

    @contextmanager
    def simulation(
        self,
        load: Workload,
        equation: WaveEquation,
        spectra: Spectra,
        terms: Terms | None = None,
    ) -> Iterator[Simulation]:
        """Open a simulation. The way of solving is chosen here, and nowhere else."""
        with self.world.sharing_errors():
            if self.planner.steps(load) and not self._can_step(spectra, terms):
                load = replace(load, factorized=True)
            plan = self.planner(load)
        if plan.stepped:
            stepped = self._stepped(load, equation, spectra, terms)
            yield stepped
            stepped.release()
            return
        room, cost = self.planner.room_beside(load), partial(self.planner.seconds, load)
        shape = (*load.window.shape, *equation.shape[load.mesh.grid.ndim :])
        with self.engines.start(shape, plan, load.frequencies, room) as engine:
            iterating = load.method != "forward"
            simulation = DirectSimulation(engine, equation, spectra, cost, iterating, terms)
            yield simulation
            simulation.release()

    @contextmanager
    def divided(self, sizes: list[int]) -> Iterator[tuple[int, "Cluster"]]:
        """Divide the ranks into parts of these `sizes`. Yield this rank's number and cluster."""
        if len(sizes) == 1:
            yield 0, self
            return
        number = int(np.searchsorted(np.cumsum(sizes), self.world.rank, side="right"))
        ranks = self.world.split(number)
        engines = EnginePool(ranks, self.backend)
        failure = None
        try:
            with closing_together(ranks.free), closing_together(engines.close):
                yield (
                    number,
                    Cluster(
                        ranks,
                        self.backend,
                        self.planner.of_part(ranks.size),
                        engines,
                        self.dies_out,
                    ),
                )
        except Reported as error:
            if not error.agreed:  # Others of its part may be waiting, so all must be ended.
                raise
            failure = error
        with self.world.sharing_errors():
            if failure is not None:
                raise failure

    def frequencies_at_once(self, mesh: AnyMesh, survey: Survey, count: int, usual: int) -> int:
        """Return how many of `count` frequencies to model in one call: all, if they are stepped."""
        load = Workload.forward(mesh, count, survey)
        if not self.planner.steps(load):
            return usual
        while load.frequencies > 1 and not self.planner.fits(load):
            load = replace(load, frequencies=-(-load.frequencies // 2))
        return load.frequencies

    def predict(
        self,
        equation: WaveEquation,
        spectra: Spectra,
        medium: Medium,
        point_sources: bool = False,
        keep: Lifetime | None = None,
        allow_approximate: bool = False,
    ) -> Complex:
        """Return `Simulation.predict` for the survey and the frequencies of the `spectra`.

        `point_sources` asks for those of a 2D grid, in place of its line sources. With `keep`, the
        data come from the cache or go into it. This is collective.
        """
        mesh = equation.mesh
        terms: Terms | None = None
        if point_sources and isinstance(equation, ElasticEquation):
            terms = PointSourceCorrection.of(mesh.grid, medium, equation.surface)
        elif point_sources:
            terms = wavenumber_sum(spectra.survey, mesh.grid, spectra.omega, equation.speeds)

        def solve(some: Spectra) -> Complex:
            load = Workload.forward(
                mesh, len(some.frequency) * (len(terms) if terms else 1), some.survey
            )
            with self.simulation(load, equation, some, terms) as simulation:
                return simulation.predict(medium, allow_approximate)

        if keep is None:
            return solve(spectra)
        return self.cache.data(
            equation, spectra, medium, terms, lambda rows: solve(spectra.select(rows)), keep
        )


def _options(solver: SolverTable) -> dict[str, object]:
    options: dict[str, object] = {}
    if solver.low_rank:
        options |= low_rank_options(solver.low_rank)
    if solver.out_of_core:
        options |= {"mat_mumps_icntl_22": 1}
    return options | {name.lstrip("-"): value for name, value in solver.options.items()}


def _named_backend(solver: SolverTable) -> Backend:
    name, options = solver.name, _options(solver)
    if name == "time":  # The fronts serve for point sources in 2D.
        return Backend("fronts", False, "time stepping by Devito")
    grouped = (solver.group or 1) > 1
    tuned = any(not option.startswith("model_") for option in options)
    if name in ("superlu", "fronts") and (tuned or (grouped and name == "superlu")):
        raise InputError(
            "`low_rank`, `out_of_core` and `options` need MUMPS, and `group` that or the fronts"
        )
    if solver.precision == "single":
        if tuned or name not in ("auto", "fronts"):
            raise InputError('`precision = "single"` needs the dense fronts')
        backend = choose_backend("fronts", options)
        return replace(backend, description="dense fronts in single precision")
    if name == "auto" and grouped and not petsc.unusable("mumps"):
        name = "mumps"
    return choose_backend(name, options)


def _backend(solver: SolverTable, shape: tuple[int, ...], ranks: int, job_name: str) -> Backend:
    """Return the solvers that the job asks for, checked on a grid of this `shape`."""
    faults, table = Faults(), f"{job_name}: solver"
    with faults.at(f"{table}.name"):
        backend = _named_backend(solver)
    if solver.model_step == "decomposed":
        if reason := petsc.unusable():
            faults.add(f"{table}.model_step", f"a decomposed model step needs PETSc: {reason}")
        elif process_grid(shape, ranks) is None:
            faults.add(f"{table}.model_step", f"the grid cannot be cut into {ranks} patches")
    if solver.out_of_core and not Path(solver.out_of_core).is_dir():
        faults.add(f"{table}.out_of_core", f"{solver.out_of_core} is not a folder")
    faults.raise_any()
    backend = replace(backend, options=_options(solver), scratch=solver.out_of_core)
    backend = replace(backend, sparse_rhs=solver.sparse_rhs)
    with faults.at(f"{table}.options"):
        if solver.options and backend.mumps:
            try_options(backend)
    faults.raise_any()
    return backend


def _machine(path: str | None, job_name: str) -> Machine:
    try:
        return Machine() if path is None else read_machine(Path(path))
    except InputError as error:
        raise InputError(f"{job_name}: solver.machine: {error}") from None


@contextmanager
def _sparing_the_program() -> Iterator[None]:
    """Keep the garbage collector off the objects that exist already, which are mostly numba's.

    A pass over them takes a tenth of a second. Each rank makes its passes at other moments, while
    all the others wait.
    """
    if gc.get_freeze_count():
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@contextmanager
def assemble(
    problem: Problem, world: Comm, ranks: int | None = None, per_node: int | None = None
) -> Iterator[Cluster]:
    """Make the cluster of the `world`, or plan for `ranks` with `per_node` on nodes like this."""
    solver, earth, ranks = problem.job.solver, problem.earth, ranks or world.size
    node = world.node()
    budget = min(world.gather(node_memory() / (per_node or node.size)))
    per_node = min(world.gather(per_node or node.size))
    node.free()
    with world.sharing_errors():
        backend = _backend(solver, earth.grid.shape, ranks, problem.name)
        machine = _machine(solver.machine, problem.name)
        stepping = stepping_for(problem, per_node)
    if None in world.gather(stepping):  # Some node lacks a compiler.
        stepping = None
    threads = solver.threads or requested_threads()
    held = data_bytes(problem.dataset, earth, problem.schedule, ranks, per_node)
    if (old := problem.baseline) is not None:
        held += data_bytes(old.dataset, old.earth, problem.schedule, ranks, per_node)
    planner = Planner(
        solver,
        ranks,
        budget=1e9 * solver.memory if solver.memory else budget,
        held=held,
        backend=backend,
        machine=machine,
        width=earth.physics.width,
        threads=threads,
        flat=earth.surface is None,
        reported=result_bytes(problem.survey, len(problem.pairs)),
        iterations=max((stage.iterations for stage in problem.job.stage), default=0),
        per_node=per_node,
        stepping=stepping,
    )
    single = planner.in_single(earth.grid, windows=math.isfinite(earth.margin))
    # One rank compiles and fills the cache, and the others then load from it.
    start_compiler()
    world.on_root(partial(compile_all, single))
    compile_all(single)
    engines = EnginePool(world, backend)
    with (
        closing_together(engines.close),
        threadpool_limits(threads),
        _sparing_the_program(),
        np.errstate(over="ignore", invalid="ignore"),
    ):
        # A job that asks for time stepping is told if its waves ring on.
        tested = cache(lambda: solver.name == "time" or dies_out(problem))
        yield Cluster(world, backend, planner, engines, tested)
