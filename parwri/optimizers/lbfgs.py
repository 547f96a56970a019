"""L-BFGS for f + R within bounds, where f is dear and the Hessian of R is known."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from parwri.arrays import Mask, Real, State
from parwri.optimizers.base import TRIALS, Bounded, Objective, shortened, unbound
from parwri.parallel.comm import Comm
from parwri.parallel.slabs import Slabs
from parwri.timing import clock

_PAIRS = 15


class KnownTerm(Protocol):
    """A prior R, with a quadratic model of it at the current point. All arrays are slabs.

    Results may be wrong in a halo's outer column, and `solve`'s in all of it.
    """

    gradient: Real

    def value(self, x: Real) -> float: ...

    def hessian(self, step: Real) -> Real: ...

    def solve(self, diagonal: Real, rhs: Real, free: Mask) -> Real:
        """Return (diag(`diagonal`) + Hessian)⁻¹ `rhs` on the `free` nodes."""


class NoTerm:
    gradient = np.zeros(())

    def value(self, x: Real) -> float:
        return 0.0

    def hessian(self, step: Real) -> Real:
        return np.zeros_like(step)

    def solve(self, diagonal: Real, rhs: Real, free: Mask) -> Real:
        return free * rhs / diagonal


class LBFGS(Bounded):
    """The `objective` is f alone, and the `prior` is R.

    The pairs hold the curvature of f, and get that of the current R added, so R may change from
    step to step. The ranks of `world` each keep a slab of the pairs, and find that slab of a step.
    `fall` is what f's tangent loses over a step without pairs. By default that is all of f.
    """

    def __init__(
        self,
        objective: Objective,
        x: Real,
        lower: Real | float,
        upper: Real | float,
        world: Comm | None = None,
        fall: float | None = None,
    ) -> None:
        super().__init__(objective, x, lower, upper)
        self.slabs, self._fall = Slabs(x.shape, world), fall
        self.prior: KnownTerm = NoTerm()
        self.diagonal: Real | None = None
        self._pairs: list[tuple[Real, Real]] = []
        self._pairs_before, self._saved_pairs = self._pairs, 0

    def precondition(self, diagonal: Real) -> None:
        """Use an array that is proportional to the `diagonal` of f's Hessian."""
        self.diagonal = self.slabs.part(diagonal)

    def _direction(self, own: Real, gradient: Real) -> Real:
        """Run the two-loop recursion, on the slabs of f's `own` gradient and of the whole one."""
        slabs, shape = self.slabs, self.diagonal
        assert shape is not None
        free = unbound(gradient, *map(slabs.part, (self.x, self._lower, self._upper)))
        pairs = [(s * free, y) for s, y in self._pairs]
        *curvatures, slope = slabs.dots(*pairs, (own * free, own / shape))
        convex = np.flatnonzero(np.greater(curvatures, 0))
        q: Real = gradient * free
        if not len(convex):
            fall = self._fall or abs(self.value) or 1.0
            return -self.prior.solve(slope / fall * shape, q, free)
        latest = pairs[convex[-1]][1] * free
        scale = slabs.dot(latest, latest / shape) / curvatures[convex[-1]]
        steps = [pairs[i][0] for i in convex]
        changes = [(pairs[i][1] + self.prior.hessian(pairs[i][0])) * free for i in convex]
        curvature = slabs.dots(*zip(steps, changes, strict=True))
        alpha = np.zeros(len(steps))
        for i in reversed(range(len(steps))):
            alpha[i] = slabs.dot(steps[i], q) / curvature[i]
            q -= alpha[i] * changes[i]
        q = self.prior.solve(scale * shape, q, free)
        for i in range(len(steps)):
            q += (alpha[i] - slabs.dot(changes[i], q) / curvature[i]) * steps[i]
        return -q

    def _search(self) -> bool:
        """Backtrack to a lower value and move there. Return whether there is one."""
        slabs, prior = self.slabs, self.prior
        x, own = slabs.part(self.x), slabs.part(self.gradient)
        gradient = own + prior.gradient
        with clock.phase("model_step"):
            direction = self._direction(own, gradient)
            if not slabs.dot(direction, gradient) < 0:
                return False
            whole = self.value + prior.value(x)
            direction = slabs.whole(direction)
        length = 1.0
        for _ in range(TRIALS):
            point = self.evaluate(self._feasible(self.x + length * direction))
            trial = slabs.part(point.x)
            rise = point.value + prior.value(trial) - whole
            if rise < 0:  # An evaluation is dear, so one that gains anything is worth keeping.
                pair = trial - x, slabs.part(point.gradient) - own
                self.point, self._pairs = point, [*self._pairs, pair][-_PAIRS:]
                return True
            length = shortened(length, slabs.dot(gradient, trial - x) / length, rise)
        return False

    def _advance(self) -> str | None:
        if self.diagonal is None:
            self.precondition(np.ones_like(self.x))
        while not self._search():
            if not self._pairs:
                return "line search failed"
            self._pairs = []
        return None

    def step(self) -> str | None:
        self._pairs_before = self._pairs
        return super().step()

    def undo(self) -> None:
        super().undo()
        self._pairs = self._pairs_before

    def state(self) -> State:
        return super().state() | {"pairs": np.array(len(self._pairs))}

    def rows(self) -> dict[str, tuple[int, Real]]:
        rows = {}
        for number, pair in enumerate(self._pairs):
            for name, part in zip("sy", pair, strict=True):
                if (owned := self.slabs.owned(part)) is not None:
                    rows[f"{name}{number}"] = owned
        return rows

    def restore(self, state: State) -> None:
        super().restore(state)
        self._saved_pairs = int(self.memory.pop("pairs", 0))
        self._pairs = []

    def restore_rows(self, read: Callable[[str, slice], Real]) -> None:
        held = self.slabs.held
        for number in range(self._saved_pairs):
            self._pairs.append((read(f"s{number}", held), read(f"y{number}", held)))
