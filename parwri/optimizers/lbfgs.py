"""L-BFGS for f + R within bounds, where f is dear and the Hessian of R is known."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from parwri.arrays import Mask, Real, State, dots
from parwri.optimizers.base import TRIALS, Bounded, Objective, shortened
from parwri.parallel.slabs import Slabs
from parwri.timing import clock

PAIRS = 15


class KnownTerm(Protocol):
    """A prior R, with a quadratic model of it at the current point. All arrays are slabs.

    `diagonal` is that of the model's Hessian. Results may be wrong in a halo's outer column, and
    `solve`'s in all of it.
    """

    gradient: Real
    diagonal: Real

    def rise(self, x: Real) -> Real:
        """Return what each node adds to R between the current point and x."""

    def add_hessian(self, step: Real, out: Real) -> None:
        """Add the Hessian times a `step` to `out`."""

    def solve(self, diagonal: Real, rhs: Real, free: Mask, stiffness: float) -> Real:
        """Return (diag(`diagonal`) + Hessian)⁻¹ `rhs` on the `free` nodes, and 0 on the others.

        `stiffness` is the largest ratio of the Hessian's diagonal to this one, on all free nodes.
        """


class NoTerm:
    gradient = diagonal = np.zeros(())

    def rise(self, x: Real) -> Real:
        return np.zeros_like(x)

    def add_hessian(self, step: Real, out: Real) -> None:
        return

    def solve(self, diagonal: Real, rhs: Real, free: Mask, stiffness: float) -> Real:
        return free * rhs / diagonal


class _Products(NamedTuple):
    """Inner products over the free nodes, where D is the preconditioner.

    s are the steps, y the changes of f's gradient, and c the changes of the gradient of f + R.
    Each of the two gradients follows as a last y or c.

    matrix: sᵢ·cⱼ.
    curvatures: sᵢ·yᵢ.
    sizes: yᵢ·D⁻¹yᵢ.
    stiffness: the largest ratio of the diagonal of R's Hessian to D.
    """

    matrix: Real
    curvatures: Real
    sizes: Real
    stiffness: float


def _rows(stack: Real, block: slice) -> Real:
    """Return a `block` of each slab of a `stack` as a row of a matrix, without a copy."""
    part = stack[:, block]
    return part.reshape(len(part), math.prod(part.shape[1:]))


def _combination(weights: Real, stack: Real) -> Real:
    # BLAS would round a node differently, according to where it lies in the slab.
    return np.einsum("i,i...->...", weights, stack)


class LBFGS(Bounded):
    """The `objective` is f alone, and the `prior` is R.

    The pairs hold the curvature of f, and get that of the current R added, so R may change from
    step to step. `diagonal` is proportional to that of f's Hessian.
    `fall` is what f's tangent loses over a step without pairs. By default that is all of f.
    """

    def __init__(
        self,
        objective: Objective,
        x: Real,
        lower: Real | float,
        upper: Real | float,
        slabs: Slabs | None = None,
        fall: float | None = None,
    ) -> None:
        super().__init__(objective, x, lower, upper, slabs)
        self._fall = fall
        self.prior: KnownTerm = NoTerm()
        self.diagonal: Real | None = None
        self._pairs: list[tuple[Real, Real]] = []
        self._pairs_before, self._saved_pairs = self._pairs, 0

    def _products(self, steps: Real, changes: Real, inverse: Real) -> _Products:
        """Find them in one reduction. `inverse` is D⁻¹ on the free nodes, and 0 on the others."""
        count, ratio = len(steps), self.prior.diagonal * inverse
        own = [*(y for _, y in self._pairs), self.gradient]

        def measure(block: slice) -> Real:
            s, y = _rows(steps, block), _rows(np.array([each[block] for each in own]), slice(None))
            matrix, curvatures = s @ _rows(changes, block).T, dots(s, y[:-1])
            sizes = np.einsum("ij,j->i", np.square(y, out=y), inverse[block].ravel())
            return np.concatenate(
                [matrix.ravel(), curvatures, sizes, [ratio[block].max(initial=0)]]
            )

        rows = self.slabs.by_block(measure)
        matrix, curvatures, sizes = np.split(rows[:, :-1].sum(axis=0), [-2 * count - 1, -count - 1])
        return _Products(matrix.reshape(count, count + 1), curvatures, sizes, rows[:, -1].max())

    def _direction(self, gradient: Real) -> Real | None:
        """Return the step for this `gradient` of f + R, or None if it does not lead downhill.

        Each loop of the two-loop recursion is a triangular system of inner products. So it takes
        one reduction before the prior's solve, and one after it.
        """
        prior, diagonal, free = self.prior, self.diagonal, self._unbound(self.x, gradient)
        assert diagonal is not None
        steps = np.empty((len(self._pairs), *free.shape))
        changes = np.array([*(y for _, y in self._pairs), gradient])
        for i, (s, _) in enumerate(self._pairs):
            prior.add_hessian(np.multiply(s, free, out=steps[i]), changes[i])
        matrix, curvatures, sizes, stiffness = self._products(steps, changes, free / diagonal)
        convex = np.flatnonzero(curvatures > 0)
        upper, slopes = matrix[np.ix_(convex, convex)], matrix[:, -1]
        alpha, delta = np.zeros((2, len(steps)))
        if len(convex):
            scale = sizes[convex[-1]] / curvatures[convex[-1]]
            alpha[convex] = solve_triangular(upper, slopes[convex], check_finite=False)
        else:
            scale = sizes[-1] / (self._fall or abs(self.value) or 1.0)
        rest = _combination(np.append(-alpha, 1), changes)
        solved = prior.solve(scale * diagonal, rest, free, stiffness / scale)
        along = self.slabs.by_block(
            lambda block: np.einsum("ij,j->i", _rows(changes, block), solved[block].ravel())
        ).sum(axis=0)
        if len(convex):
            missing = np.diag(upper) * alpha[convex] - along[convex]
            delta[convex] = solve_triangular(upper, missing, trans="T", check_finite=False)
        if not along[-1] + np.sum(delta * slopes) > 0:
            return None
        direction = _combination(-delta, steps) - solved
        self.slabs.refresh(direction)
        return direction

    def _search(self) -> bool:
        """Backtrack to a lower value and move there. Return whether there is one."""
        with clock.phase("model_step"):
            gradient = self.gradient + self.prior.gradient
            if (direction := self._direction(gradient)) is None:
                return False
        length = 1.0
        for _ in range(TRIALS):
            point = self.evaluate(self._feasible(self.x + length * direction))
            step = point.x - self.x
            rise, slope = self.slabs.sums(self.prior.rise(point.x), gradient * step)
            rise += point.value - self.value
            if rise < 0:  # An evaluation is dear, so one that gains anything is worth keeping.
                pair = step, point.gradient - self.gradient
                self.point, self._pairs = point, [*self._pairs, pair][-PAIRS:]
                return True
            length = shortened(length, slope / length, rise)
        return False

    def _advance(self) -> str | None:
        if self.diagonal is None:
            self.diagonal = np.ones_like(self.x)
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
