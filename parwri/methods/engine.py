"""What a method computes with on one rank: its place among the ranks, and its solvers."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from parwri.parallel.comm import Comm
from parwri.parallel.layout import Layout, take_place, Place
from parwri.physics.mesh import Mesh
from parwri.solvers.choice import Backend
from parwri.solvers.protocol import Solver

Form = Literal["normal", "data-space"]


@dataclass(frozen=True)
class Strategy:
    """How a batch is computed. None of it changes the result beyond rounding.

    block: wavefields solved for at once. store: keep the receivers' Green's functions.
    """

    layout: Layout
    form: Form
    block: int
    store: bool


class Engine:
    def __init__(self, mesh: Mesh, backend: Backend, strategy: Strategy, place: Place) -> None:
        self.mesh, self.strategy, self.place = mesh, strategy, place
        self._backend = backend
        self._solvers: dict[Hashable, Solver] = {}

    def solver(self, normal: bool, owner: Hashable = None) -> Solver:
        """The solver for A, or with `normal` for the normal equations.

        A rank's frequencies take turns on one solver, so they share one analysis and only one
        set of factors is alive. Factors that must outlast their turn name an `owner`.
        """
        if (normal, owner) not in self._solvers:
            solver = self._backend.create(self.place.group, self.mesh.shape, normal)
            self._solvers[normal, owner] = solver
        return self._solvers[normal, owner]

    def blocks(self, count: int) -> list[slice]:
        return self.place.blocks(count, self.strategy.block)

    def release(self) -> None:
        """Free all factors."""
        for solver in self._solvers.values():
            solver.close()


@contextmanager
def start_engine(
    world: Comm, mesh: Mesh, backend: Backend, strategy: Strategy, frequencies: int
) -> Iterator[Engine]:
    with take_place(world, strategy.layout, frequencies) as place:
        engine = Engine(mesh, backend, strategy, place)
        yield engine
        engine.release()
