"""What the methods ask of a sparse direct solver."""

from typing import Protocol

from parwri.arrays import Complex, Sparse


class Solver(Protocol):
    """Holds one factorization at a time. Matrices of one pattern share its analysis.

    Where a solver spans a group of ranks, all of them make the same calls with the same matrix,
    and each passes its own right-hand sides, which may be none.
    """

    def factor(self, matrix: Sparse) -> None:
        """Factorize a square CSR matrix, replacing the previous factors."""

    def solve(self, rhs: Complex) -> Complex:
        """Solve for each row of `rhs` (k, n)."""

    def close(self) -> None:
        """Free the factors and the analysis."""
