"""SciPy's SuperLU, with a nested-dissection ordering, is slow but takes any matrix."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from parwri.arrays import Complex, Index, Sparse
from parwri.errors import RunError
from parwri.solvers.elements import ElementMatrix
from parwri.solvers.fronts.tree import elimination_order
from parwri.solvers.matrix import Matrix, sparse_rows
from parwri.solvers.protocol import Loads, Solver, dense
from parwri.timing import clock

_PIVOTING = 0.01  # Pivoting spoils the ordering, and the Helmholtz matrix needs little.


class SuperLU(Solver):
    """This solver factorizes finite elements, or a stencil that reaches `width` nodes each way."""

    def __init__(self, shape: tuple[int, ...], width: int) -> None:
        self._shape, self._width = shape, width
        self._factors: Any = None

    def factor(self, matrix: Matrix | Sparse) -> None:
        self.close()
        pattern = matrix.pattern if isinstance(matrix, ElementMatrix) else self._width
        self._order = elimination_order(self._shape, pattern)
        self._inverse = np.argsort(self._order)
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
