"""Giving a solver the grid's own nested dissection, where it would find a worse order."""

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Complex, Index, Sparse
from parwri.solvers.fronts.tree import elimination_order
from parwri.solvers.matrix import GridMatrix, sparse_rows
from parwri.solvers.protocol import Loads, Solver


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
