"""The polynomials of one element, and the quadrature rules that integrate their products.

An element spans −1 to 1 along each axis, and has Lobatto's nodes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Legendre, legendre

from parwri.arrays import Real
from parwri.earth.elements import ORDER

# The roots are real, but from version 2.5 on NumPy returns them as complex numbers.
NODES = np.concatenate([[-1], Legendre.basis(ORDER).deriv().roots().real, [1]])
_COEFFICIENTS = np.linalg.inv(legendre.legvander(NODES, ORDER))


def polynomials(points: Real) -> Real:
    """Return the values and the slopes of the nodes' polynomials at `points`, (2, n, nodes)."""
    both = _COEFFICIENTS, legendre.legder(_COEFFICIENTS)
    return np.array([legendre.legval(points, each).T for each in both])


@dataclass(frozen=True, eq=False)
class Quadrature:
    """This integrates from −1 to 1 by the values at some `points`."""

    points: Real

    @cached_property
    def weights(self) -> Real:
        return 2 * np.linalg.inv(legendre.legvander(self.points, len(self.points) - 1))[0]

    @cached_property
    def centres(self) -> Real:
        """Each point stands for an interval as long as its weight. These are their middles."""
        return np.cumsum(self.weights) - self.weights / 2 - 1

    @cached_property
    def products(self) -> Real:
        """These are the products (2, 2, nodes², points) of all pairs of polynomials.

        The first two indices say whether the first and the second is differentiated.
        """
        table = polynomials(self.points)
        return np.einsum("aqi,bqj->abijq", table, table).reshape(2, 2, -1, len(self.points))


# Between Gauss's rule and Lobatto's, this one gains two orders in the error of a wave's speed
# (Ainsworth and Wajid, 2010, SIAM J. Numer. Anal. 48, 346).
BLENDED = Quadrature(
    (Legendre.basis(ORDER + 1) - ORDER / (ORDER + 1) * Legendre.basis(ORDER - 1)).roots().real
)
# With more points for the λ term, a nearly incompressible soil would be too stiff.
REDUCED = Quadrature(Legendre.basis(ORDER).roots().real)
