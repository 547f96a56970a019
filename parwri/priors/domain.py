"""A model step's differences, data term and linear solve, on one rank or on all.

Where it takes all ranks, a PETSc DMDA decomposes the grid.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from parwri.arrays import Array, Mask, Real
from parwri.errors import RunError
from parwri.parallel.comm import Comm
from parwri.solvers import petsc
from parwri.solvers.ordering import Shape

TOLERANCE = 1e-9  # of the CG residual, so that all rank counts and solvers agree to 1e-6
Operator = Callable[[Array], Array]


def _axes(spacing: Sequence[float]) -> list[tuple[int, float]]:
    """Return each axis with its spacing, leaving out those whose spacing is infinite."""
    return [(axis, h) for axis, h in enumerate(spacing) if h < np.inf]


def gradient(m: Array, spacing: Sequence[float]) -> Array:
    """Return the forward differences ∇m, (ndim, *m.shape), which are 0 at each axis's last node."""
    out = np.zeros((m.ndim, *m.shape), m.dtype)
    for axis, h in _axes(spacing):
        along = m.swapaxes(0, axis)
        out[axis].swapaxes(0, axis)[:-1] = (along[1:] - along[:-1]) * (1 / h)
    return out


def gradient_adjoint(p: Array, spacing: Sequence[float]) -> Array:
    """Return ∇ᵀp, the negative divergence, for p of shape (ndim, *shape)."""
    out = np.zeros(p.shape[1:], p.dtype)
    for axis, h in _axes(spacing):
        flux = p[axis].swapaxes(0, axis)[:-1] * (1 / h)
        view = out.swapaxes(0, axis)
        view[:-1] -= flux
        view[1:] += flux
    return out


def links_within(region: Mask) -> Mask:
    """Return which of `gradient`'s differences join two nodes of `region`, (ndim, *shape)."""
    return np.array([region & np.roll(region, -1, axis) for axis in range(region.ndim)])


def magnitude(p: Array) -> Real:
    """Return the length of the real or complex vector p (ndim, *shape) at each node."""
    return np.sqrt(np.sum(np.abs(p) ** 2, axis=0))


def shrink(z: Array, threshold: float | Real) -> Array:
    """Apply the isotropic soft threshold, the prox of threshold × Σ|z| (Aghamiry 2019, eq. 32)."""
    length = magnitude(z)
    return z * (np.maximum(length - threshold, 0) / np.where(length > 0, length, 1))


@dataclass(frozen=True, eq=False)
class Quadratic:
    """This is the least-squares term ½‖L(x + δ) − y‖², as a function of the step δ.

    descent: the negative gradient Lᴴ(y − Lx).
    diagonal: the diagonal of LᴴL. Where LᴴL has other entries too, `coupling` maps δ to LᴴLδ.
    scale: the part of `diagonal` whose mean ζ is the unit of the priors' weights.
    """

    descent: Array
    diagonal: Real
    scale: Real
    coupling: Operator | None = None

    def hessian(self, step: Array) -> Array:
        return self.diagonal * step if self.coupling is None else self.coupling(step)

    def change(self, step: Array) -> float:
        """Return how much the term grows on taking this `step`."""
        return float(np.vdot(step, self.hessian(step) / 2 - self.descent).real)

    def moved(self, step: Array) -> "Quadratic":
        """Return the same term, expanded about x + step."""
        return replace(self, descent=self.descent - self.hessian(step))

    def along(self, slope: Array | float) -> "Quadratic":
        """Return the term for a real parameter p, linearised with ∂x/∂p = `slope` at each node."""

        def coupling(step: Array) -> Array:
            return (np.conj(slope) * self.hessian(slope * step)).real

        gain = np.abs(slope) ** 2
        descent = (np.conj(slope) * self.descent).real
        diagonal, scale = gain * self.diagonal, gain * self.scale
        return Quadratic(descent, diagonal, scale, self.coupling and coupling)


class Domain:
    """This is the grid of a model step, of which a rank holds a part: here, the whole.

    Differences are taken per cell of the finest axis, so that ∇ᵀ∇ is of order one. If a `region` is
    given, only the differences between its nodes count.
    """

    decomposed = False

    def __init__(self, spacing: Sequence[float], region: Mask | None = None) -> None:
        self.spacing = tuple(h / min(spacing) for h in spacing)
        self._region = region
        self._links = None if region is None else links_within(region)

    def stretched(self, factors: Real) -> "Domain":
        """Return the domain with the differences along each axis divided by that axis's factor."""
        other = copy.copy(self)
        other.spacing = tuple(self.spacing * factors)
        return other

    def links(self) -> list[tuple[float, Mask | bool]]:
        """Return the spacing of each axis, and which of its differences count."""
        if self._links is None:
            return [(h, True) for h in self.spacing]
        return list(zip(self.spacing, self._links, strict=True))

    def linked(self, slopes: Array) -> Array:
        """Return this part's `slopes`, with zeros for the differences that do not count."""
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
        self, diagonal: Real, weight: float, rhs: Array, free: Mask, rest: Operator | None = None
    ) -> Array:
        """Solve (diag(diagonal) + weight ∇ᵀ∇ + rest) δ = rhs by CG, with δ = 0 outside `free`."""

        def apply(flat: Array) -> Array:
            x = flat.reshape(rhs.shape)
            y = diagonal * x + weight * self.adjoint(self.gradient(x))
            return (free * (y if rest is None else y + rest(x))).ravel()

        # The bounds' split adds `weight` to the diagonal too, which keeps the condition number
        # after Jacobi scaling near ten on any grid.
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


