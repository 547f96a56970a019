"""Records are traces as a caller or a file lists them, before they are sorted into gathers.

A trace d(t) has the spectrum D(ω) = Σ d(t) exp(+iωt) dt.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from parwri.arrays import Complex, Index, Real
from parwri.errors import InputError
from parwri.parallel.comm import Comm, share
from parwri.survey.geometry import Survey


class TraceSet(NamedTuple):
    """This holds samples (n, nt) of the survey's `traces`, `dt` (s) apart from each `delay` (s)."""

    traces: Index
    samples: Real
    delay: Real
    dt: float


@dataclass(frozen=True, eq=False)
class Records:
    """These are time-domain traces in memory: samples (m, nt), `dt` (s) apart from `delay` (s).

    `trace` (m,) says which of the survey's traces each row is, or is −1 for an unused row.
    """

    survey: Survey
    trace: Index
    samples: Real
    dt: float
    delay: float

    @property
    def interval(self) -> float:
        return self.dt

    @property
    def sample_count(self) -> int:
        return self.samples.size

    @property
    def duration(self) -> float:
        return self.dt * self.samples.shape[1]


class StoredSpectra(Protocol):
    """These spectra, at `frequency` (Hz) and `damping` (1/s), each (nf,), have yet to be read."""

    @property
    def survey(self) -> Survey: ...

    @property
    def frequency(self) -> Real: ...

    @property
    def damping(self) -> Real: ...

    def blocks(self, rows: Sequence[int], world: Comm) -> Iterator[tuple[Index, Complex]]:
        """Yield this rank's share as the survey's traces (m,), or −1, and values (rows, m)."""


@dataclass(frozen=True, eq=False)
class SpectraInMemory:
    """These are `StoredSpectra` in memory, with `values` (nf, m) and `trace` as in `Records`."""

    survey: Survey
    trace: Index
    frequency: Real
    damping: Real
    values: Complex

    def blocks(self, rows: Sequence[int], world: Comm) -> Iterator[tuple[Index, Complex]]:
        mine = share(len(self.trace), world.size, world.rank)
        yield self.trace[mine], self.values[list(rows), mine]


def check_nyquist(frequency: Real, dt: float) -> None:
    if len(frequency) and frequency.max() >= 0.5 / dt:
        raise InputError(
            f"{frequency.max():g} Hz is not below the traces' Nyquist frequency, {0.5 / dt:g} Hz"
        )


def kernel(samples: int, dt: float, omega: Complex) -> Complex:
    """Return exp(+iωt) dt, (samples, nf), for traces that start at t = 0."""
    return np.exp(1j * np.outer(np.arange(samples) * dt, omega)) * dt


def to_spectra(traces: Real, delay: Real, kernel: Complex, omega: Complex) -> Complex:
    """Return the spectra (n, nf) at exactly `omega` of traces (n, nt) that start at `delay`."""
    return (traces @ kernel.view(float)).view(complex) * np.exp(1j * np.outer(delay, omega))


def to_traces(spectra: Complex, omega: Complex, times: Real) -> Real:
    """Return undamped traces (n, nt) from spectra (nf, n) at ω = (k + ½)Δω + iγ, k = 0, 1, ..."""
    return (spectra.T @ np.exp(-1j * np.outer(omega, times))).real * (2 * omega[0].real / np.pi)


def ramp(x: Real, width: float) -> Real:
    """Return 0 up to x = 0 and 1 from x = `width` on, with half a cosine between."""
    return np.sin(np.pi / 2 * np.clip(x / width, 0, 1)) ** 2 if width else (x >= 0) * 1.0
