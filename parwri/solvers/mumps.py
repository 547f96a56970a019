"""This module runs MUMPS through PETSc, on one rank or across a group of ranks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Complex, Index, Sparse, energy
from parwri.errors import RunError
from parwri.parallel.comm import Comm, share
from parwri.solvers import petsc
from parwri.solvers.elements import ElementMatrix
from parwri.solvers.fronts.tree import elimination_order
from parwri.solvers.matrix import GridMatrix, Matrix, size_of, sparse_rows
from parwri.solvers.protocol import Loads, Solver, dense
from parwri.timing import clock

_TUNING = {
    "mat_mumps_icntl_6": 0,  # no matching or scaling: they cost a sixth of each solve
    "mat_mumps_icntl_8": 0,
    "mat_mumps_icntl_27": 128,  # right-hand sides in one sweep over the factors
    "mat_mumps_icntl_20": 0,  # the distributed right-hand side crashes some builds
}
# METIS. A build without it takes SCOTCH or PORD for any matrix that is large enough to matter.
_OWN_ORDER, _GIVEN_ORDER = {"mat_mumps_icntl_7": 5}, {"pc_factor_mat_ordering_type": "natural"}
_TOLERANCE = "mat_mumps_cntl_7"
_FIRST_TOLERANCE, _ACCURACY = 1e-5, 1e-3  # of low-rank blocks, and of the solutions that they give
_WORKSPACE = "mat_mumps_icntl_14"  # per cent beyond the analysis's estimate
_TOO_LITTLE_WORKSPACE = (-8, -9, -11, -14, -15, -17, -20)
_RETRIES = 6
_GATHERED = 2**25  # entries of right-hand sides on MUMPS's first rank, for each source of a block
_MOST_SPARSE = 2**22  # entries of sparse ones, which every rank of the group gathers
_CAUSES = {
    -6: "the matrix is singular",
    -10: "the matrix is singular",
    -13: "out of memory; use fewer ranks on each node, or larger solver groups",
    -90: "the out-of-core files could not be written",
}


def low_rank_options(tolerance: float) -> dict[str, object]:
    """Return the options for block low-rank factors with this tolerance.

    The tolerance is absolute, so the matrix is scaled to be of order one. Blocks are compressed
    before their triangular solves, which saves a fifth of the time.
    """
    numbers = {35: 2, 36: 1, 8: 7}
    return {f"mat_mumps_icntl_{key}": x for key, x in numbers.items()} | {_TOLERANCE: tolerance}


def at_once(n: int, block: int) -> int:
    """Return how many right-hand sides of length `n` go to MUMPS in one call.

    MUMPS gathers them on its first rank, and a small `block` of sources means that memory is short.
    """
    return max(_GATHERED * min(block, 4) // n, 1)


class Mumps(Solver):
    """This solver spreads the factors over the ranks of `group`: LU, or LDLᵀ for finite elements.

    options: PETSc's options, without their leading dashes.
    sparse_rhs: point sources are passed as a sparse matrix, which saves most of the forward sweep.
    ordered: the unknowns already come in their order of elimination.
    compressed: the factors are of low rank, unless the options say otherwise.
    """

    def __init__(
        self,
        group: Comm,
        options: Mapping[str, object],
        sparse_rhs: bool = False,
        ordered: bool = False,
        compressed: bool = False,
    ) -> None:
        self._group, self._sparse_rhs = group, sparse_rhs
        self._measuring = compressed and not any("icntl_35" in option for option in options)
        self._options: dict[str, Any] = {_WORKSPACE: 20, **_TUNING}
        self._options |= _GIVEN_ORDER if ordered else _OWN_ORDER
        if self._measuring:
            self._options |= low_rank_options(_FIRST_TOLERANCE)
        self._options |= options
        self._petsc = petsc.load()
        self._comm = self._petsc.COMM_SELF if group.size == 1 else group.mpi
        self._matrix: Any = None
        self._pc: Any = None
        self._factors: Any = None
        self._pattern: tuple[Any, ...] = ()
        self._values: Any = None
        self._symmetric = False

    def factor(self, matrix: Matrix | Sparse) -> None:
        with clock.phase("assembly"):
            group = self._group
            rows = sparse_rows(matrix, share(size_of(matrix), group.size, group.rank))
            rows.sort_indices()
            if self._factors is not None and all(
                group.gather(np.array_equal(rows.data, self._values))
            ):
                return  # a batch starts by asking several things of its first model
            self._symmetric = isinstance(matrix, ElementMatrix)
            self._load(rows)
            self._values = rows.data
        with clock.phase("factorization"):
            clock.counts["factorizations"] += 1
            self._factorize()

    def _load(self, rows: Sparse) -> None:
        """Copy this rank's `rows` into PETSc. An unchanged pattern keeps the analysis."""
        n, pattern = rows.shape[1], (rows.indptr, rows.indices)
        same = bool(self._pattern) and all(map(np.array_equal, self._pattern, pattern))
        if not all(self._group.gather(same)):
            self.close()
            self._pattern = pattern
        indptr, indices = (np.asarray(a, self._petsc.IntType) for a in (rows.indptr, rows.indices))
        if self._matrix is None:
            self._matrix = self._petsc.Mat().create(self._comm)
            self._matrix.setSizes(((rows.shape[0], n),) * 2)
            self._matrix.setType("aij")
            self._matrix.setPreallocationCSR((indptr, indices, rows.data))
        else:
            self._matrix.setValuesCSR(indptr, indices, rows.data)
        self._matrix.assemble()
        if self._symmetric:
            self._matrix.setOption(self._petsc.Mat.Option.SYMMETRIC, True)

    def _factorize(self) -> None:
        """Factorize, and tighten any low-rank tolerance until a test solution is accurate."""
        self._factorize_in_room()
        for _ in range(_RETRIES if self._measuring else 0):
            if (error := self._error()) <= _ACCURACY:
                return
            clock.counts["low_rank_retries"] += 1
            self._options[_TOLERANCE] = float(self._options[_TOLERANCE]) * min(
                _ACCURACY / error / 3, 0.1
            )
            self._drop_factors()
            self._factorize_in_room()

    def _factorize_in_room(self) -> None:
        """Factorize, and double the workspace for as long as MUMPS runs out of it."""
        for _ in range(_RETRIES):
            self._set_up()
            # PETSc raises nothing when MUMPS fails.
            status, detail = (self._factors.getMumpsInfog(i) for i in (1, 2))
            if status >= 0:
                return
            self._drop_factors()  # a failed factor object cannot be used again
            if status not in _TOO_LITTLE_WORKSPACE:
                break
            clock.counts["workspace_retries"] += 1
            self._options[_WORKSPACE] = 2 * max(int(self._options[_WORKSPACE]), 20)
        cause = _CAUSES.get(status, "see the MUMPS manual")
        raise RunError(
            f"MUMPS could not factorize: INFOG(1) = {status}, INFOG(2) = {detail}: {cause}"
        )

    def _set_up(self) -> None:
        with petsc.options(self._options):
            if self._pc is None:
                self._pc = self._petsc.PC().create(self._comm)
                self._pc.setType("cholesky" if self._symmetric else "lu")
                self._pc.setFactorSolverType("mumps")
                self._pc.setOperators(self._matrix)
                self._pc.setFromOptions()
            self._pc.setUp()
        if self._factors is None:
            self._factors = self._pc.getFactorMatrix()

    def _error(self) -> float:
        """Return the relative error with which the factors recover a plane wave."""
        wave, b = self._matrix.createVecs()
        wave.array[:] = np.exp(1j * np.arange(*wave.getOwnershipRange()))
        self._matrix.mult(wave, b)
        self._transpose(False)
        found = self._solve_rows(b.array[None], b.getLocalSize(), b.getSize())[0]
        error = sum(self._group.gather(energy(found - wave.array))) / b.getSize()
        wave.destroy()
        b.destroy()
        return float(error**0.5)

    def solve(
        self, rhs: Complex | Loads, transposed: bool = False, wanted: Index | None = None
    ) -> Complex:
        group, n = self._group, self._matrix.getSize()[0]
        k = (rhs.values if isinstance(rhs, Loads) else rhs).shape[1]
        counts = group.gather(k)
        if not any(counts):
            return dense(rhs, n)
        with clock.phase("solve"):
            clock.counts["solves"] += k
            self._transpose(transposed)
            # Ranks own whole wavefields, and PETSc wants each split by nodes.
            nodes = [share(n, group.size, rank) for rank in range(group.size)]
            lengths = [part.stop - part.start for part in nodes]
            mine = lengths[group.rank]
            if (b := self._sparse_rows(rhs, n)) is None:
                whole = dense(rhs, n).astype(complex, copy=False)
                b = group.exchange([whole[part].T for part in nodes], [c * mine for c in counts])
                b = b.reshape(-1, mine)
                del whole
            solution = np.split(self._solve_rows(b, mine, n, max(counts)), np.cumsum(counts)[:-1])
            del b  # each of these is as large as the result
            flat = group.exchange(solution, [k * length for length in lengths])
            del solution
            x = np.empty((n, k), complex)
            for part, length in zip(nodes, lengths, strict=True):
                x[part] = flat[k * part.start : k * part.stop].reshape(k, length).T
            return x

    def _transpose(self, transposed: bool) -> None:
        self._factors.setMumpsIcntl(9, int(not transposed))  # petsc4py has no blocked call for it

    def _sparse_rows(self, rhs: Complex | Loads, n: int) -> Sparse | None:
        """Return all the group's right-hand sides as sparse rows, or None to pass them dense."""
        if not (self._sparse_rhs and isinstance(rhs, Loads)):
            return None
        if sum(self._group.gather(np.count_nonzero(rhs.values))) > _MOST_SPARSE:
            return None
        mine = sp.coo_array(rhs.values.T)
        mine = sp.csr_array((mine.data, (mine.row, rhs.nodes[mine.col])), (mine.shape[0], n))
        rows = sp.vstack(self._group.gather(mine), format="csr")
        return rows if np.diff(rows.indptr).all() else None  # MUMPS takes no empty one

    def _solve_rows(self, rhs: Complex | Sparse, local: int, n: int, block: int = 1) -> Complex:
        """Solve for all the group's k right-hand sides, and return this rank's part (k, local)."""
        solution, step = np.empty((rhs.shape[0], local), complex), at_once(n, block)
        for rows in (slice(i, i + step) for i in range(0, len(solution), step)):
            dense = isinstance(rhs, np.ndarray)
            b = self._dense(rhs[rows], n) if dense else self._sparse(rhs[rows])
            x = self._dense(solution[rows], n)
            try:
                self._factors.matSolve(b, x)
            finally:
                b.destroy()
                x.destroy()
            if (status := self._factors.getMumpsInfog(1)) < 0:
                raise RunError(f"MUMPS could not solve: INFOG(1) = {status}")
        return solution

    def _dense(self, rows: Complex, n: int) -> Any:
        """Return PETSc's view of this rank's entries (k, n_local) of the group's k vectors."""
        size = ((rows.shape[1], n), (None, len(rows)))
        return self._petsc.Mat().createDense(size, array=rows.ravel(), comm=self._comm)

    def _sparse(self, rows: Sparse) -> Any:
        """Return sparse right-hand sides as PETSc takes them: a transposed matrix on rank 0."""
        api, (count, n), first = self._petsc, rows.shape, self._group.rank == 0
        rows = rows[: count * first]
        csr = rows.indptr.astype(api.IntType), rows.indices.astype(api.IntType), rows.data
        sizes = (count * first, count), (n * first, n)
        matrix = api.Mat().createAIJ(sizes, csr=csr, comm=self._comm)
        transposed = api.Mat().createTranspose(matrix)
        matrix.destroy()  # the transpose keeps its own reference
        return transposed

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
        self._matrix, self._pattern, self._values = None, (), None


class Permuted(Solver):
    """This wrapper gives a `solver` the grid's nested dissection, which beats its own order."""

    def __init__(self, solver: Solver, shape: tuple[int, ...]) -> None:
        self.solver, self._shape = solver, shape

    def factor(self, matrix: Matrix | Sparse) -> None:
        width = matrix.width if isinstance(matrix, GridMatrix) else 1
        self._order = elimination_order(self._shape, width)
        self._place = np.argsort(self._order).astype(np.int32)
        rows = sparse_rows(matrix)[self._order]
        self.solver.factor(sp.csr_array((rows.data, self._place[rows.indices], rows.indptr)))

    def solve(
        self, rhs: Complex | Loads, transposed: bool = False, wanted: Index | None = None
    ) -> Complex:
        if isinstance(rhs, Loads):
            rhs = Loads(self._place[rhs.nodes], rhs.values)
        else:
            rhs = rhs[self._order]
        return self.solver.solve(rhs, transposed)[self._place]

    def close(self) -> None:
        self.solver.close()
