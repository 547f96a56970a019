"""All that the methods know of a wave equation."""

from collections.abc import Sequence
from typing import Protocol

from parwri.arrays import Array, Complex, Real, Sparse
from parwri.solvers.matrix import GridMatrix
from parwri.survey.geometry import Survey


class Nonlinear(Protocol):
    """The exact derivative of a symmetric M = Bᵀ A that is not linear in m.

    M depends on m through terms Fᵀ diag(f(m)) F, whose F reach one node each way.
    """

    @property
    def factors(self) -> Sequence[GridMatrix]:
        """Each term's F."""

    def weights(self, m: Array) -> Sequence[Complex]:
        """Each term's f(m)."""

    def gradient(self, m: Array, images: Complex) -> Complex:
        """The x (n,) with Re(zᵀ dM w) = Re(xᵀ dm), from the `images` (F z)(F w), (terms, n)."""


class WaveOperator(Protocol):
    """A(m) w = b and u = B w at one frequency, on a mesh of n nodes.

    Without `nonlinear`, A is linear in m, and ∂(A w)/∂m = diag(`sensitivity` × u).
    The Green's operator G = B A⁻¹ then need not be symmetric.
    With it, that diagonal is an approximation, for waves w that solve the equation.
    """

    mass: GridMatrix  # B, with one table and no scales
    sensitivity: Complex  # (n,)

    @property
    def nonlinear(self) -> Nonlinear | None:
        """The exact derivative, where `sensitivity` does not give it."""

    def matrix(self, m: Array) -> GridMatrix:
        """A(m), for the squared slowness m (s²/m², real or complex) on the mesh."""

    def stations(self, survey: Survey) -> tuple[Sparse, Sparse]:
        """The sources b for a unit wavelet, (ns, n), and the receivers' sampling P, (nr, n).

        A large P may be `Separable`. Its rows are then sparse matrices all the same.
        """

    def extend(self, model: Array) -> Array:
        """E m: a model on the user's grid, as a flat vector on the mesh. It is linear."""

    def fold(self, field: Array) -> Array:
        """Eᵀ x."""

    def lump(self, diagonal: Real) -> Real:
        """A diagonal on the user's grid that stands for Eᵀ diag(x) E."""
