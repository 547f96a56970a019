"""The engines of a run, which hand their communicators and their last factors on."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from parwri.errors import closing_together
from parwri.methods.engine import Engine, Strategy
from parwri.parallel.comm import Comm
from parwri.parallel.layout import Places
from parwri.physics.mesh import Mesh
from parwri.physics.operator import WaveOperator
from parwri.solvers.choice import Backend
from parwri.solvers.premultiplied import Premultiplied


class _Spare(NamedTuple):
    """A `solver` that is done with. It suits engines of the same `kind`."""

    solver: Premultiplied
    kind: tuple[object, ...]
    unknowns: int


class Engines:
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
        strategy: Strategy,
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
