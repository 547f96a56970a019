"""What a method computes with on one rank: its place among the ranks, and its solvers."""

import copy
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

from parwri.errors import closing_together
from parwri.parallel.comm import Comm
from parwri.parallel.layout import Layout, Place, take_place
from parwri.physics.mesh import Mesh
from parwri.physics.operator import WaveOperator
from parwri.solvers.choice import Backend
from parwri.solvers.premultiplied import Premultiplied
from parwri.solvers.protocol import Solver

Form = Literal["normal", "data-space"]


@dataclass(frozen=True)
class Strategy:
    """How a batch is computed. The rank count changes no result beyond rounding.

    block: wavefields solved for at once. store: FWI holds all its wavefields until the adjoint
    solves, where it would otherwise solve once more for the data alone.
    keep: each frequency may keep factors of its own. fronts: A goes to the dense fronts.
    exact: IR-WRI solves for every receiver, and not for a lattice. The job alone decides that.
    """

    layout: Layout
    form: Form
    block: int
    store: bool
    keep: bool = False
    fronts: bool = True
    exact: bool = False


class Engine:
    """`operator(ω, k_y)` is the wave operator on `mesh`, whose slowest waves have `speed` (m/s)."""

    def __init__(
        self,
        mesh: Mesh,
        operator: Callable[[complex, complex], WaveOperator],
        speed: float,
        backend: Backend,
        strategy: Strategy,
        place: Place,
    ) -> None:
        self.mesh, self.operator, self.strategy, self.place = mesh, operator, strategy, place
        self.speed, self._backend = speed, backend
        self._solvers: dict[Hashable, Solver] = {}

    def solver(self, normal: bool, owner: Hashable = None) -> Solver:
        """The solver for A, or with `normal` for the normal equations.

        A rank's frequencies take turns on one solver, so they share one analysis and only one
        set of factors is alive. Factors that should outlast their turn name an `owner`.
        """
        owner = owner if self.strategy.keep else None
        if (normal, owner) not in self._solvers:
            solver = self._backend.create(
                self.place.group, self.mesh.shape, normal, self.strategy.fronts
            )
            self._solvers[normal, owner] = Premultiplied(solver)
        return self._solvers[normal, owner]

    def with_operator(self, operator: Callable[[complex, complex], WaveOperator]) -> "Engine":
        """For another operator on the same mesh. The two share their solvers."""
        other = copy.copy(self)
        other.operator = operator
        return other

    def blocks(self, count: int) -> list[slice]:
        return self.place.blocks(count, self.strategy.block)

    def release(self) -> None:
        for solver in self._solvers.values():
            solver.close()


@contextmanager
def start_engine(
    world: Comm,
    mesh: Mesh,
    operator: Callable[[complex, complex], WaveOperator],
    speed: float,
    backend: Backend,
    strategy: Strategy,
    frequencies: int,
) -> Iterator[Engine]:
    with take_place(world, strategy.layout, frequencies) as place:
        engine = Engine(mesh, operator, speed, backend, strategy, place)
        with closing_together(engine.release):
            yield engine
