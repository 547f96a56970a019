"""Differences and the model step's linear solve, on a grid that one rank holds whole.

First differences on a regular grid with any number of axes.

The least-squares term of a model step, seen from the current model.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from parwri.arrays import Array, Mask, Real
from parwri.errors import RunError


def _axes(spacing: Sequence[float]) -> list[tuple[int, float]]:
    """An infinite spacing leaves its axis out."""
    return [(axis, h) for axis, h in enumerate(spacing) if h < np.inf]


def gradient(m: Array, spacing: Sequence[float]) -> Array:
    """Forward differences ∇m, (ndim, *m.shape), zero at the last node of each axis."""
    out = np.zeros((m.ndim, *m.shape), m.dtype)
    for axis, h in _axes(spacing):
        along = m.swapaxes(0, axis)
        out[axis].swapaxes(0, axis)[:-1] = (along[1:] - along[:-1]) * (1 / h)
    return out


def gradient_adjoint(p: Array, spacing: Sequence[float]) -> Array:
    """∇ᵀp, the negative divergence, for p of shape (ndim, *shape)."""
    out = np.zeros(p.shape[1:], p.dtype)
    for axis, h in _axes(spacing):
        flux = p[axis].swapaxes(0, axis)[:-1] * (1 / h)
        view = out.swapaxes(0, axis)
        view[:-1] -= flux
        view[1:] += flux
    return out


def links_within(region: Mask) -> Mask:
    """Which of `gradient`'s differences join two nodes of `region`, (ndim, *shape)."""
    return np.array([region & np.roll(region, -1, axis) for axis in range(region.ndim)])


def magnitude(p: Array) -> Real:
    """Length of the real or complex vector p (ndim, *shape) at each node."""
    return np.sqrt(np.sum(np.abs(p) ** 2, axis=0))


def shrink(z: Array, threshold: float | Real) -> Array:
    """Proximal step of threshold × Σ|z|, the isotropic soft threshold (Aghamiry 2019, eq. 32)."""
    length = magnitude(z)
    return z * (np.maximum(length - threshold, 0) / np.where(length > 0, length, 1))


@dataclass(frozen=True, eq=False)
class Quadratic:
    """½‖L(x + δ) − y‖² as a function of the step δ.

    descent: Lᴴ(y − Lx). diagonal: diag(LᴴL). coupling: δ ↦ LᴴLδ, where that is not diagonal.
    scale: the part of `diagonal` whose mean ζ the priors' weights are fractions of.
    """

    descent: Array
    diagonal: Real
    scale: Real
    coupling: Callable[[Array], Array] | None = None

    def hessian(self, step: Array) -> Array:
        return self.diagonal * step if self.coupling is None else self.coupling(step)

    def change(self, step: Array) -> float:
        """How much the term grows on taking `step`."""
        return float(np.vdot(step, self.hessian(step) / 2 - self.descent).real)

    def moved(self, step: Array) -> "Quadratic":
        """The same term, seen from x + step."""
        return replace(self, descent=self.descent - self.hessian(step))

    def along(self, slope: Array | float) -> "Quadratic":
        """The term for a real parameter p, linearised with ∂x/∂p = `slope` at each node."""

        def coupling(step: Array) -> Array:
            return (np.conj(slope) * self.hessian(slope * step)).real

        gain = np.abs(slope) ** 2
        descent = (np.conj(slope) * self.descent).real
        return Quadratic(
            descent, gain * self.diagonal, gain * self.scale, self.coupling and coupling
        )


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
