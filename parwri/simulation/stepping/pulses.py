"""Short time signals, whose spectra at a few frequencies are what a source asks for.

The spectrum of samples p is Σ p(t) exp(iω′t), at the frequencies ω′ that the time steps see.
"""

import math
from typing import NamedTuple

import numpy as np

from parwri.arrays import Complex, Real

_RICKER_PERIODS = 2.4  # after which it is 1e-5 of its peak
_WINDOW_PERIODS, _WINDOW_BEATS = 2.0, 1.5  # of the lowest frequency, and of the nearest two
_SIDELOBES = 6  # beyond which a window's spectrum is 1e-4 of its peak


class Pulses(NamedTuple):
    """A source with the amplitudes c (n,) emits Re Σ c × `samples` (n, steps), up to `top` (Hz)."""

    samples: Complex
    top: float


def _ricker_peak(frequency: Real) -> float:
    return max(math.sqrt(frequency.min() * frequency.max()), frequency.max() / 2)


def pulse_lengths(frequency: Real) -> tuple[float, float]:
    """Return the lengths (s) of the `single_pulse` and of the `pulse_for_each` frequency (Hz)."""
    nearest = np.diff(np.sort(frequency)).min(initial=np.inf)
    window = max(_WINDOW_PERIODS / frequency.min(), _WINDOW_BEATS / nearest)
    return _RICKER_PERIODS / _ricker_peak(frequency), float(window)


def single_pulse(omega: Complex, dt: float) -> tuple[Pulses, Complex]:
    """Return a Ricker wavelet that covers the band ω′ (rad/s), and its spectrum there."""
    peak = _ricker_peak(np.abs(omega) / (2 * np.pi))
    times = dt * np.arange(math.ceil(_RICKER_PERIODS / peak / dt))
    square = (np.pi * peak * (times - times[-1] / 2)) ** 2
    samples = (1 - 2 * square) * np.exp(-square)
    return Pulses(samples[None] + 0j, 3.5 * peak), np.exp(1j * np.outer(omega, times)) @ samples


def pulse_for_each(omega: Complex, dt: float) -> Pulses:
    """Return pulses with which the amplitudes are the spectrum at ω′ (rad/s), of one damping.

    They are the smallest under a smooth window. They have no mean and no trend, since the
    absorbing layers would keep those for long.
    """
    frequency = omega.real / (2 * np.pi)
    length, damping = pulse_lengths(frequency)[1], omega.imag.min()
    times = dt * np.arange(math.ceil(length / dt))
    waves, slow = np.exp(1j * np.outer(omega, times)), np.exp(-damping * times)
    conditions = np.vstack([waves.real, waves.imag, np.ones(len(times)), times / length])
    shapes = np.vstack([conditions[:-2] / slow**2, conditions[-2:]])
    shapes *= np.sin(np.pi * times / length) ** 4
    samples = np.linalg.solve((conditions @ shapes.T).T, shapes)
    real, imaginary = np.split(samples[:-2], 2)
    return Pulses(real - 1j * imaginary, float(frequency.max() + _SIDELOBES / length))
