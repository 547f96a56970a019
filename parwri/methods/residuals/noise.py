"""The noise level of the data, from the data alone.

An error in the model acts as a source somewhere in the medium, so its data have the covariance
σₛ² Q. Noise has σₙ² I. Waves hardly reach the eigenvectors of Q with small eigenvalues, so those
show the noise by itself. Maximum likelihood separates the two.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from parwri import tuning
from parwri.arrays import Complex, Index, Mask, Real
from parwri.parallel.comm import Comm, share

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

    def _costs(self, ratios: Real) -> Real:
        variance = self.eigenvalues + ratios[:, None]
        return np.log(np.mean(self.power / variance, axis=1)) + np.mean(np.log(variance), axis=1)

    def _slope(self, ratio: float) -> float:
        weight = 1 / (self.eigenvalues + ratio)
        return float(weight.mean() - np.sum(self.power * weight**2) / np.sum(self.power * weight))

    def noise(self, stated: float | None = None) -> tuple[float, float]:
        """σₙ²/(σₛ² ξ), which is the statistically right λ/ξ, and the noise variance σₙ².

        Sparse receivers leave no pattern that waves cannot make. Model errors then look white
        too, so only what the quiet patterns hold counts as noise.
        """
        if stated is not None:
            return self._given(stated), stated
        ratio, variance = self._most_likely()
        if self.eigenvalues.min() > tuning.QUIET:
            return 0.0, 0.0
        # Softly, since rounding orders the eigenvalues that are nearly zero.
        edge = np.clip(np.quantile(self.eigenvalues, 0.25), 1e-6, tuning.QUIET)
        seen = float(np.average(self.power, weights=np.exp(-self.eigenvalues / edge)))
        return (ratio * seen / variance, seen) if seen < variance else (ratio, variance)

    def _most_likely(self) -> tuple[float, float]:
        if not self.power.any():
            return 0.0, 0.0
        best = int(np.argmin(self._costs(_RATIOS)))
        low, high = _RATIOS[np.clip([best - 1, best + 1], 0, len(_RATIOS) - 1)]
        ratio = float(_RATIOS[best])
        if self._slope(low) < 0 < self._slope(high):
            ratio = brentq(self._slope, low, high, xtol=1e-30, rtol=1e-12)
        return ratio, ratio * float(np.mean(self.power / (self.eigenvalues + ratio)))

    def _given(self, variance: float) -> float:
        """σₙ²/(σₛ² ξ) where the noise variance is known."""
        signal = (self.power.mean() - variance) / self.eigenvalues.mean()
        return variance / max(float(signal), variance / _RATIOS[-1]) if variance else 0.0


class Eigenbasis:
    """The eigenvectors of Q for a few shots spread over the survey, whose `mask` is (ns, nr).

    The ranks of a `team` share the shots out.
    """

    def __init__(self, q: Complex, mask: Mask, team: Comm) -> None:
        shots = np.flatnonzero(mask.any(axis=1))
        shots = shots[np.unique(np.linspace(0, len(shots) - 1, _SHOTS).round().astype(int))]
        self._team, eigenvalues = team, []
        self._bases: list[tuple[int, Index, Complex]] = []
        for shot in shots[share(len(shots), team.size, team.rank)]:
            live = np.flatnonzero(mask[shot])
            # Neighbours, not a thinned spread: noise shows where receivers oversample the waves.
            start = max(len(live) - _RECEIVERS, 0) * shot // len(mask)
            live = live[start : start + _RECEIVERS]
            if not (self._bases and np.array_equal(live, self._bases[-1][1])):
                values, vectors = np.linalg.eigh(q[np.ix_(live, live)])
            eigenvalues.append(np.maximum(values, 0))
            self._bases.append((shot, live, vectors))
        self._eigenvalues = self._joined(eigenvalues)
        self.xi = float(self._eigenvalues.max())

    def _joined(self, mine: list[Real]) -> Real:
        return np.concatenate([part for parts in self._team.gather(mine) for part in parts])

    def spectrum(self, residual: Complex) -> Spectrum:
        """Of a `residual` (ns, nr)."""
        power = [np.abs(residual[s, live].conj() @ basis) ** 2 for s, live, basis in self._bases]
        return Spectrum(self.xi, self._eigenvalues / self.xi, self._joined(power))
