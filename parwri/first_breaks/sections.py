"""This module finds a gather's dominant period, and filters and resamples its traces for it."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from parwri.arrays import Real
from parwri.compiled import kernel
from parwri.survey.records import TraceSet

STEPS = 16  # samples per period
LEAD = 3 * STEPS  # samples before the shot time
_BAND = 0.35, 4.0  # the pass band, in multiples of the dominant frequency


@dataclass(frozen=True, eq=False)
class RawGather:
    """This holds a gather whose `sets` number their traces by the rows of `receivers` (m)."""

    source: Real
    receivers: Real
    sets: list[TraceSet]


@dataclass(frozen=True, eq=False)
class Section:
    """This holds traces (n, nt) at STEPS samples per period, with the shot at column LEAD."""

    samples: Real
    first: Real  # the column at which each trace's record begins

    def around(self, columns: Real, lags: Real) -> Real:
        """Return each trace at its own entry of `columns` plus the `lags`, (n, len(lags))."""
        return interpolate_rows(self.samples, columns[:, None] + lags)


@kernel("f8[:, ::1](f8[:, ::1], f8[:, ::1])", lazy=True)
def _catmull_rom(samples: Real, columns: Real) -> Real:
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


def interpolate_rows(samples: Real, columns: Real) -> Real:
    """Return each row at its fractional `columns`, by Catmull-Rom splines. It is 0 outside."""
    return _catmull_rom(np.pad(samples, ((0, 0), (1, 2))), np.ascontiguousarray(columns + 1.0))


def _band_passed(traces: TraceSet, period: float, times: Real) -> Real:
    """Return the traces in the band of this `period` (s), resampled at the `times` (s)."""
    # The low cut is causal, since a strong arrival would otherwise ring long before its onset.
    count, dt = traces.samples.shape[1], traces.dt
    samples = traces.samples - traces.samples[:, :4].mean(axis=1, keepdims=True)  # with no step
    samples *= np.minimum(np.arange(count)[::-1] * dt / period, 1)
    length = next_fast_len(count + int(8 * period / dt), real=True)
    cycles = rfftfreq(length, dt) * period
    low = 1j * cycles / _BAND[0]
    response = low**2 / (low**2 + 2**0.5 * low + 1) / (1 + (cycles / _BAND[1]) ** 4)
    fine = next_fast_len(int(length * dt / period * STEPS) + 1, real=True)
    filtered = irfft(rfft(samples, length) * response, fine)
    columns = (times - traces.delay[:, None]) / (length * dt / fine)
    return interpolate_rows(filtered, columns) * fine / length


def filtered_section(gather: RawGather, period: float) -> Section:
    """Return the gather filtered for arrivals of this `period` (s). Repeated traces are stacked."""
    step, count = period / STEPS, len(gather.receivers)
    end = max(each.delay.max() + each.dt * each.samples.shape[1] for each in gather.sets)
    times = step * np.arange(-LEAD, max(end / step, LEAD))
    samples, first = np.zeros((count, len(times))), np.zeros(count)
    for each in gather.sets:
        np.add.at(samples, each.traces, _band_passed(each, period, times))
        first[each.traces] = np.maximum(LEAD + each.delay / step, 0)
    size = np.sqrt(np.mean(samples**2, axis=1, keepdims=True))
    return Section(samples / np.where(size > 0, size, 1), first)


def _power(samples: Real, periods: Real) -> Real:
    """Return the power spectra in a window from −0.5 to 2 on each sample's time in `periods`."""
    window = np.sin(np.pi * np.clip((periods + 0.5) / 2.5, 0, 1)) ** 2
    level = np.sum(samples * window, axis=1) / (window.sum(axis=1) + 1e-300)
    return np.abs(rfft((samples - level[:, None]) * window)) ** 2


def dominant_period(gathers: list[RawGather], around: tuple[list[Real], float] | None) -> float:
    """Return the dominant period (s) of whole traces, or of windows `around` the picks.

    `around` holds each gather's picks (s) or NaN, and a guessed period (s). The noise before the
    picks is then taken off. Every trace has the same weight, and squaring the power suppresses
    broadband noise.
    """
    sets = [(number, each) for number, gather in enumerate(gathers) for each in gather.sets]
    dt = max(each.dt for _, each in sets)
    duration = max(each.dt * each.samples.shape[1] for _, each in sets)
    frequency = np.arange(1 / duration, 0.5 / dt, 0.5 / duration)
    total = np.zeros(len(frequency))
    for number, each in sets:
        count = each.samples.shape[1]
        if around is None:
            power = signal = np.abs(rfft(each.samples - each.samples.mean(axis=1)[:, None])) ** 2
        else:
            picks = around[0][number][each.traces]
            if not (picked := np.isfinite(picks)).any():
                continue
            periods = ((each.delay - picks)[picked, None] + each.dt * np.arange(count)) / around[1]
            power = _power(each.samples[picked], periods)
            signal = power - _power(each.samples[picked], periods + 2.5)
        typical = np.median(signal / (power.sum(axis=1, keepdims=True) + 1e-300), axis=0)
        total += len(power) * np.interp(frequency, rfftfreq(count, each.dt), typical)
    if around is not None and total.max() <= 0:
        return around[1]
    cumulative = np.cumsum(np.maximum(total, 0) ** 2)
    return float(1 / frequency[np.searchsorted(cumulative, cumulative[-1] / 2)])
