"""MUMPS through PETSc, on one rank or across a group of ranks.

Giving a solver the grid's own nested dissection, where it would find a worse order.
"""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Complex, Index, Sparse, energy
from parwri.errors import RunError
from parwri.parallel.comm import Comm
from parwri.solvers.fronts.tree import elimination_order
from parwri.solvers.matrix import GridMatrix, sparse_rows
from parwri.solvers.petsc_direct import PetscDirect
from parwri.solvers.protocol import Loads, Solver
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


def low_rank_options(tolerance: float) -> dict[str, object]:
    """The tolerance is absolute, so the matrix is scaled to be of order one.

    Blocks are compressed before their triangular solves, which saves a fifth of the time.
    """
    numbers = {35: 2, 36: 1, 8: 7}
    return {f"mat_mumps_icntl_{key}": x for key, x in numbers.items()} | {_TOLERANCE: tolerance}


class Mumps(PetscDirect):
    """`ordered`: the unknowns come in their order of elimination.

    `compressed`: unless the `options` say otherwise, the factors are of low rank. Each is tried on
    a known solution, and the tolerance tightened until it passes.
    """

    def __init__(
        self,
        group: Comm,
        definite: bool,
        options: Mapping[str, object],
        sparse_rhs: bool = False,
        ordered: bool = False,
        compressed: bool = False,
    ) -> None:
        self._sparse_rhs = sparse_rhs
        self._measuring = compressed and not any("icntl_35" in option for option in options)
        tuning: dict[str, object] = {_WORKSPACE: 20, **_TUNING}
        tuning |= _GIVEN_ORDER if ordered else _OWN_ORDER
        if definite:
            tuning |= _DEFINITE
        if self._measuring:
            tuning |= low_rank_options(_FIRST_TOLERANCE)
        super().__init__(group, tuning | dict(options))

    def _error(self) -> float:
        """The relative error of a solution that is a plane wave."""
        wave, b = self._matrix.createVecs()
        wave.array[:] = np.exp(1j * np.arange(*wave.getOwnershipRange()))
        self._matrix.mult(wave, b)
        self._transpose(False)
        found = self._solve_rows(b.array[None], b.getLocalSize(), b.getSize())[0]
        error = sum(self._group.gather(energy(found - wave.array))) / b.getSize()
        wave.destroy()
        b.destroy()
        return float(error**0.5)

    def _factorize(self) -> None:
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
        for _ in range(_RETRIES):
            self._set_up("lu", "mumps")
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

    def _takes_sparse(self) -> bool:
        """Point sources let MUMPS skip most of the forward sweep."""
        return self._sparse_rhs

    def _transpose(self, transposed: bool) -> None:
        self._factors.setMumpsIcntl(9, int(not transposed))  # petsc4py has no blocked call for it

    def _check_solve(self) -> None:
        if (status := self._factors.getMumpsInfog(1)) < 0:
            raise RunError(f"MUMPS could not solve: INFOG(1) = {status}")


class Permuted(Solver):
    """For a grid of `shape`, and a `solver` that eliminates in the order that it is given."""

    def __init__(self, solver: Solver, shape: tuple[int, ...]) -> None:
        self.solver, self._shape = solver, shape

    def factor(self, matrix: GridMatrix | Sparse) -> None:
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
