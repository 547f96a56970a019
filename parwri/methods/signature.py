"""What is known of the sources' wavelet, and the one place where the rest of it is fitted."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from parwri.arrays import Complex, Real
from parwri.physics.gathers import Spectra
from parwri.physics.survey import Survey
from parwri.physics.wavelet import Impulse, Sampled, Wavelet


@dataclass(frozen=True)
class Signature:
    """`unknown` says what the data must tell at each frequency.

    "nothing": the `wavelet` is as stated. "scale": it is that times a real number.
    "shared": one complex number serves all sources. "each": every source has its own.
    With `phase_only`, a stated wavelet has a size of 1.
    """

    unknown: Literal["nothing", "scale", "shared", "each"] = "nothing"
    wavelet: Wavelet = field(default_factory=Impulse)
    phase_only: bool = False

    @property
    def estimated(self) -> bool:
        return self.unknown != "nothing"

    @property
    def stated(self) -> bool:
        """Whether the job gives at least the wavelet's shape."""
        return self.unknown in ("nothing", "scale")

    @property
    def per_shot(self) -> bool:
        """Whether the shots' wavelets differ, so that they cannot be mixed or become receivers."""
        columns = isinstance(self.wavelet, Sampled) and self.wavelet.values.ndim > 1
        return columns or self.unknown == "each"

    def spectra(self, omega: Complex, survey: Survey) -> Complex:
        """(nf, k): the stated `wavelet`, for each of the survey's sources."""
        values = self.wavelet.spectrum(omega)
        if values.ndim > 1:
            return values[:, survey.labels[0] - 1]
        return np.repeat(values[:, None], len(survey.sources), axis=1)

    def assumed(self, omega: complex, survey: Survey) -> Complex:
        """(k,): the wavelets of the survey's sources before any fit."""
        if self.estimated:
            return np.ones(len(survey.sources), complex)
        values = self.spectra(np.array([omega]), survey)[0]
        return values / np.abs(values) if self.phase_only else values

    def fit(
        self, omega: complex, numerator: Complex, denominator: Real, spectra: Spectra
    ) -> Complex:
        """Variable projection: the wavelets w (k,) of this rank's sources. Collective.

        By itself, a source has the normal equation denominator × w = numerator.
        """
        if not self.estimated:
            return self.assumed(omega, spectra.local)
        if self.unknown == "each":
            return numerator / np.where(denominator == 0, 1, denominator)
        shape = np.ones(len(numerator), complex)
        if self.unknown == "scale":
            shape = self.spectra(np.array([omega]), spectra.local)[0]
        sums = [np.vdot(shape, numerator), np.vdot(shape, shape * denominator)]
        along, strength = spectra.ranks.sum(np.array(sums))
        if self.unknown == "scale":
            along = along.real
        return shape * along / (strength.real or 1)
