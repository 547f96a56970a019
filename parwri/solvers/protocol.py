"""The interface of a sparse direct solver, with its right-hand sides and solutions."""

import copy
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parwri.arrays import Array, Complex, Index, Real, Sparse
from parwri.solvers.matrix import GridMatrix, Matrix


class Loads(NamedTuple):
    """These k right-hand sides are zero but for `values` (len(nodes), k) at distinct `nodes`."""

    nodes: Index
    values: Complex


def dense(rhs: Complex | Loads, n: int) -> Complex:
    if not isinstance(rhs, Loads):
        return rhs
    whole = np.zeros((n, rhs.values.shape[1]), complex)
    whole[rhs.nodes] = rhs.values
    return whole


@lru_cache(maxsize=4)
def _numbers(count: int) -> tuple[Index, Array]:
    return np.arange(count), np.arange(count, dtype=np.int32)


class Fields:
    """These solutions lie where their solver left them. Here each rank has its own, whole.

    A group's solver may instead leave each rank all the group's solutions on a part of the grid.
    Sums over the solutions then need no transposition, and the ranks' parts add up.
    values: (len(rows), count). rows: their nodes, of which this rank answers for the first `owned`.
    number: each node's place among the rows, or −1.
    summed: the ranks' values at a node add up, where otherwise they are copies of its owner's.
    The values have the solver's precision.
    """

    summed = False

    def __init__(self, values: Complex) -> None:
        self.values, self.owned = values, len(values)
        self.rows, self.number = _numbers(len(values))

    def parts(self, values: Complex) -> "Fields":
        """Return right-hand sides on the same rows, with these `values` as this rank's part."""
        other = copy.copy(self)
        other.values, other.summed = values, True
        return other

    def times(self, diagonal: Complex) -> "Fields":
        """Multiply fields that are `summed` by a `diagonal`."""
        return self.parts(self.values * diagonal[self.rows, None].astype(self.values.dtype))

    def at(self, nodes: Index | None) -> Complex:
        """Return this rank's own solutions (n, k), right at these `nodes`. This is collective."""
        return self.values

    def power(self, weights: Array | None = None) -> Real:
        """Return this rank's part of Σₖ weight |field|² at each node, for its `weights` (k,)."""
        values = np.asarray(self.values[: self.owned], complex)
        pairs, total = values.view(float), np.zeros(len(self.number))
        if weights is None:
            total[self.rows[: self.owned]] = np.einsum("ij,ij->i", pairs, pairs)
        else:
            total[self.rows[: self.owned]] = np.einsum(
                "ij,ij,j->i", pairs, pairs, weights.repeat(2)
            )
        return total


class Solver(ABC):
    """A solver holds one factorization at a time. Matrices of one pattern share its analysis.

    Where a solver spans a group of ranks, all of them make the same calls with the same matrix,
    and each passes its own right-hand sides, which may be none.
    """

    @abstractmethod
    def factor(self, matrix: Matrix | Sparse) -> None:
        """Factorize a square matrix, replacing the previous factors."""

    def factor_or_refine(self, matrix: Matrix, count: int) -> None:
        """Prepare for at most `count` solves of the group, which may be 0.1% off.

        A solver may then iterate with the factors of a nearby matrix, and keep those.
        """
        self.factor(matrix)

    @abstractmethod
    def solve(
        self, rhs: Complex | Loads, transposed: bool = False, wanted: Index | None = None
    ) -> Complex:
        """Return A⁻¹ or A⁻ᵀ times the columns of `rhs` (n, k), which may be overwritten.

        Where rows are `wanted`, the solution's other rows may hold anything. A solver may remember
        that array, which must not change afterwards.
        """

    def solve_distributed(
        self,
        rhs: Loads | Fields,
        transposed: bool = False,
        wanted: Index | None = None,
        rough: bool = False,
    ) -> Fields:
        """Solve, and leave the solutions where they are made. `rough` ones may be 3% off."""
        return Fields(
            self.solve(rhs.values if isinstance(rhs, Fields) else rhs, transposed, wanted)
        )

    @abstractmethod
    def close(self) -> None:
        """Free the factors and the analysis."""


class Premultiplied(Solver):
    """This applies A⁻¹ = (Lᵀ A)⁻¹ Lᵀ for a matrix with a `left` factor L, and passes others on.

    `product` solves with Lᵀ A itself.
    """

    def __init__(self, product: Solver) -> None:
        self.product = product
        self._left: GridMatrix | None = None

    def factor(self, matrix: Matrix | Sparse) -> None:
        self._left = matrix.left if isinstance(matrix, Matrix) else None
        self.product.factor(matrix)

    def factor_or_refine(self, matrix: Matrix, count: int) -> None:
        self._left = matrix.left
        self.product.factor_or_refine(matrix, count)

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

    def solve_distributed(
        self,
        rhs: Loads | Fields,
        transposed: bool = False,
        wanted: Index | None = None,
        rough: bool = False,
    ) -> Fields:
        if self._left is None:
            return self.product.solve_distributed(rhs, transposed, wanted, rough)
        return super().solve_distributed(rhs, transposed, wanted)

    def close(self) -> None:
        self.product.close()
