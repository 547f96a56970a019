"""The covariance C = K/ξ + λI of a residual, and the weights that take its outliers down.

An error in the model acts as a source somewhere in the medium, so its data have the covariance K.
The misfit rᴴ C⁻¹ r is what WRI minimises: the energy of the weakest sources that would explain r.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from parwri import tuning
from parwri.arrays import Array, Complex, Mask, Real, product
from parwri.misfits.slices import FrequencySlice
from parwri.simulation.covariance import Modes, Patch
from parwri.survey.gathers import Gather


def _squared_lengths(rows: Array) -> Real:
    return np.einsum("ij,ij->i", rows.real, rows.real) + np.einsum("ij,ij->i", rows.imag, rows.imag)


class _Woodbury:
    """This applies C⁻¹ = D⁻¹ − D⁻¹ F M Fᴴ D⁻¹ on one patch.

    Here C = F Fᴴ + D and M = (I + Fᴴ D⁻¹ F)⁻¹.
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
        """Return Uᴴ."""
        lesser, root = weights < 1, np.sqrt(self._gain)
        lost = np.sqrt(np.maximum(1 / self._penalty - precision[lesser], 0))
        rows = lost[:, None] * self._factor[lesser] * root
        if len(rows) > len(root):
            rows = np.linalg.qr(rows, "r")
        lower = cholesky(np.eye(len(rows)) - rows @ rows.conj().T, True, check_finite=False)
        return solve_triangular(lower, rows, lower=True, check_finite=False) * root

    def waves(self, residual: Complex) -> Complex:
        """Return K C⁻¹ r = F M Fᴴ D⁻¹ r, for `residual` (g, m)."""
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
    """The covariance C of this rank's traces, which have `weights` (n,) from 0 (left out) to 1.

    A weight w adds noise to its trace, so much that the trace moves what its neighbours predict
    w² times as much. `precision` (n,) is the inverse of each trace's noise, λ included.
    A smooth `gain` scales the residual before `weighted` applies C⁻¹, and again after it.
    """

    def __init__(
        self, modes: Modes, penalty: float, weights: Array, gain: Real | float = 1.0
    ) -> None:
        self.modes, self.penalty, self.weights, self.gain = modes, penalty, weights, gain
        padded = np.append(weights, 0.0)  # a spread's gaps have the index −1
        self._parts = [_Woodbury(p, penalty, padded[p.spread.traces]) for p in modes.patches]
        self.precision = self._assembled((part.precision for part in self._parts), float)

    def _assembled(self, pieces: Iterator[Array], dtype: type) -> Array:
        whole: Array = np.zeros(len(self.weights) + 1, dtype)
        for part, piece in zip(self._parts, pieces, strict=True):
            whole[part.traces] = piece
        return whole[:-1]

    def waves(self, residual: Complex) -> Complex:
        """Return K C⁻¹ r, the part of r that waves can make, also at traces that are left out."""
        padded = np.append(residual, 0)
        return self._assembled((part.waves(padded[part.traces]) for part in self._parts), complex)

    def solve(self, residual: Complex) -> Complex:
        """Return C⁻¹ r. Traces that are left out get zero."""
        return self.precision * (residual - self.waves(residual))

    def weighted(self, residual: Complex) -> Complex:
        """Return W r, where the misfit is rᴴ W r."""
        return self.gain * self.solve(self.gain * residual)

    def diagonal(self) -> Real:
        """Return the diagonal of C⁻¹."""
        return self._assembled((part.diagonal() for part in self._parts), float)


def usual(gathers: list[Gather], live: Mask, values: Real) -> Real:
    """Return the median of `values` (n,) over each trace's `live` neighbours, or else its own."""
    found = values.copy()
    for gather in gathers:
        if not gather.neighbours.size:
            continue
        around = np.where(live[gather.traces], values[gather.traces], np.inf)[gather.neighbours]
        around.sort(axis=1)
        count = live[gather.traces][gather.neighbours].sum(axis=1)
        rows = np.arange(len(count))
        median = (around[rows, (count - 1) // 2] + around[rows, count // 2]) / 2
        found[gather.traces] = np.where(count > 0, median, values[gather.traces])
    return found


def _student(ratio: Real) -> Real:
    """The median of a squared complex normal error is ln 2 times its variance."""
    return (tuning.STUDENT + 2) / (tuning.STUDENT + np.log(2) * ratio)


# The misfits that weigh the traces. Each gives the factor on a trace's squared error, from the
# ratio of that to its neighbours' median.
RULES: dict[str, Callable[[Real], Real]] = {"student": _student}


def robust_weights(
    freq: FrequencySlice, modes: Modes, penalty: float, weights: Real, residual: Complex
) -> Real:
    """Return the `weights` (n,), times those with which least squares acts as `freq.misfit`.

    A trace's error is the part of its `residual` that its neighbours do not predict. The scale is
    the neighbours' own, since errors grow with the wave.
    """
    live, factors, gathers = weights > 0, np.ones(len(weights)), freq.spectra.gathers
    for _ in range(3):  # a bad trace's neighbours recover as it loses weight
        covariance = ResidualCovariance(modes, penalty, weights * factors)
        precision = np.where(live, covariance.diagonal(), 1)
        errors = np.abs(covariance.solve(residual)) ** 2 / (precision * factors**2)
        ratio = errors / np.maximum(usual(gathers, live, errors), np.finfo(float).tiny)
        factors = np.sqrt(np.clip(RULES[freq.misfit](ratio), 1e-6, 1))
    return weights * factors
