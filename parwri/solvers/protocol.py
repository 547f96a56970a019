"""What the methods ask of a sparse direct solver."""

from typing import NamedTuple, Protocol

import numpy as np

from parwri.arrays import Complex, Index, Sparse


class Loads(NamedTuple):
    """k right-hand sides that are zero but for `values` (len(nodes), k) at distinct `nodes`."""

    nodes: Index
    values: Complex


def dense(rhs: Complex | Loads, n: int) -> Complex:
    if not isinstance(rhs, Loads):
        return rhs
    whole = np.zeros((n, rhs.values.shape[1]), complex)
    whole[rhs.nodes] = rhs.values
    return whole


class Solver(Protocol):
    """Holds one factorization at a time. Matrices of one pattern share its analysis.

    Where a solver spans a group of ranks, all of them make the same calls with the same matrix,
    and each passes its own right-hand sides, which may be none.
    """

    def factor(self, matrix: Sparse) -> None:
        """Factorize a square CSR matrix, replacing the previous factors."""

    def solve(
        self, rhs: Complex | Loads, transposed: bool = False, wanted: Index | None = None
    ) -> Complex:
        """A⁻¹ or A⁻ᵀ times the columns of `rhs` (n, k), which may be overwritten.

        Where rows are `wanted`, the solution's other rows may hold anything.
        """

    def close(self) -> None:
        """Free the factors and the analysis."""
