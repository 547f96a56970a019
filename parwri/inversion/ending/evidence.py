"""How well a model explains the data, when every trace and frequency counts alike.

The traces near a source hold most of the energy, and nearly any model explains those.
"""

import sys
from dataclasses import dataclass

import numpy as np

from parwri.arrays import Complex, Mask, Real
from parwri.physics.gathers import Spectra
from parwri.physics.windows import Windows


@dataclass(frozen=True)
class Evidence:
    """before, after: the shares of the data that the start and the result leave unexplained.

    noise: the share that is noise. noise_known: it was measured or stated.
    skipped: the share of the lowest frequency's traces that are over a quarter cycle off.
    worst: the share of the residual's energy in the worst fiftieth of the traces.
    """

    before: float
    after: float
    noise: float
    noise_known: bool
    skipped: float
    worst: float

    @property
    def left(self) -> float:
        """Of the signal, what the result leaves unexplained."""
        return max(self.after - self.noise, 0) / max(1 - self.noise, sys.float_info.epsilon)


class _EnergyShares:
    """Of the `used` traces of the `spectra`, by windows of offset. All calls are collective."""

    def __init__(self, spectra: Spectra, used: Mask) -> None:
        self._spectra, self._windows = spectra, Windows.of(spectra.local, used)
        self._energy = self._windows.sums(np.abs(spectra.values) ** 2)

    def of(self, power: Real) -> float:
        """The mean share of the data's energy that this `power` (nf, n) amounts to, at most 1."""
        windows, energy = self._windows, self._energy
        counts = (energy > 0) * windows.sums(self._spectra.weights**2)
        shares = np.minimum(windows.sums(power), energy) / np.where(energy > 0, energy, 1)
        total, count = self._spectra.ranks.sum(np.array([np.sum(shares * counts), counts.sum()]))
        return float(total / count) if count else 1.0


def _skipped(spectra: Spectra, predicted: Complex, used: Mask, variance: float) -> float:
    data, predicted = spectra.values[0], predicted[0]
    # Noise alone turns a weak trace.
    loud = used & (np.minimum(np.abs(data), np.abs(predicted)) > 2 * np.sqrt(variance))
    turned = loud & ((data * predicted.conj()).real < 0)
    skipped, counted = spectra.ranks.sum(np.array([turned.sum(), loud.sum()]))
    return float(skipped / max(counted, 1))


def _worst(spectra: Spectra, missed: Real, used: Mask) -> float:
    sizes = spectra.ranks.sum(np.sum(np.abs(spectra.values[:, used]) ** 2, axis=1))
    energy = np.sort(spectra.sample(np.sum(missed / sizes[:, None], axis=0), used))
    return float(energy[-(len(energy) // 50 + 1) :].sum() / (energy.sum() or 1))


def weigh(
    spectra: Spectra, used: Mask, start: Complex, result: Complex, variances: Real | None
) -> Evidence:
    """From the predictions (nf, n) of the `start` and the `result`, by rising frequency.

    variances: (nf,), of the noise in one trace, if they are known. Collective.
    """
    shares, noise_known = _EnergyShares(spectra, used), variances is not None
    if variances is None:
        variances = np.zeros(len(spectra.frequency))
    before, after = (np.abs(spectra.values - predicted) ** 2 for predicted in (start, result))
    return Evidence(
        shares.of(before),
        shares.of(after),
        shares.of(np.broadcast_to(variances[:, None], after.shape)),
        noise_known,
        _skipped(spectra, result, used, variances[0]),
        _worst(spectra, after, used),
    )
