"""The band in which traces are predicted or migrated, and the frequencies that sample it."""

import math
from dataclasses import dataclass

import numpy as np

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.inputs.checks import require_points
from parwri.inputs.problem import Problem
from parwri.inputs.traces.geometry import Recording
from parwri.inputs.traces.reading import in_files
from parwri.inversion.products.finished import Finished
from parwri.modelling.synthetic import trace_sampling
from parwri.physics.records import Records
from parwri.physics.transform import ramp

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


def passband(finished: Finished, stated: tuple[float, float] | None = None) -> Passband:
    """The inverted one, unless another is `stated`."""
    if stated is None:
        band = Passband(min(finished.frequencies), max(finished.frequencies))
    elif stated[0] > stated[1]:
        raise InputError("--band is LOW HIGH, in that order")
    else:
        band = Passband(*stated)
        require_points(
            finished.problem.earth.grid, finished.problem.earth.start.velocity.min(), band.high
        )
    source = finished.problem.source
    if isinstance(source, Recording | Records):
        nyquist = 0.5 / (source.interval if isinstance(source, Recording) else source.dt)
        if band.top >= nyquist:
            raise InputError(
                f"the band's edge, {band.top:g} Hz, is not below the traces' Nyquist frequency, "
                f"{nyquist:g} Hz: state a lower --band"
            )
    return band


def record_times(problem: Problem) -> tuple[float, float]:
    """From before the shot or at it, to the last sample (s). Modelled data last as `model`'s."""
    source = problem.source
    if isinstance(source, Records):
        return min(source.delay, 0), source.delay + source.dt * source.samples.shape[1]
    if not isinstance(source, Recording):
        sampling = trace_sampling(problem)
        return 0.0, sampling.dt * sampling.samples
    first, last = 0.0, 0.0
    for trace in np.unique(source.record, return_index=True)[1]:  # the first of each record
        for _, samples, delay, dt in in_files(source, int(trace), np.zeros(1, int)):
            first, last = min(first, delay[0]), max(last, delay[0] + dt * samples.shape[1])
    return float(first), float(last)
