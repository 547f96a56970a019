"""What is known of the sources' wavelet, and the one place where the rest of it is fitted."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from parwri.arrays import Complex, Real
from parwri.parallel.comm import Comm
from parwri.physics.wavelet import Impulse, Wavelet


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

    def assumed(self, omega: complex) -> complex:
        """The wavelet's spectrum before any fit."""
        if self.estimated:
            return 1.0
        value = self._spectrum(omega)
        return value / abs(value) if self.phase_only else value

    def _spectrum(self, omega: complex) -> complex:
        return complex(self.wavelet.spectrum(np.array([omega]))[0])

    def fit(self, omega: complex, numerator: Complex, denominator: Real, ranks: Comm) -> Complex:
        """Variable projection: the wavelets w (k,) of this rank's sources. Collective.

        By itself, a source has the normal equation denominator × w = numerator.
        """
        count = len(numerator)
        if not self.estimated:
            return np.full(count, self.assumed(omega), complex)
        if self.unknown != "each":
            total = ranks.sum(np.array([numerator.sum(), denominator.sum()]))
            numerator, denominator = np.full(count, total[0]), np.full(count, total[1].real)
        if self.unknown == "scale":
            phase = np.exp(1j * np.angle(self._spectrum(omega)))
            numerator = phase * (numerator / phase).real
        return numerator / np.where(denominator == 0, 1, denominator)
