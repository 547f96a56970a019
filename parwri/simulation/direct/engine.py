"""What a method computes with on one rank: its place among the ranks, and its solvers.

The engines of a run, which hand their communicators and their last factors on.
"""

import copy
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal, NamedTuple

from parwri.earth.mesh import Mesh
from parwri.errors import closing_together
from parwri.parallel.comm import Comm
from parwri.parallel.layout import Layout, Place, Places
from parwri.physics.protocol import WaveOperator
from parwri.solvers.choice import Backend
from parwri.solvers.protocol import Premultiplied

Form = Literal["normal", "data-space"]
_SPARE = "spare"


@dataclass(frozen=True)
class SolvePlan:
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
        strategy: SolvePlan,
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


class _Spare(NamedTuple):
    """A `solver` that is done with. It suits engines of the same `kind`."""

    solver: Premultiplied
    kind: tuple[object, ...]
    unknowns: int


class EnginePool:
    """The next step often asks about the same model, which a solver then does not factorize again.

    So one solver outlasts its engine: the latest on the largest mesh. All calls are collective.
    """

    def __init__(self, world: Comm, backend: Backend) -> None:
        self._backend, self._places = backend, Places(world)
        self._spare: _Spare | None = None
        self._open = 0

    def _drop_spare(self) -> None:
        if self._spare is not None:
            self._spare.solver.close()
        self._spare = None

    @contextmanager
    def start(
        self,
        mesh: Mesh,
        operator: Callable[[complex, complex], WaveOperator],
        speed: float,
        strategy: SolvePlan,
        frequencies: int,
        beside: int = 0,
    ) -> Iterator[Engine]:
        """There is room `beside` it for the factors of a larger mesh, up to so many unknowns."""
        place = self._places.take(strategy.layout, frequencies)
        kind = mesh.shape, strategy.layout, strategy.fronts, strategy.single
        spare, first = self._spare, None
        if spare is not None and spare.kind == kind:
            first, self._spare = spare.solver, None
        elif spare is not None and not mesh.size < spare.unknowns <= beside:
            self._drop_spare()
        engine = Engine(mesh, operator, speed, self._backend, strategy, place, first)
        self._open += 1
        with closing_together(engine.release):
            try:
                yield engine
            finally:
                self._open -= 1
            if self._spare is None and not self._open:
                self._spare = _Spare(engine.hand_over(), kind, mesh.size)

    def close(self) -> None:
        self._drop_spare()
        self._places.free()
