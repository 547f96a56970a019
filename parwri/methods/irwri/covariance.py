"""(Q + λI)⁻¹ on each shot's own receivers."""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from parwri.arrays import Complex, Index, Mask


def _solve(matrix: Complex, chosen: Index, rows: Complex) -> Complex:
    """Solve with the `chosen` sub-block of a definite matrix, for each of `rows`."""
    factor = cho_factor(matrix[np.ix_(chosen, chosen)], check_finite=False)
    return cho_solve(factor, rows.T, check_finite=False).T


class ResidualCovariance:
    def __init__(self, q: Complex, penalty: float) -> None:
        self._matrix = q + penalty * np.eye(len(q))

    @cached_property
    def _inverse(self) -> Complex:
        return np.asarray(np.linalg.inv(self._matrix), complex)

    def __call__(self, mask: Mask, residuals: Complex) -> Complex:
        """For `residuals` (k, j, nr): j vectors for each of k shots. Missing traces get zero."""
        out = np.zeros_like(residuals)
        for shot, live in enumerate(mask):
            present, missing = np.flatnonzero(live), np.flatnonzero(~live)
            if len(missing) < len(present):
                # The inverse of a sub-block is a Schur complement of the whole inverse.
                y = (residuals[shot] * live) @ self._inverse.T
                if len(missing):
                    y -= _solve(self._inverse, missing, y[:, missing]) @ self._inverse[:, missing].T
                out[shot] = y * live
            elif len(present):
                out[shot][:, present] = _solve(self._matrix, present, residuals[shot][:, present])
        return out
