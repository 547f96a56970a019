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
    """R, and a quadratic model of it at the current point. All arrays are slabs.

    Results may be wrong in a halo's outer column, and `solve`'s in all of it.
    """

    gradient: Real

    def value(self, x: Real) -> float: ...

    def hessian(self, step: Real) -> Real: ...

    def solve(self, diagonal: Real, rhs: Real, free: Mask) -> Real:
        """(diag(`diagonal`) + Hessian)⁻¹ `rhs` on the `free` nodes."""


class NoTerm:
    gradient = np.zeros(())

    def value(self, x: Real) -> float:
        return 0.0

    def hessian(self, step: Real) -> Real:
        return np.zeros_like(step)

    def solve(self, diagonal: Real, rhs: Real, free: Mask) -> Real:
        return free * rhs / diagonal


class LBFGS(Bounded):
    """`value` and `gradient` are those of f alone.

    The pairs hold the curvature of f, and get that of the current R added, so R may change from
    step to step. The ranks of `world` each keep a slab of the pairs, and find that slab of a step.
    shape(): proportional to the diagonal of f's Hessian. penalty(x, slabs): R.
    outdated(): the objective stands in for f, and the last evaluation has replaced the stand-in
    that gave the current point its value.
    fall: what f's tangent loses over a step without pairs. By default that is all of f.
    """

    def __init__(
        self,
        objective: Objective,
        x: Real,
        lower: Real | float,
        upper: Real | float,
        shape: Callable[[], Real] | None = None,
        penalty: Callable[[Real, Slabs], KnownTerm] | None = None,
        world: Comm | None = None,
        outdated: Callable[[], bool] = lambda: False,
        fall: float | None = None,
    ) -> None:
        super().__init__(objective, x, lower, upper)
        self._slabs, self._fall = Slabs(x.shape, world), fall
        self._shape = shape or (lambda: np.ones_like(x))
        self._penalty = penalty or (lambda *_: NoTerm())
        self._outdated = outdated
        self._pairs: list[tuple[Real, Real]] = []
        self._diagonal: Real | None = None
        self._saved_pairs = 0

    def _direction(self, penalty: KnownTerm, own: Real, gradient: Real) -> Real:
        """The two-loop recursion, on the slabs of f's `own` gradient and of the whole one."""
        slabs, shape = self._slabs, self._diagonal
        assert shape is not None
        free = unbound(gradient, *map(slabs.part, (self.x, self._lower, self._upper)))
        pairs = [(s * free, y) for s, y in self._pairs]
        *curvatures, slope = slabs.dots(*pairs, (own * free, own / shape))
        convex = np.flatnonzero(np.greater(curvatures, 0))
        q: Real = gradient * free
        if not len(convex):
            fall = self._fall or abs(self.value) or 1.0
            return -penalty.solve(slope / fall * shape, q, free)
        latest = pairs[convex[-1]][1] * free
        scale = slabs.dot(latest, latest / shape) / curvatures[convex[-1]]
        steps = [pairs[i][0] for i in convex]
        changes = [(pairs[i][1] + penalty.hessian(pairs[i][0])) * free for i in convex]
        curvature = slabs.dots(*zip(steps, changes, strict=True))
        alpha = np.zeros(len(steps))
        for i in reversed(range(len(steps))):
            alpha[i] = slabs.dot(steps[i], q) / curvature[i]
            q -= alpha[i] * changes[i]
        q = penalty.solve(scale * shape, q, free)
        for i in range(len(steps)):
            q += (alpha[i] - slabs.dot(changes[i], q) / curvature[i]) * steps[i]
        return -q

    def _search(self, penalty: KnownTerm) -> bool:
        """Backtracks to a lower value, and moves there. False if it finds none."""
        slabs = self._slabs
        x, own = slabs.part(self.x), slabs.part(self.gradient)
        gradient = own + penalty.gradient
        with clock.phase("model_step"):
            direction = self._direction(penalty, own, gradient)
            if not slabs.dot(direction, gradient) < 0:
                return False
            whole = self.value + penalty.value(x)
            direction = slabs.whole(direction)
        length = 1.0
        for _ in range(TRIALS):
            point = self.evaluate(self._feasible(self.x + length * direction))
            trial = slabs.part(point.x)
            rise = point.value + penalty.value(trial) - whole
            if rise >= 0 and self._outdated():  # the old stand-in may have put x too low
                old = self.value
                self.move(self.evaluate(self.x))
                own = slabs.part(self.gradient)
                whole, rise = whole + self.value - old, rise + old - self.value
            if rise < 0:  # a dear trial that gains anything is worth keeping
                if not self._outdated():  # or the two gradients would be of different functions
                    pair = trial - x, slabs.part(point.gradient) - own
                    self._pairs = [*self._pairs, pair][-_PAIRS:]
                self.move(point)
                return True
            length = shortened(length, slabs.dot(gradient, trial - x) / length, rise)
        return False

    def _advance(self) -> str | None:
        if self._diagonal is None:
            self._diagonal = self._slabs.part(self._shape())
        with clock.phase("model_step"):
            penalty = self._penalty(self.x, self._slabs)
        while not self._search(penalty):
            if not self._pairs:
                return "line search failed"
            self._pairs = []
        return None

    def state(self) -> State:
        """The pairs are in its `rows`."""
        return super().state() | {"pairs": np.array(len(self._pairs))}

    def rows(self) -> dict[str, tuple[int, Real]]:
        rows = {}
        for number, pair in enumerate(self._pairs):
            for name, part in zip("sy", pair, strict=True):
                if (owned := self._slabs.owned(part)) is not None:
                    rows[f"{name}{number}"] = owned
        return rows

    def restore(self, state: State) -> None:
        """Earlier releases had whole pairs in the `state`."""
        super().restore(state)
        self._saved_pairs = int(self.memory.pop("pairs", 0))
        stored = zip(self.memory.pop("s", ()), self.memory.pop("y", ()), strict=True)
        self._pairs = [(self._slabs.part(s), self._slabs.part(y)) for s, y in stored]

    def restore_rows(self, read: Callable[[str, slice], Real]) -> None:
        held = self._slabs.held
        for number in range(self._saved_pairs):
            self._pairs.append((read(f"s{number}", held), read(f"y{number}", held)))
