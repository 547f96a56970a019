"""What a method computes with on one rank: its place among the ranks, and its solvers."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Literal

from parwri.parallel.layout import Layout, Place
from parwri.physics.mesh import Mesh
from parwri.physics.operator import WaveOperator
from parwri.solvers.choice import Backend
from parwri.solvers.premultiplied import Premultiplied

Form = Literal["normal", "data-space"]
_SPARE = "spare"


@dataclass(frozen=True)
class Strategy:
    """How a batch is computed. The rank count changes no result beyond rounding.

    block: wavefields solved for at once. store: FWI holds all its wavefields until the adjoint
    solves, where it would otherwise solve once more for the data alone.
    keep: each frequency may keep factors of its own. fronts: A goes to the dense fronts.
    single: those are in single precision. compressed: any MUMPS has low-rank factors of A.
    exact: IR-WRI solves for every receiver, and not for a lattice. The job alone decides that.
    """

    layout: Layout
    form: Form
    block: int
    store: bool
    keep: bool = False
    fronts: bool = True
    exact: bool = False
    single: bool = False
    compressed: bool = False


class Engine:
    """`operator(ω, k_y)` is the wave operator on `mesh`, whose slowest waves have `speed` (m/s).

    `spare` is an earlier engine's solver for A, with its factors.
    """

    def __init__(
        self,
        mesh: Mesh,
        operator: Callable[[complex, complex], WaveOperator],
        speed: float,
        backend: Backend,
        strategy: Strategy,
        place: Place,
        spare: Premultiplied | None = None,
    ) -> None:
        self.mesh, self.operator, self.strategy, self.place = mesh, operator, strategy, place
        self.speed, self._backend = speed, backend
        self._solvers: dict[Hashable, Premultiplied] = {} if spare is None else {_SPARE: spare}

    def solver(self, normal: bool, owner: Hashable = None) -> Premultiplied:
        """The solver for A, or with `normal` for the normal equations.

        A rank's frequencies take turns on one solver, so they share one analysis and only one
        set of factors is alive. Factors that should outlast their turn name an `owner`.
        """
        owner = owner if self.strategy.keep else None
        if _SPARE in self._solvers and not normal:
            self._solvers[normal, owner] = self._solvers.pop(_SPARE)
        if (normal, owner) not in self._solvers:
            strategy, group = self.strategy, self.place.group
            ways = strategy.fronts, strategy.single, strategy.compressed and not normal
            solver = self._backend.create(group, self.mesh.shape, normal, *ways)
            self._solvers[normal, owner] = Premultiplied(solver)
        return self._solvers[normal, owner]

    def with_operator(self, operator: Callable[[complex, complex], WaveOperator]) -> "Engine":
        """For another operator on the same mesh. The two share their solvers."""
        other = copy.copy(self)
        other.operator = operator
        return other

    def blocks(self, count: int) -> list[slice]:
        return self.place.blocks(count, self.strategy.block)

    def hand_over(self) -> Premultiplied:
        """The solver for A of the last frequency, which `release` then leaves alone."""
        owner = self.place.frequencies[-1] if self.strategy.keep else None
        self.solver(False, owner)
        return self._solvers.pop((False, owner))

    def release(self) -> None:
        for solver in self._solvers.values():
            solver.close()
