"""Source wavelets, as spectra w(ω) = ∫ w(t) exp(+iωt) dt at any complex ω.

The band in which traces are predicted or migrated, and the frequencies that sample it.
"""

import math
from dataclasses import dataclass

import numpy as np

from parwri.arrays import Complex, Real
from parwri.survey.records import ramp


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


# Of the lowest and of the highest frequency: where the filter begins to fall, and where it ends.
_LOW, _HIGH = (0.9, 0.4), (1.05, 1.3)
_RINGING = 3  # periods of a ramp's width, after which a filtered pulse has fallen under 0.1%


@dataclass(frozen=True)
class Passband:
    """A zero-phase filter that leaves all from `low` to `high` (Hz) as it is."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.low:g} to {self.high:g} Hz"

    @property
    def top(self) -> float:
        return _HIGH[1] * self.high

    @property
    def _widths(self) -> tuple[float, float]:
        return (_LOW[0] - _LOW[1]) * self.low, (_HIGH[1] - _HIGH[0]) * self.high

    @property
    def ringing(self) -> float:
        """How long (s) it spreads a pulse each way."""
        return _RINGING / min(self._widths)

    def gain(self, frequency: Real) -> Real:
        rising = ramp(frequency - _LOW[1] * self.low, self._widths[0])
        return rising * ramp(self.top - frequency, self._widths[1])

    def comb(self, period: float) -> Real:
        """The frequencies (k + ½)/`period` that it passes."""
        frequency = (np.arange(math.ceil(self.top * period)) + 0.5) / period
        return frequency[self.gain(frequency) > 1e-3]

    def filtered(self, traces: Real, dt: float) -> Real:
        length = traces.shape[1] + math.ceil(self.ringing / dt)
        spectra = np.fft.rfft(traces, length) * self.gain(np.fft.rfftfreq(length, dt))
        return np.fft.irfft(spectra, length)[:, : traces.shape[1]]
