"""How well data from a true forward solve match the observed ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parwri.arrays import Complex, Mask, Real
from parwri.methods.frequency import Scaled, WaveletValue


@dataclass(frozen=True, eq=False)
class Fit:
    """misfit (nf,): ‖predicted − d‖/‖d‖. wavelet (nf, ns). phase (nf, ns, nr): of d/predicted."""

    misfit: Real
    wavelet: Complex
    phase: Real
    predicted: Complex

    @property
    def overall(self) -> float:
        return float(np.sqrt(np.mean(self.misfit**2)))


def compare(
    data: Complex,
    unit: Complex,
    wavelets: Sequence[WaveletValue],
    used: Mask,
    phase_only: bool = False,
) -> Fit:
    """`unit` holds the data for a unit wavelet. Phases are NaN off the traces `used`."""
    data, unit = data * used, unit * used
    if phase_only:
        unit = np.abs(data) * np.exp(1j * np.angle(unit))
    wavelet = np.empty(data.shape[:2], complex)
    for row, d, g, given in zip(wavelet, data, unit, wavelets, strict=True):
        axis = 1 if given == "each" else None
        norm = np.sum(np.abs(g) ** 2, axis=axis)
        best = np.sum(g.conj() * d, axis=axis) / np.where(norm > 0, norm, 1)
        if isinstance(given, Scaled):
            row[:] = given.phase * (best / given.phase).real
        else:
            row[:] = best if isinstance(given, str) else given
    if phase_only:
        wavelet = np.exp(1j * np.angle(wavelet))
    predicted = wavelet[..., None] * unit
    misfit = np.linalg.norm(predicted - data, axis=(1, 2)) / np.linalg.norm(data, axis=(1, 2))
    phase = np.where(used, np.angle(data * predicted.conj()), np.nan)
    return Fit(misfit, wavelet, phase, predicted)
