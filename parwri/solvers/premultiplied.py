"""Solving with a matrix that is given as the product of another with it."""

import numpy as np

from parwri.arrays import Complex, Index, Sparse
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.protocol import Fields, Loads, Solver


class Premultiplied(Solver):
    """A⁻¹ = (L A)⁻¹ L, where a `GridMatrix` has a `left` factor L. Others go straight through."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self._left: Sparse | None = None

    def factor(self, matrix: GridMatrix | Sparse) -> None:
        self._left = matrix.left if isinstance(matrix, GridMatrix) else None
        self._solver.factor(matrix)

    def solve(
        self, rhs: Complex | Loads, transposed: bool = False, wanted: Index | None = None
    ) -> Complex:
        if (left := self._left) is None:
            return self._solver.solve(rhs, transposed, wanted)
        if transposed:
            return left.T @ self._solver.solve(rhs, True)
        if isinstance(rhs, Loads):
            columns = left[:, rhs.nodes]
            nodes = np.flatnonzero(np.diff(columns.indptr))
            return self._solver.solve(Loads(nodes, columns[nodes] @ rhs.values), False, wanted)
        return self._solver.solve(left @ rhs, False, wanted)

    def hold(
        self, rhs: Loads | Fields, transposed: bool = False, wanted: Index | None = None
    ) -> Fields:
        if self._left is None:
            return self._solver.hold(rhs, transposed, wanted)
        return super().hold(rhs, transposed, wanted)

    def close(self) -> None:
        self._solver.close()
