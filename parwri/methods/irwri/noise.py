"""The noise level of the data, from the data alone.

An error in the model acts as a source somewhere in the medium, so its data have the covariance
σₛ² Q. Noise has σₙ² I. Waves hardly reach the eigenvectors of Q with small eigenvalues, so those
show the noise by itself. Maximum likelihood separates the two.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from parwri.arrays import Complex, Mask, Real

# A few thousand traces give the level to 2%, and each shot costs an eigendecomposition.
_SHOTS = 8
_RECEIVERS = 512
_RATIOS = np.logspace(-8, 1, 37)


@dataclass(frozen=True)
class Spectrum:
    """A residual's power along the eigenvectors of Q. ξ is the largest eigenvalue."""

    xi: float
    eigenvalues: Real  # as fractions of ξ
    power: Real

    def _cost(self, ratio: float) -> float:
        variance = self.eigenvalues + ratio
        return float(np.log(np.mean(self.power / variance)) + np.mean(np.log(variance)))

    def _slope(self, ratio: float) -> float:
        weight = 1 / (self.eigenvalues + ratio)
        return float(weight.mean() - np.sum(self.power * weight**2) / np.sum(self.power * weight))

    def most_likely(self) -> tuple[float, float]:
        """σₙ²/(σₛ² ξ), which is the statistically right λ/ξ, and the noise variance σₙ²."""
        if not self.power.any():
            return 0.0, 0.0
        best = int(np.argmin([self._cost(ratio) for ratio in _RATIOS]))
        low, high = _RATIOS[np.clip([best - 1, best + 1], 0, len(_RATIOS) - 1)]
        ratio = float(_RATIOS[best])
        if self._slope(low) < 0 < self._slope(high):
            ratio = brentq(self._slope, low, high, xtol=1e-30, rtol=1e-12)
        return ratio, ratio * float(np.mean(self.power / (self.eigenvalues + ratio)))

    def given(self, variance: float) -> float:
        """σₙ²/(σₛ² ξ) where the noise variance is known."""
        signal = (self.power.mean() - variance) / self.eigenvalues.mean()
        return variance / max(float(signal), variance / _RATIOS[-1]) if variance else 0.0


def residual_spectrum(q: Complex, residual: Complex, mask: Mask) -> Spectrum:
    """From a few shots spread over the survey. `residual` and `mask` are (ns, nr)."""
    shots = np.flatnonzero(mask.any(axis=1))
    eigenvalues, power = [], []
    for shot in shots[np.unique(np.linspace(0, len(shots) - 1, _SHOTS).round().astype(int))]:
        live = np.flatnonzero(mask[shot])
        # Neighbours, not a thinned spread: noise shows where receivers oversample the waves.
        start = max(len(live) - _RECEIVERS, 0) * shot // len(mask)
        live = live[start : start + _RECEIVERS]
        values, vectors = np.linalg.eigh(q[np.ix_(live, live)])
        eigenvalues.append(np.maximum(values, 0))
        power.append(np.abs(residual[shot, live] @ vectors.conj()) ** 2)
    xi = max(values[-1] for values in eigenvalues)
    return Spectrum(float(xi), np.concatenate(eigenvalues) / xi, np.concatenate(power))
