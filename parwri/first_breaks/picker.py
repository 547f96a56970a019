"""This module picks first breaks at the same point of the wavelet on strong and weak traces.

It first finds the onset of energy, to about half a period. The traces are band-passed and scored by
an energy ratio, and dynamic programming on a tree of the receivers follows the best event.

A weaker arrival has a later onset, so the onset serves only to find the arrival. The time comes
from a pilot, the survey's own typical first arrival. Matching its cycle identifies the first lobe,
whose rise is then matched to each trace. In a correlated record the first lobe is a side lobe, so
the main lobe is matched too.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq
from scipy.ndimage import correlate1d, maximum_filter1d

from parwri.arrays import Index, Mask, Real
from parwri.compiled import kernel
from parwri.survey.gathers import nearest
from parwri.survey.records import TraceSet

STEPS = 16  # samples per period
LEAD = 3 * STEPS  # samples before the shot time
NOISE_CONTRAST = 1.2  # a contrast that noise alone seldom reaches
_BAND = 0.25, 4.0  # the pass band, in multiples of the dominant frequency
_AFTER, _BEFORE = STEPS // 2, LEAD  # samples in the short-term and the long-term window
_FAINTEST = 1e-5  # the fraction of a trace's peak energy that filters and correlation leak ahead
_SATURATION = 4.0  # the contrast above which scores grow only logarithmically
_CANDIDATES, _AROUND, _STACKED = 12, 8, 5  # neighbours for a parent, for a slope and for a stack
_LOOSE, _FIRM = 2.0, 6.0  # the cost in contrast of a one-period jump, without and with a slope

_PILOT = np.arange(-3 * STEPS, STEPS)  # the pilot's lags, in samples
_CYCLE = (_PILOT >= -STEPS) & (_PILOT < STEPS // 2)  # the part of the pilot that is matched first
_MATCH, _STEP_COST = 3.0, 4.0  # the score of a perfect match, and the cost of a one-period jump
# A lobe counts if it reaches the first fraction of the pilot's peak. It breaks at the second
# fraction of its own peak.
_LOBE, _BREAK = 0.1, 0.2
_FINE, _REACH = 4, 3  # the final match's steps per sample, and its largest shift in samples
_ROUNDS = 3  # of aligning the traces and stacking a new pilot


@kernel("i8[::1](f8[:, ::1], i8[::1], i8[::1], i8[::1], f8[::1])", lazy=True)
def _best_path(scores: Real, order: Index, parent: Index, shift: Index, cost: Real) -> Index:
    """Return the columns t that maximise Σ scores[i, tᵢ] − costᵢ |tᵢ − t_parent − shiftᵢ|.

    Parents precede their children in `order`, and a root's parent is −1. `scores` is overwritten.
    """
    count, width = scores.shape
    choice, path = np.empty((count, width), np.int32), np.empty(count, np.int64)
    for i in order[::-1]:
        if parent[i] < 0:
            continue
        best, column = scores[i], choice[i]
        for t in range(width):
            column[t] = t
        for t in range(1, width):
            if best[t - 1] - cost[i] > best[t]:
                best[t], column[t] = best[t - 1] - cost[i], column[t - 1]
        for t in range(width - 2, -1, -1):
            if best[t + 1] - cost[i] > best[t]:
                best[t], column[t] = best[t + 1] - cost[i], column[t + 1]
        for t in range(width):
            scores[parent[i], t] += best[min(max(t + shift[i], 0), width - 1)]
    for i in order:
        if parent[i] < 0:
            path[i] = np.argmax(scores[i])
        else:
            path[i] = choice[i, min(max(path[parent[i]] + shift[i], 0), width - 1)]
    return path


class ReceiverTree:
    """In this tree, a receiver's parent is its nearest neighbour that is closer to the source.

    `distance` (n,) is from the source (m). `around` (n, k) lists each receiver and its neighbours.
    """

    def __init__(self, source: Real, receivers: Real) -> None:
        own = np.arange(len(receivers))
        self.distance = np.linalg.norm(receivers - source, axis=1)
        self._order = np.argsort(self.distance, kind="stable")
        near = np.column_stack([own, nearest(receivers, _CANDIDATES)])
        rank = np.argsort(self._order)
        inward = rank[near] < rank[:, None]
        self._parent = np.where(inward.any(axis=1), near[own, inward.argmax(axis=1)], -1)
        self.around = near[:, : _AROUND + 1]

    def slopes(self, times: Real) -> Real:
        """Return the slope of `times` (n,) with distance, as a weighted median over neighbours."""
        first, second = self.around.T[np.array(np.triu_indices(self.around.shape[1]))]
        apart = (self.distance[first] - self.distance[second]).T
        slopes = (times[first] - times[second]).T / np.where(apart == 0, np.inf, apart)
        order = np.argsort(slopes, axis=1)
        weight = np.cumsum(np.take_along_axis(np.abs(apart), order, axis=1), axis=1)
        middle = np.argmax(weight >= weight[:, -1:] / 2, axis=1)
        rows = np.arange(len(times))
        return np.maximum(slopes[rows, order[rows, middle]], 0)

    def moveouts(self, times: Real) -> Real:
        """Return how much later than each trace those `around` it should arrive, (n, k)."""
        return self.slopes(times)[:, None] * (self.distance[self.around] - self.distance[:, None])

    def steps(self, times: Real) -> Real:
        """Return how much later than its parent each trace should arrive, (n,)."""
        return self.slopes(times) * (self.distance - self.distance[self._parent])

    def follow(self, scores: Real, cost: Real | float, steps: Real | float = 0.0) -> Index:
        """Return the best path through `scores` (n, nt), at a `cost` per column off `steps`."""
        shift, cost = (np.zeros(len(scores)) + x for x in (np.rint(steps), cost))
        scores = np.array(scores, order="C")
        return _best_path(scores, self._order, self._parent, shift.astype(int), cost)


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
    samples = traces.samples - traces.samples.mean(axis=1, keepdims=True)
    samples *= np.minimum(np.arange(count)[::-1] * dt / period, 1)
    length = next_fast_len(count + int(8 * period / dt), real=True)
    cycles = rfftfreq(length, dt) * period
    low = 1j * cycles / _BAND[0]
    response = low**2 / (low**2 + 2**0.5 * low + 1) / (1 + (cycles / _BAND[1]) ** 4)
    fine = next_fast_len(int(length * dt / period * STEPS) + 1, real=True)
    filtered = irfft(rfft(samples, length) * response, fine)
    columns = (times - traces.delay[:, None]) / (length * dt / fine)
    return interpolate_rows(filtered, columns) * fine / length


def section(gather: RawGather, period: float) -> Section:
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


def dominant_period(gathers: list[RawGather], around: tuple[list[Real], float] | None) -> float:
    """Return the dominant period (s) of whole traces, or of windows `around` the picks.

    `around` holds each gather's picks (s) and a guessed period (s). Every trace has the same
    weight, and squaring the power suppresses broadband noise.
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


