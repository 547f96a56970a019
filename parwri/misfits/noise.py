"""The noise level of the data, from the data alone.

An error in the model acts as a source somewhere in the medium, so its data have the covariance
σₛ² K. Noise has σₙ² I. Waves hardly reach the eigenvectors of K with small eigenvalues, so those
show the noise by itself. Maximum likelihood separates the two.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq

from parwri import tuning
from parwri.arrays import Array, Complex, Index, Mask, Real, energy, product
from parwri.misfits.slices import FrequencySlice
from parwri.simulation.covariance import Modes, Patch
from parwri.survey.gathers import Spectra

# A few thousand traces give the level to 2%, and each gather costs an eigendecomposition.
MEASURED_GATHERS = 8
_RATIOS = np.logspace(-8, 1, 37)
_NEGLIGIBLE = 1e-10  # of ξ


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
        if freq.point_sources:
            self.penalty = max(self.penalty, tuning.POINT_CORRECTION_PENALTY)

    def measure(self, residual: Complex) -> NoiseLevel:
        """Measure the noise again in another medium's `residual`. This is collective."""
        return self._meter(residual, self._variance)
