"""L-BFGS for f + R within bounds, where f is dear and the Hessian of R is known."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from parwri.arrays import Mask, Real, State
from parwri.optimizers.base import TRIALS, Objective, Optimizer, shortened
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


class StructuredLBFGS(Optimizer):
    """`value` and `gradient` are those of f alone, whose least value is taken to be near 0.

    The pairs hold the curvature of f, and get that of the current R added,
    so R may change from step to step. `shape()` is proportional to the diagonal of f's
    Hessian, and `penalty(x, slabs)` gives R. Variables that the gradient holds at a bound stay
    there. The ranks of `world` each keep a slab of the pairs, and find that slab of the step.

    The objective may stand in for f. `outdated()` says that the last evaluation has replaced the
    stand-in which gave the current point its value.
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
    ) -> None:
        super().__init__(objective, x)
        self._lower, self._upper, self._slabs = lower, upper, Slabs(x.shape, world)
        self._shape = shape or (lambda: np.ones_like(x))
        self._penalty = penalty or (lambda *_: NoTerm())
        self._outdated = outdated
        self._pairs: list[tuple[Real, Real]] = []
        self._diagonal: Real | None = None
        self._saved_pairs = 0

    def _feasible(self, x: Real) -> Real:
        return np.clip(x, self._lower, self._upper)

    def _usable(self) -> Real:
        return self.gradient * np.where(
            self.gradient > 0, self.x > self._lower, self.x < self._upper
        )

    def _direction(self, penalty: KnownTerm, own: Real, gradient: Real) -> Real:
        """From the slabs of f's `own` gradient and of the whole one."""
        slabs, shape = self._slabs, self._diagonal
        assert shape is not None
        x, lower, upper = map(slabs.part, (self.x, self._lower, self._upper))
        free = np.where(gradient > 0, x > lower, x < upper)
        pairs = [(s * free, y) for s, y in self._pairs]
        # With no pair, the step is the one along which f's tangent reaches zero.
        *bends, scale = slabs.dots(*pairs, (own * free, own / shape))
        scale, q = scale / (abs(self.value) or 1.0), gradient * free
        pairs, bends = (
            [p for p, b in zip(pairs, bends, strict=True) if b > 0],
            [b for b in bends if b > 0],
        )
        if pairs:
            y = pairs[-1][1] * free
            scale = slabs.dots((y, y / shape))[0] / bends[-1]
            pairs = [(s, (y + penalty.hessian(s)) * free) for s, y in pairs]
            bends = list(slabs.dots(*pairs))
        steps, alphas = list(zip(pairs, bends, strict=True)), []
        for (s, y), bend in reversed(steps):
            alphas.append(slabs.dots((s, q))[0] / bend)
            q -= alphas[-1] * y
        q = penalty.solve(scale * shape, q, free)
        for ((s, y), bend), alpha in zip(steps, reversed(alphas), strict=True):
            q += (alpha - slabs.dots((y, q))[0] / bend) * s
        return -q

    def _search(self, penalty: KnownTerm, own: Real) -> bool:
        """Backtrack to a lower value, and move there."""
        slabs, gradient, length = self._slabs, own + penalty.gradient, 1.0
        with clock.phase("model_step"):
            x, direction = slabs.part(self.x), self._direction(penalty, own, gradient)
            whole, descends = (
                self.value + penalty.value(x),
                slabs.dots((direction, gradient))[0] < 0,
            )
            direction = slabs.whole(direction)
        for _ in range(TRIALS * int(descends)):
            point = self.evaluate(self._feasible(self.x + length * direction))
            trial = slabs.part(point.x)
            rise = point.value + penalty.value(trial) - whole
            if rise >= 0 and self._outdated():  # the old stand-in may have flattered x
                flattered = self.value
                self.move(self.evaluate(self.x))
                own = slabs.part(self.gradient)
                whole, rise = whole + self.value - flattered, rise + flattered - self.value
            # A dear trial that gains anything is worth keeping.
            if rise < 0:
                if not self._outdated():  # or the two gradients would be of different functions
                    pair = trial - x, slabs.part(point.gradient) - own
                    self._pairs = [*self._pairs, pair][-_PAIRS:]
                self.move(point)
                return True
            length = shortened(length, slabs.dots((gradient, trial - x))[0] / length, rise)
        return False

    def _advance(self) -> str | None:
        if self._diagonal is None:
            self._diagonal = self._slabs.part(self._shape())
        with clock.phase("model_step"):
            penalty = self._penalty(self.x, self._slabs)
        while not self._search(penalty, self._slabs.part(self.gradient)):
            if not self._pairs:
                return "line search failed"
            self._pairs = []
        return None

    def state(self) -> State:
        """The pairs are in its `rows`."""
        return super().state() | {"pairs": np.array(len(self._pairs))}

    def rows(self) -> dict[str, tuple[int, Real]]:
        """This rank's own columns of the pairs, as a checkpoint takes them."""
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
        """After `restore`, from the `rows` of any number of ranks."""
        held = self._slabs.held
        for number in range(self._saved_pairs):
            self._pairs.append((read(f"s{number}", held), read(f"y{number}", held)))