def _contrast(section: Section) -> Real:
    """Return the contrast (n, nt): the logarithm of the energy after a sample over that before."""
    width = section.samples.shape[1]
    column, total = np.arange(width), np.cumsum(np.pad(section.samples**2, ((0, 0), (1, 0))), 1)
    since = np.maximum(column - _BEFORE, 0)
    recorded = np.clip(column - section.first[:, None], 0, column - since)
    after = (total[:, np.minimum(column + _AFTER, width)] - total[:, column]) / _AFTER
    before = (total[:, column] - total[:, since]) / np.maximum(recorded, _AFTER)
    # The record's own beginning is no arrival, so noise is assumed before it.
    begun = min(int(section.first.max()), width - 2 * _AFTER)
    noise = 4 * np.quantile(after[:, begun:-_AFTER], 0.1, axis=1, keepdims=True)
    before += noise * np.maximum(1 - recorded / _AFTER, 0)
    floor = _FAINTEST * after.max(axis=1, keepdims=True) + 1e-300
    return np.maximum(np.log((after + floor) / (before + floor)), 0)


def _first_arrival_scores(contrasts: Real) -> Real:
    """Return the `contrasts`, reduced by that of any arrival more than a period earlier."""
    scores = _SATURATION * np.log1p(contrasts / _SATURATION)
    earlier = np.maximum.accumulate(np.maximum(scores - NOISE_CONTRAST, 0), axis=1)
    scores[:, STEPS:] -= earlier[:, :-STEPS]
    scores[:, : LEAD - STEPS] = -_SATURATION
    return scores


