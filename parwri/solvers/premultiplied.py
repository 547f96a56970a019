"""Solving with a matrix that is given as the product of another with it."""

import numpy as np

from parwri.arrays import Complex, Index, Sparse
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.protocol import Fields, Loads, Solver


class Premultiplied(Solver):
    """A⁻¹ = (Lᵀ A)⁻¹ Lᵀ, where a `GridMatrix` has a `left` factor L. Others go straight through.

    `product` solves with Lᵀ A itself.
    """

    def __init__(self, product: Solver) -> None:
        self.product = product
        self._left: GridMatrix | None = None

    def factor(self, matrix: GridMatrix | Sparse) -> None:
        self._left = matrix.left if isinstance(matrix, GridMatrix) else None
        self.product.factor(matrix)

    def approach(self, matrix: GridMatrix, count: int) -> None:
        self._left = matrix.left
        self.product.approach(matrix, count)

    def solve(
        self, rhs: Complex | Loads, transposed: bool = False, wanted: Index | None = None
    ) -> Complex:
        if (left := self._left) is None:
            return self.product.solve(rhs, transposed, wanted)
        if transposed:
            return left.times(self.product.solve(rhs, True))
        if isinstance(rhs, Loads):
            rows = left.sparse(rhs.nodes)
            nodes = np.unique(rows.indices).astype(int)
            return self.product.solve(Loads(nodes, rows[:, nodes].T @ rhs.values), False, wanted)
        return self.product.solve(left.transposed_times(rhs), False, wanted)

    def hold(
        self,
        rhs: Loads | Fields,
        transposed: bool = False,
        wanted: Index | None = None,
        rough: bool = False,
    ) -> Fields:
        if self._left is None:
            return self.product.hold(rhs, transposed, wanted, rough)
        return super().hold(rhs, transposed, wanted)

    def close(self) -> None:
        self.product.close()
