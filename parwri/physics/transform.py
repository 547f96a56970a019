"""Between time-domain traces and spectra D(ω) = Σ d(t) exp(+iωt) dt."""

import numpy as np

from parwri.arrays import Complex, Real
from parwri.errors import InputError


def check_nyquist(frequency: Real, dt: float) -> None:
    if len(frequency) and frequency.max() >= 0.5 / dt:
        raise InputError(
            f"{frequency.max():g} Hz is not below the traces' Nyquist frequency, {0.5 / dt:g} Hz"
        )


def kernel(samples: int, dt: float, omega: Complex) -> Complex:
    """exp(+iωt) dt, (samples, nf), for traces that start at t = 0."""
    return np.exp(1j * np.outer(np.arange(samples) * dt, omega)) * dt


def to_spectra(traces: Real, delay: Real, kernel: Complex, omega: Complex) -> Complex:
    """(n, nf) at exactly `omega`, for traces (n, nt) that start at `delay` (n,)."""
    return (traces @ kernel.view(float)).view(complex) * np.exp(1j * np.outer(delay, omega))


def to_traces(spectra: Complex, omega: Complex, times: Real) -> Real:
    """(n, nt) from spectra (nf, n) at ω = (k + ½)Δω + iγ, k = 0, 1, ... Undoes the damping γ."""
    return (spectra.T @ np.exp(-1j * np.outer(omega, times))).real * (2 * omega[0].real / np.pi)


def ramp(x: Real, width: float) -> Real:
    """0 up to x = 0 and 1 from x = `width` on, with half a cosine between."""
    return np.sin(np.pi / 2 * np.clip(x / width, 0, 1)) ** 2 if width else (x >= 0) * 1.0
