"""The solvers of one rank, and its place among the other ranks."""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from parwri.earth.medium import Medium
from parwri.errors import closing_together
from parwri.parallel.comm import Comm
from parwri.parallel.layout import CommunicatorCache, Layout, Place, in_blocks
from parwri.solvers.choice import Backend
from parwri.solvers.matrix import Matrix
from parwri.solvers.protocol import Premultiplied


@dataclass(frozen=True)
class SolvePlan:
    """This says how a batch is computed. The count of ranks changes no result beyond rounding.

    block: the count of wavefields that are solved for at once.
    store: whether the sources' wavefields are held for the adjoint solves, or solved for again.
    keep: whether each frequency may keep factors of its own.
    together: whether a rank holds the factors of all its windows at once. `keep` implies that.
    fronts: whether the embedded solver factorizes, and `single` whether in single precision.
    exact: whether IR-WRI solves for every receiver, and not for a lattice. The job decides that.
    compressed: whether MUMPS, if it runs, has low-rank factors.
    stepped: whether it is stepped in time instead. Then only the `layout` and `store` count.
    """

    layout: Layout
    block: int
    store: bool
    keep: bool = False
    fronts: bool = True
    exact: bool = False
    single: bool = False
    compressed: bool = False
    together: bool = False
    stepped: bool = False


@dataclass
class Factors:
    """A `solver`, with the `matrix` that it has factorized, or the `medium` and the `case`.

    A case is a window's number, ω and k_y.
    """

    solver: Premultiplied
    case: tuple[int, complex, complex] | None = None
    medium: Medium | None = None
    matrix: Matrix | None = None

    def are_of(self, case: tuple[int, complex, complex], medium: Medium) -> bool:
        return self.medium is not None and self.case == case and self.medium.equals(medium)

    def forget(self) -> None:
        self.medium = self.matrix = None


class Engine:
    """The solvers for one wave equation, whose unknowns have this `shape`.

    `spare` is an earlier engine's solver, which may hold the factors that are needed first.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        backend: Backend,
        plan: SolvePlan,
        place: Place,
        spare: Premultiplied | None = None,
    ) -> None:
        self.plan, self.place = plan, place
        self._shape, self._backend, self._spare = shape, backend, spare
        self._factors: dict[Hashable, Factors] = {}

    def _key(self, owner: Hashable, window: int) -> Hashable:
        if self.plan.keep:
            return owner, window
        return window if self.plan.together else None

    def factors(self, owner: Hashable, window: int) -> Factors:
        """Return the factors of an `owner`, such as a frequency, in a `window`.

        Unless the plan lets them `keep` their own, all owners take turns on one solver. So they
        share one analysis, and only one set of factors is alive.
        """
        plan, owner = self.plan, self._key(owner, window)
        if owner not in self._factors:
            solver, self._spare = self._spare, None
            if solver is None:
                ways = plan.fronts, plan.single, plan.compressed
                solver = Premultiplied(self._backend.create(self.place.group, self._shape, *ways))
            self._factors[owner] = Factors(solver)
        return self._factors[owner]

    def blocks(self, count: int) -> list[slice]:
        """Return this rank's share of `count` right-hand sides in one window, in blocks."""
        most = -(-count // self.place.part.size)
        return in_blocks(self.place.own(count), most, self.plan.block)

    def hand_over(self) -> Premultiplied:
        """Return the solver of the last frequency, which `release` then leaves alone."""
        last = self.place.frequencies[-1], self.place.windows[-1]
        self.factors(*last)
        return self._factors.pop(self._key(*last)).solver

    def release(self) -> None:
        """Free all factors. They are made again if they are needed."""
        if self._spare is not None:
            self._spare.close()
        for factors in self._factors.values():
            factors.solver.close()
            factors.forget()


class _Spare(NamedTuple):
    """A `solver` that is done with. It suits engines of the same `kind`."""

    solver: Premultiplied
    kind: tuple[object, ...]
    unknowns: int


class EnginePool:
    """This starts the engines of a run, and hands their communicators and last factors on.

    The next step often asks about the same model, which a solver then does not factorize again.
    So one solver outlasts its engine: the latest on the largest mesh. All calls are collective.
    """

    def __init__(self, world: Comm, backend: Backend) -> None:
        self._backend, self.places = backend, CommunicatorCache(world)
        self._spare: _Spare | None = None
        self._open = 0

    def drop_spare(self) -> None:
        if self._spare is not None:
            self._spare.solver.close()
        self._spare = None

    @contextmanager
    def start(
        self, shape: tuple[int, ...], plan: SolvePlan, frequencies: int, room: int = 0
    ) -> Iterator[Engine]:
        """Start an engine, beside which there is `room` for the factors of so many unknowns."""
        place, unknowns = self.places.take(plan.layout, frequencies), math.prod(shape)
        kind = shape, plan.layout, plan.fronts, plan.single
        spare, first = self._spare, None
        if spare is not None and spare.kind == kind:
            first, self._spare = spare.solver, None
        elif spare is not None and not unknowns < spare.unknowns <= room:
            self.drop_spare()
        engine = Engine(shape, self._backend, plan, place, first)
        self._open += 1
        with closing_together(engine.release):
            try:
                yield engine
            finally:
                self._open -= 1
            if self._spare is None and not self._open:
                self._spare = _Spare(engine.hand_over(), kind, unknowns)

    def close(self) -> None:
        self.drop_spare()
        self.places.free()
