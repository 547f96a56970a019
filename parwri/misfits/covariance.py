"""The covariance of a residual, its noise level, and the weights that take its outliers down.

An error in the model acts as a source somewhere in the medium, so its data have the covariance
σₛ² K. Noise has σₙ² I. Waves hardly reach the eigenvectors of K with small eigenvalues, so those
show the noise by itself, and maximum likelihood separates the two.

With C = K/ξ + λI, the misfit rᴴ C⁻¹ r is what WRI minimises: the energy of the weakest sources that
would explain r.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular
from scipy.optimize import brentq

from parwri import tuning
from parwri.arrays import Array, Complex, Index, Mask, Real, energy, product
from parwri.misfits.slices import FrequencySlice
from parwri.simulation.covariance import Modes, Patch
from parwri.survey.gathers import Gather, Spectra

# A few thousand traces give the level to 2%, and each gather costs an eigendecomposition.
MEASURED_GATHERS = 8
_RATIOS = np.logspace(-8, 1, 37)
_NEGLIGIBLE = 1e-10  # of ξ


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


class NoiseLevel(NamedTuple):
    """The `variance` σₙ² of one trace, and the `ratio` σₙ²/(σₛ² ξ), which is the right λ/ξ."""

    ratio: float
    variance: float


@dataclass(frozen=True)
class ModePower:
    """A residual's mean `power` along `counts` eigenvectors of K for each of the `eigenvalues`.

    Those are fractions of ξ.
    """

    eigenvalues: Real
    power: Real
    counts: Index

    def _mean(self, values: Real) -> Real:
        return values @ self.counts / self.counts.sum()

    def _costs(self, ratios: Real) -> Real:
        variance = self.eigenvalues + ratios[:, None]
        return np.log(self._mean(self.power / variance)) + self._mean(np.log(variance))

    def _slope(self, ratio: float) -> float:
        weight = 1 / (self.eigenvalues + ratio)
        weighted = self.power * weight
        return float(self._mean(weight) - self._mean(weighted * weight) / self._mean(weighted))

    def noise(self, stated: float | None = None) -> NoiseLevel:
        """Return the most likely noise level, or that of a `stated` variance.

        Sparse receivers leave no pattern that waves cannot make. Model errors then look white
        too, so only what the quiet patterns hold counts as noise.
        """
        if stated is not None:
            return NoiseLevel(self._given(stated), stated)
        if self.eigenvalues.min() > tuning.QUIET or not self.power.any():
            return NoiseLevel(0.0, 0.0)
        ratio, variance = self._most_likely()
        # Softly, since rounding orders the eigenvalues that are nearly zero.
        quartile = np.quantile(np.repeat(self.eigenvalues, self.counts), 0.25)
        quiet = self.counts * np.exp(-self.eigenvalues / np.clip(quartile, 1e-6, tuning.QUIET))
        seen = float(np.average(self.power, weights=quiet))
        if seen < variance:
            return NoiseLevel(ratio * seen / variance, seen)
        return NoiseLevel(ratio, variance)

    def _most_likely(self) -> NoiseLevel:
        best = int(np.argmin(self._costs(_RATIOS)))
        low, high = _RATIOS[np.clip([best - 1, best + 1], 0, len(_RATIOS) - 1)]
        ratio = float(_RATIOS[best])
        if self._slope(low) < 0 < self._slope(high):
            ratio = brentq(self._slope, low, high, xtol=1e-30, rtol=1e-12)
        return NoiseLevel(ratio, ratio * float(self._mean(self.power / (self.eigenvalues + ratio))))

    def _given(self, variance: float) -> float:
        """Return σₙ²/(σₛ² ξ) where the noise variance is known."""
        signal = (self._mean(self.power) - variance) / self._mean(self.eigenvalues)
        return variance / max(float(signal), variance / _RATIOS[-1]) if variance else 0.0


class _Eigenbasis:
    """The eigenvectors of F Fᴴ, for the rows of a `factor` F that belong to some traces."""

    def __init__(self, factor: Array) -> None:
        if len(factor) <= factor.shape[1]:
            values, self._vectors = eigh(factor @ factor.conj().T, driver="evd")
        else:
            values, vectors = eigh(factor.conj().T @ factor, driver="evd")
            kept = values > _NEGLIGIBLE
            values = values[kept]
            self._vectors = factor @ (vectors[:, kept] / np.sqrt(values))
        self._values = np.maximum(values, 0)

    def rows(self, mine: Complex) -> Real:
        """Return the fields (3, count) of a `ModePower`, for the residual at those traces."""
        along = product(mine.conj(), self._vectors).conj()
        found = np.array([self._values, np.abs(along) ** 2, np.ones(len(along))])
        if others := len(mine) - len(along):
            rest = energy(mine - product(along, self._vectors.T))
            found = np.column_stack([found, [0.0, rest / others, others]])
        return found


def _live_tiles(modes: Modes, gather: int, live: Mask) -> list[tuple[Patch, Index]]:
    """Return the patches on which a `gather` has `live` traces, each with its traces there."""
    found = []
    for patch in modes.patches:
        rows = patch.spread.traces[patch.spread.gathers == gather]
        found += [(patch, traces) for traces in rows if live[traces].any()]
    return found


class NoiseMeter:
    """This measures the noise on the `live` traces of a few gathers from all over the survey."""

    def __init__(self, spectra: Spectra, modes: Modes, live: Mask) -> None:
        self._spectra, self._bases = spectra, []
        shots = np.flatnonzero(spectra.joined(spectra.sums(live)))
        places = np.unique(np.linspace(0, len(shots) - 1, MEASURED_GATHERS).round().astype(int))
        padded, made = np.append(live, False), {}
        for turn, shot in enumerate(shots[places] - spectra.own.start):
            tiles = _live_tiles(modes, shot, padded)
            if not tiles:  # the gather is another rank's
                continue
            patch, traces = tiles[turn * len(tiles) // len(places)]  # one stands for all
            used = padded[traces]
            key = id(patch), used.tobytes()
            if key not in made:
                made[key] = _Eigenbasis(patch.factor[used])
            self._bases.append((traces[used], made[key]))

    def __call__(self, residual: Complex, stated: float | None = None) -> NoiseLevel:
        """Return the noise level of all ranks' `residual` (n,). This is collective."""
        mine = (basis.rows(residual[traces]) for traces, basis in self._bases)
        rows = np.hstack([np.zeros((3, 0)), *mine])
        eigenvalues, power, counts = self._spectra.joined(rows)
        level = ModePower(eigenvalues, power, counts.astype(int)).noise(stated)
        return level


def penalty_for(level: NoiseLevel) -> float:
    """Return λ/ξ, within its range."""
    return float(np.clip(level.ratio, tuning.CLEAN_PENALTY, 1))


class Calibration:
    """The noise of one frequency and the λ that suits it, found before a batch's first step.

    The `residual` is that of the medium in which the `modes` were measured.
    `stated` is the job's ‖noise‖/‖d‖, if it has one, and `noise` is that or the measured one.
    ratio: the λ/ξ that is statistically right. penalty: the same, within its range.
    """

    def __init__(
        self, freq: FrequencySlice, modes: Modes, residual: Complex, stated: float | None
    ) -> None:
        power = freq.energy / freq.count
        self._variance = None if stated is None else stated**2 * power
        self._meter = NoiseMeter(freq.spectra, modes, freq.far)
        level = self.measure(residual)
        self.noise = float(np.sqrt(level.variance / power))
        self.ratio, self.penalty = level.ratio, penalty_for(level)
        if freq.inexact:
            self.penalty = max(self.penalty, tuning.INEXACT_PENALTY)

    def measure(self, residual: Complex) -> NoiseLevel:
        """Measure the noise again in another medium's `residual`. This is collective."""
        return self._meter(residual, self._variance)
