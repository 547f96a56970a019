"""What PETSc's direct solvers share: loading a matrix, blocked solves, and freeing."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Complex, Index, Sparse
from parwri.parallel.comm import Comm, share
from parwri.solvers import petsc
from parwri.solvers.matrix import GridMatrix, size_of, sparse_rows
from parwri.solvers.protocol import Loads, Solver, dense
from parwri.timing import clock

_GATHERED = 2**25  # entries of right-hand sides on MUMPS's first rank, for each source of a block
_MOST_SPARSE = 2**22  # entries of sparse ones, which every rank of the group gathers


def at_once(n: int, block: int) -> int:
    """Right-hand sides of length n for one call, where a rank has a `block` of so many.

    MUMPS gathers them all on its first rank. Blocks are small where memory is short.
    """
    return max(_GATHERED * min(block, 4) // n, 1)


class PetscDirect(Solver):
    """Factors spread over the ranks of `group`. `options` are PETSc's, without the dash."""

    def __init__(self, group: Comm, options: Mapping[str, object]) -> None:
        self._group = group
        self._options: dict[str, Any] = dict(options)
        self._petsc = petsc.load()
        self._comm = self._petsc.COMM_SELF if group.size == 1 else group.mpi
        self._matrix: Any = None
        self._pc: Any = None
        self._factors: Any = None
        self._pattern: tuple[Any, ...] = ()
        self._values: Any = None

    @abstractmethod
    def _factorize(self) -> None:
        """Factorize the loaded matrix, and check the outcome: PETSc raises nothing on a failure."""

    def _check_solve(self) -> None:
        """Raise RunError if the last solve failed."""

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

    def _set_up(self, kind: str, package: str) -> None:
        with petsc.options(self._options):
            if self._pc is None:
                self._pc = self._petsc.PC().create(self._comm)
                self._pc.setType(kind)
                self._pc.setFactorSolverType(package)
                self._pc.setOperators(self._matrix)
                self._pc.setFromOptions()
            self._pc.setUp()
        if self._factors is None:
            self._factors = self._pc.getFactorMatrix()

    def factor(self, matrix: GridMatrix | Sparse) -> None:
        with clock.phase("assembly"):
            group = self._group
            rows = sparse_rows(matrix, share(size_of(matrix), group.size, group.rank))
            rows.sort_indices()
            if self._factors is not None and all(
                group.gather(np.array_equal(rows.data, self._values))
            ):
                return  # a batch starts by asking several things of its first model
            self._load(rows)
            self._values = rows.data
        with clock.phase("factorization"):
            clock.counts["factorizations"] += 1
            self._factorize()

    def _dense(self, rows: Complex, n: int) -> Any:
        """PETSc's view of this rank's entries (k, n_local) of the group's k vectors."""
        size = ((rows.shape[1], n), (None, len(rows)))
        return self._petsc.Mat().createDense(size, array=rows.ravel(), comm=self._comm)

    def _takes_sparse(self) -> bool:
        """Whether point loads should reach the solver as a sparse matrix."""
        return False

    @abstractmethod
    def _transpose(self, transposed: bool) -> None:
        """Choose between A and Aᵀ for the next solves."""

    def _sparse_rows(self, rhs: Complex | Loads, n: int) -> Sparse | None:
        """All the group's right-hand sides as sparse rows, or None to pass them dense."""
        if not (self._takes_sparse() and isinstance(rhs, Loads)):
            return None
        if sum(self._group.gather(np.count_nonzero(rhs.values))) > _MOST_SPARSE:
            return None
        mine = sp.coo_array(rhs.values.T)
        mine = sp.csr_array((mine.data, (mine.row, rhs.nodes[mine.col])), (mine.shape[0], n))
        rows = sp.vstack(self._group.gather(mine), format="csr")
        return rows if np.diff(rows.indptr).all() else None  # MUMPS takes no empty one

    def _sparse(self, rows: Sparse) -> Any:
        """PETSc takes sparse right-hand sides as the transpose of a matrix on rank 0."""
        api, (count, n), first = self._petsc, rows.shape, self._group.rank == 0
        rows = rows[: count * first]
        csr = rows.indptr.astype(api.IntType), rows.indices.astype(api.IntType), rows.data
        sizes = (count * first, count), (n * first, n)
        matrix = api.Mat().createAIJ(sizes, csr=csr, comm=self._comm)
        transposed = api.Mat().createTranspose(matrix)
        matrix.destroy()  # the transpose keeps its own reference
        return transposed

    def _solve_rows(self, rhs: Complex | Sparse, local: int, n: int, block: int = 1) -> Complex:
        """This rank's `local` entries of the solutions for all the group's right-hand sides."""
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
            self._check_solve()
        return solution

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