def along_slopes(tree: ReceiverTree, scores: Real, columns: Real, cost: float = _FIRM) -> Real:
    """Return the best path whose slopes resemble those of `columns`. Long steps bind less."""
    steps = tree.steps(columns)
    return tree.follow(scores, cost / (STEPS + 2 * np.abs(steps)), steps)


def _stacked(section: Section, tree: ReceiverTree, columns: Real) -> Section:
    """Return each trace stacked with its neighbours, along the slope of the `columns`."""
    every, total = np.arange(section.samples.shape[1]), np.zeros_like(section.samples)
    for rows, later in zip(tree.around.T[:_STACKED], tree.moveouts(columns).T, strict=False):
        total += interpolate_rows(section.samples[rows], later[:, None] + every)
    return replace(section, samples=total)


def _causal(tree: ReceiverTree, columns: Real, width: int) -> Mask:
    """Return which samples (n, width) a wave reaches at twice the far traces' mean velocity."""
    # A correlated record is full of noise before that time.
    far = tree.distance >= np.quantile(tree.distance, 2 / 3)
    slowness = np.median((columns - LEAD)[far] / (tree.distance[far] + 1e-300))
    earliest = LEAD - STEPS / 2 + np.clip(slowness * tree.distance / 2, 0, width)
    return np.arange(width) >= earliest[:, None]


def detect(section: Section, tree: ReceiverTree) -> tuple[Real, Real]:
    """Return the column (n,) of each trace's first arrival, and the scores (n, nt) behind it."""
    contrasts = _contrast(section)
    columns = tree.follow(_first_arrival_scores(contrasts), _LOOSE / STEPS)
    possible = _causal(tree, columns, contrasts.shape[1])
    scores = _first_arrival_scores(contrasts * possible)
    columns = tree.follow(scores, _LOOSE / STEPS)
    for _ in range(2):
        columns = along_slopes(tree, scores, columns)
    scores = _first_arrival_scores(_contrast(_stacked(section, tree, columns)) * possible)
    return along_slopes(tree, scores, columns), scores


def _correlation(samples: Real, shape: Real, lead: int) -> Real:
    """Return the normalised correlation of each row with a `shape` whose lag 0 is at `lead`."""
    origin = lead - len(shape) // 2
    power = correlate1d(samples**2, np.ones(len(shape)), mode="constant", origin=origin)
    size = np.sqrt(power + 1e-9 * power.max(axis=1, keepdims=True)) * np.linalg.norm(shape)
    return correlate1d(samples, shape, mode="constant", origin=origin) / (size + 1e-300)


class Breaks(NamedTuple):
    """This holds a gather's picks. A `time` (s) is NaN where no arrival stands out of the noise.

    `scatter` (s) is their deviation from their neighbours, and `slowness` (s/m) their local slope.
    """

    time: Real
    scatter: Real
    slowness: Real


