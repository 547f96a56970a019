"""(Q/ξ + λI)⁻¹ on each gather's own receivers."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from parwri.arrays import Array, Complex, Real, product
from parwri.methods.residuals.modes import Modes, Patch


def _squared_lengths(rows: Array) -> Real:
    return np.einsum("ij,ij->i", rows.real, rows.real) + np.einsum("ij,ij->i", rows.imag, rows.imag)


class _Woodbury:
    """C⁻¹ = D⁻¹ − D⁻¹ F M Fᴴ D⁻¹ on one patch, where C = F Fᴴ + D and M = (I + Fᴴ D⁻¹ F)⁻¹.

    M is the diagonal `gain` for a gather whose traces all have the weight 1. Any other adds U Uᴴ,
    with a column in U for each of its lesser traces or for each mode, whichever are fewer.
    """

    def __init__(self, patch: Patch, penalty: float, weights: Real) -> None:
        self.traces, self._factor, self._penalty = patch.spread.traces, patch.factor, penalty
        self._gain = penalty / (penalty + patch.eigenvalues)
        self.precision = (weights > 0) / penalty  # D⁻¹, (g, m)
        if (weights % 1).any():  # some lie between 0 and 1
            influence = weights**2 * (1 - self._leverage / penalty) / penalty
            self.precision = influence / (penalty * influence + 1 - weights**2)
        self._updates = {}
        if len(self._gain):
            for gather in np.flatnonzero((weights < 1).any(axis=1)):
                self._updates[gather] = self._update(weights[gather], self.precision[gather])

    @cached_property
    def _leverage(self) -> Real:
        """The diagonal of F gain Fᴴ."""
        return _squared_lengths(self._factor * np.sqrt(self._gain))

    def _update(self, weights: Real, precision: Real) -> Complex:
        """Uᴴ."""
        lesser, root = weights < 1, np.sqrt(self._gain)
        lost = np.sqrt(np.maximum(1 / self._penalty - precision[lesser], 0))
        rows = lost[:, None] * self._factor[lesser] * root
        if len(rows) > len(root):
            rows = np.linalg.qr(rows, "r")
        lower = cholesky(np.eye(len(rows)) - rows @ rows.conj().T, True, check_finite=False)
        return solve_triangular(lower, rows, lower=True, check_finite=False) * root

    def waves(self, residual: Complex) -> Complex:
        """Q C⁻¹ r = F M Fᴴ D⁻¹ r, for `residual` (g, m)."""
        along = product((self.precision * residual).conj(), self._factor).conj()
        amplitudes = self._gain * along
        for gather, update in self._updates.items():
            amplitudes[gather] += ((update @ along[gather]).conj() @ update).conj()
        return product(amplitudes, self._factor.T)

    def diagonal(self) -> Real:
        leverage = np.tile(self._leverage, (len(self.precision), 1))
        for gather, update in self._updates.items():
            leverage[gather] += _squared_lengths(self._factor @ update.conj().T)
        return self.precision * (1 - self.precision * leverage)


class ResidualCovariance:
    """C = Q/ξ + λI, for this rank's traces with the `weights` (n,), from 0 (left out) to 1.

    A weight w adds noise to its trace, so much that the trace moves what its neighbours predict
    w² times as much. `precision` (n,) is the inverse of each trace's noise, λ included.
    """

    def __init__(self, modes: Modes, penalty: float, weights: Array) -> None:
        self.modes, self.penalty, self.weights = modes, penalty, weights
        padded = np.append(weights, 0.0)  # a spread's gaps have the index −1
        self._parts = [_Woodbury(p, penalty, padded[p.spread.traces]) for p in modes.patches]
        self.precision = self._assembled((part.precision for part in self._parts), float)

    def _assembled(self, pieces: Iterator[Array], dtype: type) -> Array:
        whole: Array = np.zeros(len(self.weights) + 1, dtype)
        for part, piece in zip(self._parts, pieces, strict=True):
            whole[part.traces] = piece
        return whole[:-1]

    def waves(self, residual: Complex) -> Complex:
        """Q C⁻¹ r: the part of r that waves can make, also at the traces that are left out."""
        padded = np.append(residual, 0)
        return self._assembled((part.waves(padded[part.traces]) for part in self._parts), complex)

    def solve(self, residual: Complex) -> Complex:
        """C⁻¹ r. Traces that are left out get zero."""
        return self.precision * (residual - self.waves(residual))

    def diagonal(self) -> Real:
        """Of C⁻¹."""
        return self._assembled((part.diagonal() for part in self._parts), float)
