"""All that the methods know of a wave equation."""

from typing import Protocol

from parwri.arrays import Array, Complex, Real, Sparse
from parwri.physics.survey import Survey
from parwri.solvers.matrix import GridMatrix


class WaveOperator(Protocol):
    """A(m) w = b and u = B w at one frequency, on a mesh of n nodes.

    A is linear in m, and its derivative is diagonal: ∂(A w)/∂m = diag(`sensitivity` × u).
    The Green's operator G = B A⁻¹ need not be symmetric.
    """

    mass: GridMatrix  # B, with one table and no scales
    sensitivity: Complex  # (n,)

    def matrix(self, m: Array) -> GridMatrix:
        """A(m), for the squared slowness m (s²/m², real or complex) on the mesh."""

    def stations(self, survey: Survey) -> tuple[Sparse, Sparse]:
        """The sources b for a unit wavelet, (ns, n), and the receivers' sampling P, (nr, n)."""

    def extend(self, model: Array) -> Array:
        """E m: a model on the user's grid, as a flat vector on the mesh. It is linear."""

    def fold(self, field: Array) -> Array:
        """Eᵀ x."""

    def lump(self, diagonal: Real) -> Real:
        """A diagonal on the user's grid that stands for Eᵀ diag(x) E."""
