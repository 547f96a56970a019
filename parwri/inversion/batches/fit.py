"""How well data from a true forward solve match the observed ones."""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import Complex, Mask, Real
from parwri.methods.signature import Signature
from parwri.physics.gathers import Spectra


@dataclass(frozen=True, eq=False)
class Fit:
    """misfit (nf,): ‖predicted − d‖/‖d‖. wavelet: (nf, ns).

    At this rank's traces, (nf, n): the `predicted` data, and the `phase` of d/predicted.
    """

    misfit: Real
    wavelet: Complex
    phase: Real
    predicted: Complex

    @property
    def overall(self) -> float:
        return float(np.sqrt(np.mean(self.misfit**2)))


def compare(
    spectra: Spectra, unit: Complex, signature: Signature, used: Mask, phase_only: bool = False
) -> Fit:
    """`unit` holds the data for a unit wavelet. Phases are NaN off those `used`. Collective."""
    data, unit = spectra.values * used, unit * used
    if phase_only:
        unit = np.abs(data) * np.exp(1j * np.angle(unit))
    numerators, denominators = spectra.sums(unit.conj() * data), spectra.sums(np.abs(unit) ** 2)
    rows = zip(spectra.omega, numerators, denominators, strict=True)
    wavelet = np.array([signature.fit(*row, spectra) for row in rows])
    if phase_only:
        wavelet = np.exp(1j * np.angle(wavelet))
    predicted = wavelet[:, spectra.local.shot] * unit
    energies = [np.sum(np.abs(x) ** 2, axis=1) for x in (predicted - data, data)]
    missed, whole = spectra.ranks.sum(np.array(energies))
    phase = np.where(used, np.angle(data * predicted.conj()), np.nan)
    return Fit(np.sqrt(missed / whole), spectra.joined(wavelet), phase, predicted)
