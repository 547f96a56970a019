"""A gather's traces on one time axis, in the band of its first arrivals."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from parwri.arrays import Real
from parwri.compiled import kernel
from parwri.physics.records import TraceSet

STEPS = 16  # samples in a period
LEAD = 3 * STEPS  # samples before the shot
_BAND = 0.25, 4.0  # cycles in a period


@dataclass(frozen=True, eq=False)
class RawGather:
    """The `sets` number their traces by the rows of `receivers` (n, ndim). Positions are in m."""

    source: Real
    receivers: Real
    sets: list[TraceSet]


@dataclass(frozen=True, eq=False)
class Section:
    """`samples` (n, nt) lie a period over STEPS apart, and column LEAD is the time of the shot.

    `first` (n,): the column at which each trace's record begins.
    """

    samples: Real
    first: Real

    def around(self, columns: Real, lags: Real) -> Real:
        """(n, len(lags)): each trace at its own one of the `columns`, plus the `lags`."""
        return between_samples(self.samples, columns[:, None] + lags)


@kernel("f8[:, ::1](f8[:, ::1], f8[:, ::1])", lazy=True)
def _splined(samples: Real, columns: Real) -> Real:
    values = np.zeros(columns.shape)
    for row in range(len(samples)):
        for i in range(columns.shape[1]):
            if 1 <= columns[row, i] < samples.shape[1] - 2:
                left = int(columns[row, i])
                x = columns[row, i] - left
                a, b = samples[row, left - 1], samples[row, left]
                c, d = samples[row, left + 1], samples[row, left + 2]
                cubic = 2 * a - 5 * b + 4 * c - d + x * (3 * (b - c) + d - a)
                values[row, i] = b + x / 2 * (c - a + x * cubic)
    return values


def between_samples(samples: Real, columns: Real) -> Real:
    """Each row at its fractional `columns`, by Catmull-Rom splines. Beyond its ends it is zero."""
    return _splined(np.pad(samples, ((0, 0), (1, 2))), np.ascontiguousarray(columns + 1.0))


def _band_passed(traces: TraceSet, period: float, times: Real) -> Real:
    """The low cut is causal, since a strong arrival would otherwise ring long before itself."""
    count, dt = traces.samples.shape[1], traces.dt
    samples = traces.samples - traces.samples.mean(axis=1, keepdims=True)
    samples *= np.minimum(np.arange(count)[::-1] * dt / period, 1)
    length = next_fast_len(count + int(8 * period / dt), real=True)
    cycles = rfftfreq(length, dt) * period
    low = 1j * cycles / _BAND[0]
    response = low**2 / (low**2 + 2**0.5 * low + 1) / (1 + (cycles / _BAND[1]) ** 4)
    fine = next_fast_len(int(length * dt / period * STEPS) + 1, real=True)
    filtered = irfft(rfft(samples, length) * response, fine)
    columns = (times - traces.delay[:, None]) / (length * dt / fine)
    return between_samples(filtered, columns) * fine / length


def section(gather: RawGather, period: float) -> Section:
    """For first arrivals of this `period` (s). Repeated traces are stacked."""
    step, count = period / STEPS, len(gather.receivers)
    end = max(each.delay.max() + each.dt * each.samples.shape[1] for each in gather.sets)
    times = step * np.arange(-LEAD, max(end / step, LEAD))
    samples, first = np.zeros((count, len(times))), np.zeros(count)
    for each in gather.sets:
        np.add.at(samples, each.traces, _band_passed(each, period, times))
        first[each.traces] = np.maximum(LEAD + each.delay / step, 0)
    size = np.sqrt(np.mean(samples**2, axis=1, keepdims=True))
    return Section(samples / np.where(size > 0, size, 1), first)


def dominant_period(gathers: list[RawGather], around: tuple[list[Real], float] | None) -> float:
    """Of whole traces, or `around` each gather's picks (s), in windows for a guessed period (s).

    Every trace counts alike, and the squared power keeps broad noise out.
    """
    sets = [(number, each) for number, gather in enumerate(gathers) for each in gather.sets]
    dt = max(each.dt for _, each in sets)
    duration = max(each.dt * each.samples.shape[1] for _, each in sets)
    frequency = np.arange(1 / duration, 0.5 / dt, 0.5 / duration)
    total = np.zeros(len(frequency))
    for number, each in sets:
        window: Real = np.ones(each.samples.shape)
        if around is not None:
            times = each.delay[:, None] + each.dt * np.arange(window.shape[1])
            periods = (times - around[0][number][each.traces, None]) / around[1]
            window = np.sin(np.pi * np.clip((periods + 0.5) / 2.5, 0, 1)) ** 2
        level = np.sum(each.samples * window, axis=1) / (window.sum(axis=1) + 1e-300)
        power = np.abs(rfft((each.samples - level[:, None]) * window)) ** 2
        typical = np.median(power / (power.sum(axis=1, keepdims=True) + 1e-300), axis=0)
        total += len(power) * np.interp(frequency, rfftfreq(window.shape[1], each.dt), typical)
    cumulative = np.cumsum(total**2)
    return float(1 / frequency[np.searchsorted(cumulative, cumulative[-1] / 2)])
