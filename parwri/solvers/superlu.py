"""SciPy's SuperLU, with a nested-dissection ordering, is slow but takes any matrix."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from parwri.arrays import Complex, Index, Sparse
from parwri.errors import RunError
from parwri.solvers.fronts.tree import elimination_order
from parwri.solvers.matrix import GridMatrix, sparse_rows
from parwri.solvers.protocol import Loads, Solver, dense
from parwri.timing import clock

_PIVOTING = 0.01  # Pivoting spoils the ordering, and the Helmholtz matrix needs little.


class SuperLU(Solver):
    """This solver factorizes a matrix whose stencil reaches `width` nodes each way on a grid."""

    def __init__(self, shape: tuple[int, ...], width: int) -> None:
        self._order = elimination_order(shape, width)
        self._inverse = np.argsort(self._order)
        self._factors: Any = None

    def factor(self, matrix: GridMatrix | Sparse) -> None:
        self.close()
        with clock.phase("factorization"):
            clock.counts["factorizations"] += 1
            try:
                self._factors = splu(
                    sparse_rows(matrix)[self._order][:, self._order].tocsc(),
                    permc_spec="NATURAL",
                    diag_pivot_thresh=_PIVOTING,
                    options={"SymmetricMode": True},
                )
            except (RuntimeError, MemoryError) as error:
                raise RunError(f"SuperLU could not factorize: {error or 'out of memory'}") from None

    def solve(
        self, rhs: Complex | Loads, transposed: bool = False, wanted: Index | None = None
    ) -> Complex:
        with clock.phase("solve"):
            rhs = dense(rhs, len(self._order))
            clock.counts["solves"] += rhs.shape[1]
            solution = self._factors.solve(rhs[self._order], "T" if transposed else "N")
            return np.ascontiguousarray(solution[self._inverse])

    def close(self) -> None:
        self._factors = None
