"""This module decomposes the grid of IR-WRI's model step over all ranks, with a PETSc DMDA."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Array, Mask, Real
from parwri.errors import RunError
from parwri.parallel.comm import Comm
from parwri.priors.domain import TOLERANCE, Domain, Operator, gradient, gradient_adjoint
from parwri.solvers import petsc
from parwri.solvers.ordering import Shape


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
