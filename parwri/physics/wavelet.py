"""Source wavelets, as spectra w(ω) = ∫ w(t) exp(+iωt) dt at any complex ω."""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import Complex, Real


@dataclass(frozen=True)
class Impulse:
    def spectrum(self, omega: Complex) -> Complex:
        return np.ones_like(omega)


@dataclass(frozen=True)
class Ricker:
    """(1 − 2a²) exp(−a²), a = π × peak × (t − delay). `peak` is in Hz and `delay` in s."""

    peak: float
    delay: float

    def spectrum(self, omega: Complex) -> Complex:
        ratio = (omega / (2 * np.pi * self.peak)) ** 2
        return 2 / (np.sqrt(np.pi) * self.peak) * ratio * np.exp(1j * omega * self.delay - ratio)


@dataclass(frozen=True, eq=False)
class Sampled:
    """`values` at `times` (s): (nt,), or (nt, ns) with a column for each shot, by its number."""

    times: Real
    values: Real

    def spectrum(self, omega: Complex) -> Complex:
        return (np.exp(1j * np.outer(omega, self.times)) * np.gradient(self.times)) @ self.values


Wavelet = Impulse | Ricker | Sampled
