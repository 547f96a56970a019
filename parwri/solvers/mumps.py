"""MUMPS through PETSc, on one rank or across a group of ranks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parwri.arrays import Complex, Sparse
from parwri.errors import RunError
from parwri.parallel.comm import Comm, share
from parwri.solvers import petsc
from parwri.timing import clock

_TUNING = {
    "mat_mumps_icntl_7": 4,  # PORD, the best ordering that every build has
    "mat_mumps_icntl_6": 0,  # no matching or scaling: they cost a sixth of each solve
    "mat_mumps_icntl_8": 0,
    "mat_mumps_icntl_27": 128,  # right-hand sides in one sweep over the factors
    "mat_mumps_icntl_20": 0,  # the distributed right-hand side crashes some builds
}
_DEFINITE = {"mat_mumps_cntl_1": 0.0}  # no pivoting
_WORKSPACE = "mat_mumps_icntl_14"  # per cent beyond the analysis's estimate
_TOO_LITTLE_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_RETRIES = 6
_CAUSES = {
    -6: "the matrix is singular",
    -10: "the matrix is singular",
    -13: "out of memory; use fewer ranks on each node, or larger solver groups",
    -90: "the out-of-core files could not be written",
}


class Mumps:
    """LU factors spread over the ranks of `group`. `options` are PETSc's, without the dash."""

    def __init__(self, group: Comm, definite: bool, options: Mapping[str, object]) -> None:
        self._group = group
        self._options: dict[str, Any] = {_WORKSPACE: 20, **_TUNING, **(_DEFINITE if definite else {}), **options}
        self._petsc = petsc.load()
        self._comm = self._petsc.COMM_SELF if group.size == 1 else group.mpi
        self._matrix: Any = None
        self._pc: Any = None
        self._factors: Any = None
        self._pattern: tuple[Any, ...] = ()

    def _load(self, matrix: Sparse) -> None:
        """Copy this rank's rows into PETSc. An unchanged pattern keeps the analysis."""
        n = matrix.shape[0]
        rows = matrix if self._group.size == 1 else matrix[share(n, self._group.size, self._group.rank)]
        rows.sort_indices()
        if not (self._pattern and all(map(np.array_equal, self._pattern, (matrix.indptr, matrix.indices)))):
            self.close()
            self._pattern = (matrix.indptr, matrix.indices)
        indptr, indices = (np.asarray(a, self._petsc.IntType) for a in (rows.indptr, rows.indices))
        if self._matrix is None:
            self._matrix = self._petsc.Mat().create(self._comm)
            self._matrix.setSizes(((rows.shape[0], n),) * 2)
            self._matrix.setType("aij")
            self._matrix.setPreallocationCSR((indptr, indices, rows.data))
        else:
            self._matrix.setValuesCSR(indptr, indices, rows.data)
        self._matrix.assemble()

    def _attempt(self) -> int:
        """Factorize, and return INFOG(1): PETSc raises nothing when MUMPS fails."""
        with petsc.options(self._options):
            if self._pc is None:
                self._pc = self._petsc.PC().create(self._comm)
                self._pc.setType("lu")
                self._pc.setFactorSolverType("mumps")
                self._pc.setOperators(self._matrix)
                self._pc.setFromOptions()
            self._pc.setUp()
        if self._factors is None:
            self._factors = self._pc.getFactorMatrix()
        return int(self._factors.getMumpsInfog(1))

    def factor(self, matrix: Sparse) -> None:
        with clock.phase("factorization"):
            clock.counts["factorizations"] += 1
            self._load(matrix)
            for _ in range(_RETRIES):
                status = self._attempt()
                if status >= 0:
                    return
                detail = self._factors.getMumpsInfog(2)
                self._drop_factors()  # a failed factor object cannot be used again
                if status not in _TOO_LITTLE_WORKSPACE:
                    break
                clock.counts["workspace_retries"] += 1
                self._options[_WORKSPACE] = 2 * max(int(self._options[_WORKSPACE]), 20)
        cause = _CAUSES.get(status, "see the MUMPS manual")
        raise RunError(f"MUMPS could not factorize: INFOG(1) = {status}, INFOG(2) = {detail}: {cause}")

    def _solve_rows(self, rhs: Complex, n: int) -> Complex:
        """Solve for this rank's entries (k, n_local) of all the group's right-hand sides."""
        solution = np.empty_like(rhs)
        size = ((rhs.shape[1], n), (None, len(rhs)))
        b, x = (self._petsc.Mat().createDense(size, array=a.ravel(), comm=self._comm) for a in (rhs, solution))
        try:
            self._factors.matSolve(b, x)
        finally:
            b.destroy()
            x.destroy()
        if (status := self._factors.getMumpsInfog(1)) < 0:
            raise RunError(f"MUMPS could not solve: INFOG(1) = {status}")
        return solution

    def solve(self, rhs: Complex) -> Complex:
        group, (k, n) = self._group, rhs.shape
        rhs = np.ascontiguousarray(rhs, complex)
        counts = group.gather(k)
        if not any(counts):
            return rhs
        with clock.phase("solve"):
            clock.counts["solves"] += k
            if group.size == 1:
                return self._solve_rows(rhs, n)
            # Ranks own whole wavefields, and PETSc wants each split by rows.
            rows = [share(n, group.size, rank) for rank in range(group.size)]
            lengths = [r.stop - r.start for r in rows]
            mine = lengths[group.rank]
            parts = group.exchange([rhs[:, r] for r in rows], [count * mine for count in counts])
            solution = self._solve_rows(np.concatenate(parts).reshape(-1, mine), n)
            parts = group.exchange(np.split(solution, np.cumsum(counts)[:-1]), [k * m for m in lengths])
            return np.hstack([part.reshape(k, m) for part, m in zip(parts, lengths, strict=True)])

    def _drop_factors(self) -> None:
        # getFactorMatrix() took a reference of its own: without destroying it the factors leak.
        for handle in (self._factors, self._pc):
            if handle is not None:
                handle.destroy()
        self._factors = self._pc = None

    def close(self) -> None:
        self._drop_factors()
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix, self._pattern = None, ()