def process_grid(shape: Sequence[int], ranks: int) -> list[int] | None:
    """Return the ranks along each axis that give the squarest patches, or None if none fit."""
    counts = [1] * len(shape)
    primes, rest = [], ranks
    for p in range(2, ranks + 1):
        while rest % p == 0:
            primes.append(p)
            rest //= p
    for p in reversed(primes):
        counts[int(np.argmax(np.divide(shape, counts)))] *= p
    return counts if all(c <= n for c, n in zip(counts, shape, strict=True)) else None


class DecomposedDomain(Domain):
    """Each rank holds one patch of this domain, with a one-node halo. All calls are collective."""

    decomposed = True

    def __init__(
        self, spacing: Sequence[float], shape: Shape, comm: Comm, region: Mask | None = None
    ) -> None:
        super().__init__(spacing, region)
        self._petsc, self._comm, self._shape = petsc.load(), comm, shape
        counts = process_grid(shape, comm.size)
        assert counts is not None
        self._da = self._petsc.DMDA().create(
            sizes=shape[::-1],  # PETSc names the fastest axis first
            proc_sizes=counts[::-1],
            stencil_width=1,
            stencil_type="star",
            comm=self._petsc.COMM_SELF if comm.size == 1 else comm.mpi,
        )
        owned, haloed = self._da.getRanges()[::-1], self._da.getGhostRanges()[::-1]
        self._patch: Any = (..., *(slice(*r) for r in owned))
        self._haloed = tuple(b - a for a, b in haloed)
        core = (slice(a - g, b - g) for (a, b), (g, _) in zip(owned, haloed, strict=True))
        self._core: Any = (..., *core)
        self._global, self._solution = self._da.createGlobalVec(), self._da.createGlobalVec()
        self._local = self._da.createLocalVec()
        self._matrix = self._da.createMat()
        self._ksp = self._petsc.KSP().create(self._da.comm)
        self._ksp.setOptionsPrefix("model_")
        self._ksp.setType("cg")
        self._ksp.getPC().setType("jacobi")
        self._ksp.setNormType(self._petsc.KSP.NormType.UNPRECONDITIONED)
        self._ksp.setTolerances(rtol=TOLERANCE, atol=0)
        self._ksp.setFromOptions()

    def part(self, whole: Array) -> Array:
        return whole[self._patch]

    def whole(self, part: Array) -> Array:
        out = np.zeros(part.shape[: -len(self._shape)] + self._shape, part.dtype)
        out[self._patch] = part
        return self._comm.sum(out)

    def max(self, part: Real) -> float:
        return max(self._comm.gather(float(part.max())))

    def _with_halo(self, part: Array) -> Array:
        self._global.array[:] = part.ravel()
        self._da.globalToLocal(self._global, self._local)
        values = self._local.array.reshape(self._haloed)
        return np.array(values if np.iscomplexobj(part) else values.real)

    def gradient(self, part: Array) -> Array:
        return self.linked(gradient(self._with_halo(part), self.spacing)[self._core])

    def adjoint(self, part: Array) -> Array:
        haloed = np.array([self._with_halo(p) for p in self.linked(part)])
        return gradient_adjoint(haloed, self.spacing)[self._core]

    def _assemble(self, diagonal: Real, weight: float, free: Mask) -> None:
        """Assemble this patch's rows of diag(diagonal) + weight ∇ᵀ∇, in the halo's numbering."""
        size = math.prod(self._haloed)
        index = np.arange(size).reshape(self._haloed)
        movable, inside = self._with_halo(free * 1.0).ravel(), np.ones(size)
        if self._region is not None:
            inside = self._with_halo(self.part(self._region)).ravel()
        centre = np.zeros(self._haloed)
        centre[self._core] = diagonal
        links = sp.csr_array((size, size))
        for axis, h in enumerate(self.spacing):
            here, there = np.delete(index, -1, axis).ravel(), np.delete(index, 0, axis).ravel()
            link = weight / h**2 * inside[here] * inside[there]
            centre.ravel()[here] += link
            centre.ravel()[there] += link
            coupling = -link * movable[here] * movable[there]
            links += sp.csr_array((coupling, (here, there)), links.shape)
        mine = index[self._core].ravel().astype(self._petsc.IntType)
        rows = (links + links.T + sp.diags_array(centre.ravel())).tocsr()[mine]
        starts, columns = rows.indptr.astype(mine.dtype), rows.indices.astype(mine.dtype)
        self._matrix.zeroEntries()
        self._matrix.setValuesLocalIJV(starts, columns, rows.data, rowmap=mine)
        self._matrix.assemble()

    def solve(
        self, diagonal: Real, weight: float, rhs: Array, free: Mask, rest: Operator | None = None
    ) -> Array:
        assert rest is None, "a decomposed model step needs a diagonal LᴴL"
        self._assemble(diagonal, weight, free)
        self._global.array[:] = (free * rhs).ravel()
        self._ksp.setOperators(self._matrix)
        self._ksp.solve(self._global, self._solution)
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise RunError(f"the model step's CG did not converge (PETSc reason {reason})")
        step = self._solution.array.reshape(rhs.shape)
        return free * (step if np.iscomplexobj(rhs) else step.real)

    def close(self) -> None:
        for handle in (self._ksp, self._matrix, self._local, self._solution, self._global):
            handle.destroy()
        self._da.destroy()
