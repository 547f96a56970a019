"""(Q + λI)⁻¹ on each shot's own receivers."""

import numpy as np
from scipy.linalg import inv

from parwri.arrays import Array, Complex, Mask, Real


class ResidualCovariance:
    """C = Q + λI, for the k shots whose traces are `live` (k, nr).

    The inverse of a sub-block is a Schur complement of the whole inverse. So a shot inverts
    its own sub-block, or the whole inverse's block of its missing traces if that is smaller.
    """

    def __init__(self, q: Array, penalty: float, live: Mask) -> None:
        self.live, self.matrix = live, q + penalty * np.eye(len(q))
        self._full = 2 * live.sum(axis=1) > len(q)
        self._inverse = inv(self.matrix, check_finite=False) if self._full.any() else self.matrix
        self._blocks = {}
        for shot, full in enumerate(self._full):
            chosen = np.flatnonzero(live[shot] != full)
            if len(chosen):
                block = (self._inverse if full else self.matrix)[np.ix_(chosen, chosen)]
                self._blocks[shot] = chosen, inv(block, check_finite=False)

    def solve(self, residual: Complex) -> Complex:
        """C⁻¹ r for each shot's row of `residual`. Missing traces get zero."""
        y = (residual * self.live * self._full[:, None]) @ self._inverse.T
        for shot, (chosen, inverse) in self._blocks.items():
            if self._full[shot]:
                y[shot] -= self._inverse[:, chosen] @ (inverse @ y[shot, chosen])
            else:
                y[shot, chosen] = inverse @ residual[shot, chosen]
        return y * self.live

    def diagonal(self) -> Real:
        """Of each shot's C⁻¹, (k, nr)."""
        diagonal = self._inverse.diagonal().real * self._full[:, None]
        for shot, (chosen, inverse) in self._blocks.items():
            if self._full[shot]:
                columns = self._inverse[:, chosen]
                diagonal[shot] -= np.sum(columns @ inverse * columns.conj(), axis=1).real
            else:
                diagonal[shot, chosen] = inverse.diagonal().real
        return diagonal * self.live
