"""Differences and the model step's linear solve, on a grid that one rank holds whole."""

import copy
from collections.abc import Callable, Sequence

from scipy.sparse.linalg import LinearOperator, cg

from parwri.arrays import Array, Mask, Real
from parwri.errors import RunError
from parwri.priors.differences import gradient, gradient_adjoint, links_within

TOLERANCE = 1e-9  # of the residual, so that rank counts and solvers agree to 1e-6


class Domain:
    """Differences are per cell of the finest axis, so that ∇ᵀ∇ is of order one.

    A decomposed domain overrides what concerns its part of the grid. Here the part is the whole.
    Where a `region` is given, only the differences between its nodes count.
    """

    decomposed = False

    def __init__(self, spacing: Sequence[float], region: Mask | None = None) -> None:
        self.spacing = tuple(h / min(spacing) for h in spacing)
        self._region = region
        self._links = None if region is None else links_within(region)

    def stretched(self, factors: Real) -> "Domain":
        """With the differences along each axis divided by its factor."""
        other = copy.copy(self)
        other.spacing = tuple(self.spacing * factors)
        return other

    def links(self) -> list[tuple[float, Mask | bool]]:
        """For each axis, its spacing and which of its differences count."""
        return [
            (h, True if self._links is None else self._links[i]) for i, h in enumerate(self.spacing)
        ]

    def linked(self, slopes: Array) -> Array:
        """This part's `slopes`, with zeros for the differences that do not count."""
        return slopes if self._links is None else slopes * self.part(self._links)

    def part(self, whole: Array) -> Array:
        return whole

    def whole(self, part: Array) -> Array:
        return part

    def max(self, part: Real) -> float:
        return float(part.max())

    def gradient(self, part: Array) -> Array:
        return self.linked(gradient(part, self.spacing))

    def adjoint(self, part: Array) -> Array:
        return gradient_adjoint(self.linked(part), self.spacing)

    def solve(
        self,
        diagonal: Real,
        weight: float,
        rhs: Array,
        free: Mask,
        rest: Callable[[Array], Array] | None = None,
    ) -> Array:
        """Solve (diag(diagonal) + weight ∇ᵀ∇ + rest) δ = rhs by CG, with δ = 0 off `free`.

        The bounds' split adds `weight` to the diagonal too, which keeps the condition number
        after diagonal scaling near ten on any grid.
        """

        def apply(flat: Array) -> Array:
            x = flat.reshape(rhs.shape)
            y = diagonal * x + weight * self.adjoint(self.gradient(x))
            return (free * (y if rest is None else y + rest(x))).ravel()

        jacobi = 1 / (diagonal + weight * sum(2 / h**2 for h in self.spacing)).ravel()
        shape = (rhs.size, rhs.size)
        step, failed = cg(
            LinearOperator(shape, apply, dtype=rhs.dtype),
            (free * rhs).ravel(),
            rtol=TOLERANCE,
            maxiter=5000,
            M=LinearOperator(shape, lambda r: jacobi * r, dtype=rhs.dtype),
        )
        if failed and rest is None:  # with `rest`, ADMM's later iterations finish the job
            raise RunError("the model step's linear solve did not converge")
        return step.reshape(rhs.shape)

    def close(self) -> None:
        """Free what the domain holds."""
