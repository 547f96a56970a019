"""Source wavelets and the passband filter shape the spectrum of modelled traces.

A wavelet gives its spectrum w(ω) = ∫ w(t) exp(+iωt) dt at any complex ω.
"""

import math
from dataclasses import dataclass

import numpy as np

from parwri.arrays import Complex, Real
from parwri.survey.records import ramp

# The passband begins to fall, and ends, at these multiples of its lowest and highest frequency.
_LOW, _HIGH = (0.9, 0.4), (1.05, 1.3)
_RINGING = 3  # a filtered pulse is under 0.1% after this time, in units of 1/(a ramp's width)


@dataclass(frozen=True)
class Impulse:
    def spectrum(self, omega: Complex) -> Complex:
        return np.ones_like(omega)


@dataclass(frozen=True)
class Ricker:
    """This is (1 − 2a²) exp(−a²), with a = π × `peak` (Hz) × (t − `delay` (s))."""

    peak: float
    delay: float

    def spectrum(self, omega: Complex) -> Complex:
        ratio = (omega / (2 * np.pi * self.peak)) ** 2
        return 2 / (np.sqrt(np.pi) * self.peak) * ratio * np.exp(1j * omega * self.delay - ratio)


@dataclass(frozen=True, eq=False)
class Sampled:
    """This wavelet has `values` at `times` (s): (nt,), or (nt, ns) in the order of shot numbers."""

    times: Real
    values: Real

    def spectrum(self, omega: Complex) -> Complex:
        return (np.exp(1j * np.outer(omega, self.times)) * np.gradient(self.times)) @ self.values


Wavelet = Impulse | Ricker | Sampled


@dataclass(frozen=True)
class Passband:
    """This zero-phase filter passes `low` to `high` (Hz), for predicted or migrated traces."""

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
        """This is the time (s) by which the filter spreads a pulse each way."""
        return _RINGING / min(self._widths)

    def gain(self, frequency: Real) -> Real:
        rising = ramp(frequency - _LOW[1] * self.low, self._widths[0])
        return rising * ramp(self.top - frequency, self._widths[1])

    def frequencies(self, period: float) -> Real:
        """Return those frequencies (k + ½)/`period` that the filter passes."""
        frequency = (np.arange(math.ceil(self.top * period)) + 0.5) / period
        return frequency[self.gain(frequency) > 1e-3]

    def filtered(self, traces: Real, dt: float) -> Real:
        length = traces.shape[1] + math.ceil(self.ringing / dt)
        spectra = np.fft.rfft(traces, length) * self.gain(np.fft.rfftfreq(length, dt))
        return np.fft.irfft(spectra, length)[:, : traces.shape[1]]
