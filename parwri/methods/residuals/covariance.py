"""(Q + λI)⁻¹ on each shot's own receivers."""

import numpy as np
from scipy.linalg import inv

from parwri.arrays import Array, Complex, Real


class ResidualCovariance:
    """C = Q + λI, for k shots whose traces have the `weights` (k, nr), from 0 (missing) to 1.

    A weight w adds noise to its trace, so much that the trace pulls w² times as hard against what
    its neighbours predict. `emphasis` (k, nr) scales the residual itself, and should vary smoothly.

    The inverse of a sub-block is a Schur complement of the whole inverse. So a shot inverts its
    own sub-block, or the whole inverse's block of its lesser traces if that is smaller.
    """

    def __init__(
        self, q: Array, penalty: float, weights: Array, emphasis: Real | float = 1.0
    ) -> None:
        self.weights, self.matrix = weights, q + penalty * np.eye(len(q))
        self._scale, self._full = (
            (weights > 0) * emphasis,
            2 * np.sum(weights == 1, axis=1) > len(q),
        )
        needed = self._full.any() or (weights % 1).any()
        self._inverse = inv(self.matrix, check_finite=False) if needed else self.matrix
        self._blocks, precision = {}, self._inverse.diagonal().real
        for shot, (full, w) in enumerate(
            zip(self._full, np.square(weights, dtype=float), strict=True)
        ):
            if len(chosen := np.flatnonzero(w < 1 if full else w > 0)):
                odds = (w / (1 - w + 1e-300) if full else (1 - w) / (w + 1e-300))[chosen]
                block = (self._inverse if full else self.matrix)[np.ix_(chosen, chosen)]
                block = block + np.diag(odds * precision[chosen] ** (1 if full else -1))
                self._blocks[shot] = chosen, inv(block, check_finite=False)

    def solve(self, residual: Complex) -> Complex:
        """C⁻¹ r for each shot's row of `residual`. Missing traces get zero."""
        residual = residual * self._scale
        y = (residual * self._full[:, None]) @ self._inverse.T
        for shot, (chosen, inverse) in self._blocks.items():
            if self._full[shot]:
                y[shot] -= self._inverse[:, chosen] @ (inverse @ y[shot, chosen])
            else:
                y[shot, chosen] = inverse @ residual[shot, chosen]
        return y * self._scale

    def diagonal(self) -> Real:
        """Of each shot's C⁻¹, (k, nr)."""
        diagonal = self._inverse.diagonal().real * self._full[:, None]
        for shot, (chosen, inverse) in self._blocks.items():
            if self._full[shot]:
                columns = self._inverse[:, chosen]
                diagonal[shot] -= np.sum(columns @ inverse * columns.conj(), axis=1).real
            else:
                diagonal[shot, chosen] = inverse.diagonal().real
        return diagonal * self._scale**2

    def inverse(self, shot: int) -> Complex:
        """One shot's C⁻¹, (nr, nr)."""
        whole = self._inverse * self._full[shot]
        if shot in self._blocks:
            chosen, inverse = self._blocks[shot]
            if self._full[shot]:
                whole -= self._inverse[:, chosen] @ inverse @ self._inverse[chosen]
            else:
                whole[np.ix_(chosen, chosen)] = inverse
        return whole * np.outer(self._scale[shot], self._scale[shot])