class _Gather:
    """This holds a gather filtered for one period, and its current picks as `columns`."""

    def __init__(self, raw: RawGather, period: float) -> None:
        self.section, self.tree = section(raw, period), ReceiverTree(raw.source, raw.receivers)
        self.columns, scores = detect(self.section, self.tree)
        self._scores = maximum_filter1d(scores, STEPS // 2 + 1)

    def arrivals(self) -> Real:
        """Return the normalised waveforms around the picks, (n, lags of the pilot)."""
        cut = self.section.around(self.columns, _PILOT)
        return cut / (np.linalg.norm(cut[:, _CYCLE], axis=1, keepdims=True) + 1e-300)

    def match(self, pilot: Real) -> None:
        scores = self._scores + _MATCH * _correlation(self.section.samples, pilot[_CYCLE], STEPS)
        self.columns = along_slopes(self.tree, scores, self.columns, _STEP_COST)

    def above_noise(self) -> Real:
        """Return whether the arrival stands out of the noise on most traces around each trace."""
        section, lags = self.section, np.arange(3.0 * STEPS)
        after = np.mean(section.around(self.columns, lags) ** 2, axis=1)
        recorded = np.clip(self.columns - STEPS / 2 - section.first, 0, len(lags))
        before = np.sum(section.around(self.columns, -STEPS / 2 - lags) ** 2, axis=1)
        # An arrival at the record's beginning must stand out of the rest instead.
        usual = np.median(section.samples**2, axis=1) * 2
        noise = np.where(recorded >= STEPS, before / np.maximum(recorded, 1), usual)
        own = np.log((after + 1e-30) / (noise + 1e-30))
        return (after > 0) & (np.median(own[self.tree.around], axis=1) > NOISE_CONTRAST)


@dataclass(frozen=True, eq=False)
class Picker:
    """This picks arrivals of the dominant `period` (s) by matching their median shape, `pilot`."""

    period: float
    pilot: Real
    correlated: bool

    @classmethod
    def from_gathers(cls, raws: list[RawGather], correlated: bool) -> "Picker":
        """Estimate the period and the pilot from a few gathers of the survey."""
        period = dominant_period(raws, None)
        found = [(_Gather(raw, period).columns - LEAD) * period / STEPS for raw in raws]
        period = dominant_period(raws, (found, period))
        gathers = [_Gather(raw, period) for raw in raws]

        def pilot() -> Real:
            return np.median(np.vstack([gather.arrivals() for gather in gathers]), axis=0)

        for _ in range(_ROUNDS):
            shape = pilot()
            for gather in gathers:
                gather.match(shape)
        return cls(period, pilot(), correlated)

    @cached_property
    def _first_lobe(self) -> tuple[float, float]:
        """Return the lags of the break and of the peak of the pilot's first lobe."""
        lags = np.arange(_PILOT[0], _PILOT[-1], 1 / _FINE)
        shape = interpolate_rows(self.pilot[None], lags[None] - _PILOT[0])[0]
        peak = int(np.argmax(np.abs(shape) >= _LOBE * np.abs(shape).max()))
        shape *= np.sign(shape[peak])
        while peak + 1 < len(shape) and shape[peak + 1] > shape[peak]:
            peak += 1
        start, level = peak, _BREAK * shape[peak]
        while start > 0 and shape[start] > level:
            start -= 1
        rising = slice(start, start + 2)
        return float(np.interp(level, shape[rising], lags[rising])), float(lags[peak])

    def _breaks(self, gather: _Gather) -> Real:
        """Return the breaks in columns. Only the rise is matched, as lobes widen with distance."""
        start, peak = self._first_lobe
        lead, reach = STEPS // 2 * _FINE, _REACH * _FINE
        end = 0.75 * STEPS if self.correlated else 1.3 * (peak - start)
        lags = np.arange(-lead, end * _FINE + 1)
        rise = interpolate_rows(self.pilot[None], (start - _PILOT[0] + lags / _FINE)[None])[0]
        wider = np.arange(lags[0] - reach, lags[-1] + reach + 1) / _FINE
        cut = gather.section.around(gather.columns + start, wider)
        correlation = _correlation(cut, rise, lead)[:, lead : lead + 2 * reach + 1]
        moved = gather.tree.follow(correlation, 0.5 / (STEPS * _FINE))
        return gather.columns + start + (moved - reach) / _FINE

    def pick(self, raw: RawGather) -> Breaks:
        gather = _Gather(raw, self.period)
        for _ in range(2):
            gather.match(self.pilot)
        tree, time = gather.tree, (self._breaks(gather) - LEAD) * self.period / STEPS
        expected = np.median((time[tree.around] - tree.moveouts(time))[:, :5], axis=1)
        off = np.abs(time - expected)
        scatter = np.hypot(off, off[tree.around].mean(axis=1))
        return Breaks(np.where(gather.above_noise(), time, np.nan), scatter, tree.slopes(time))
