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
_BAND = 0.35, 4.0  # the pass band, in multiples of the dominant frequency
_AFTER, _BEFORE = STEPS // 2, LEAD  # samples in the short-term and the long-term window
# The fraction of an arrival's energy that filters leak just ahead of it, and the fraction of a
# trace's peak energy under which nothing counts.
_LEAK, _FAINTEST = 1e-5, 1e-7
_PRIORITY = 2.0  # A weak arrival beats a later one that scores up to so many times as much more.
_UNLIKELY = 3.0  # the contrast that an arrival loses if it takes under half of the usual time
_USUAL_BINS = 6
_ALIKE, _PLAIN = (
    0.5,
    3.0,
)  # the correlation with its neighbours that a pick needs, or else the contrast
_SHORTER = 0.1  # the share of the traces on which a shorter period must find an earlier arrival
_SATURATION = 2.0  # the contrast above which scores grow only logarithmically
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

    def skips(self, times: Real, least: float) -> Real:
        """Return how far jumps in the `times` (n,) have set each apart from most of the gather.

        A jump goes back by over the `least`, or exceeds the slope on both its sides by so much.
        Where that slope is steep, the stations are too far apart to tell.
        """
        parent, slopes = self._parent, self.slopes(times)
        rise = times - times[parent]
        expected = np.maximum(slopes, slopes[parent]) * (self.distance - self.distance[parent])
        total = np.where(rise < -least, rise, (rise - expected) * (rise - expected > least))
        total *= (parent >= 0) & (expected < least)
        for i in self._order:
            if parent[i] >= 0:
                total[i] += total[parent[i]]
        return np.abs(total - np.quantile(total, 0.4, method="lower"))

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
    ahead = maximum_filter1d(after, 2 * LEAD + 1)
    floor = _LEAK * ahead + _FAINTEST * after.max(axis=1, keepdims=True) + 1e-300
    return np.maximum(np.log((after + floor) / (before + floor)), 0)


def _first_arrival_scores(contrasts: Real) -> Real:
    """Return the `contrasts`, reduced by that of any arrival more than a period earlier."""
    scores = _SATURATION * np.log1p(np.maximum(contrasts, 0) / _SATURATION)
    earlier = np.maximum.accumulate(np.maximum(scores - NOISE_CONTRAST, 0), axis=1)
    scores[:, STEPS:] -= _PRIORITY * earlier[:, :-STEPS]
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


def detect(section: Section, tree: ReceiverTree, soonest: Real) -> tuple[Real, Real]:
    """Return the column (n,) of each trace's first arrival, and the scores (n, nt) behind it.

    What comes before the `soonest` columns (n,) counts less, and hides nothing after it.
    """
    contrasts = _contrast(section)
    unlikely = np.arange(contrasts.shape[1]) < soonest[:, None]
    doubt = _UNLIKELY * unlikely
    columns = tree.follow(_first_arrival_scores(contrasts - doubt), _LOOSE / STEPS)
    possible = _causal(tree, columns, contrasts.shape[1])
    scores = _first_arrival_scores(contrasts * possible - doubt)
    columns = tree.follow(scores, _LOOSE / STEPS)
    for _ in range(2):
        columns = along_slopes(tree, scores, columns)
    scores = _first_arrival_scores(_contrast(_stacked(section, tree, columns)) * possible - doubt)
    return along_slopes(tree, scores, columns), scores


def _correlation(samples: Real, shape: Real, lead: int) -> Real:
    """Return the normalised correlation of each row with a `shape` whose lag 0 is at `lead`."""
    origin = lead - len(shape) // 2
    power = correlate1d(samples**2, np.ones(len(shape)), mode="constant", origin=origin)
    size = np.sqrt(power + 1e-9 * power.max(axis=1, keepdims=True)) * np.linalg.norm(shape)
    return correlate1d(samples, shape, mode="constant", origin=origin) / (size + 1e-300)


class Breaks(NamedTuple):
    """This holds a gather's picks. A `time` (s) is NaN where no arrival stands out of the noise.

    `scatter` (s) is their deviation from their neighbours, with any lobe that they may have
    skipped. `slowness` (s/m) is their local slope.
    `loudness` is the share of its trace's energy that each arrival has.
    """

    time: Real
    scatter: Real
    slowness: Real
    loudness: Real


class _Gather:
    """This holds a gather filtered for one period, and its current picks as `columns`.

    `usual` is that of a `Picker`.
    """

    def __init__(self, raw: RawGather, period: float, usual: Real | None = None) -> None:
        self.section, self.tree = section(raw, period), ReceiverTree(raw.source, raw.receivers)
        soonest = 0 * self.tree.distance
        if usual is not None:
            soonest += LEAD + np.interp(self.tree.distance, *usual) / 2 * STEPS / period
        self.columns, scores = detect(self.section, self.tree, soonest)
        self._scores = maximum_filter1d(scores, STEPS // 2 + 1)

    def arrivals(self) -> Real:
        """Return the normalised waveforms around the picks, (n, lags of the pilot)."""
        cut = self.section.around(self.columns, _PILOT)
        return cut / (np.linalg.norm(cut[:, _CYCLE], axis=1, keepdims=True) + 1e-300)

    def match(self, pilot: Real) -> None:
        scores = self._scores + _MATCH * _correlation(self.section.samples, pilot[_CYCLE], STEPS)
        self.columns = along_slopes(self.tree, scores, self.columns, _STEP_COST)

    def above_noise(self) -> Mask:
        """Return whether each arrival stands out of the noise.

        It must do so on most traces around, and on its own trace be plain or look like theirs.
        """
        section, lags, around = self.section, np.arange(3.0 * STEPS), self.tree.around
        after = np.mean(section.around(self.columns, lags) ** 2, axis=1)
        recorded = np.clip(self.columns - STEPS / 2 - section.first, 0, len(lags))
        before = np.sum(section.around(self.columns, -STEPS / 2 - lags) ** 2, axis=1)
        # An arrival at the record's beginning must stand out of the rest instead.
        usual = np.median(section.samples**2, axis=1) * 2
        noise = np.where(recorded >= STEPS / 2, before / np.maximum(recorded, 1), usual)
        own = np.log((after + 1e-30) / (noise + 1e-30))
        cut = section.around(self.columns, np.arange(-STEPS, 2.0 * STEPS))
        cut /= np.linalg.norm(cut, axis=1, keepdims=True) + 1e-300
        alike = np.einsum("nt,nkt->nk", cut, cut[around[:, 1:_STACKED]]).max(axis=1, initial=0)
        single = (own > _PLAIN) | ((own > NOISE_CONTRAST / 2) & (alike > _ALIKE))
        return (after > 0) & single & (np.median(own[around], axis=1) > NOISE_CONTRAST)

    def loudness(self) -> Real:
        """Return the share of each trace's energy that comes up to two periods after its pick."""
        energy = self.section.samples**2
        early = np.arange(energy.shape[1]) < self.columns[:, None] + 2 * STEPS
        return np.sum(energy * early, axis=1) / (energy.sum(axis=1) + 1e-300)

    def onsets(self, period: float) -> Real:
        """Return the present picks (s), or NaN in the noise."""
        return np.where(self.above_noise(), (self.columns - LEAD) * period / STEPS, np.nan)


def _usual_times(gathers: list[_Gather], period: float) -> Real | None:
    """Return distances (m) and the times (s) by which a third of the picks there have come."""
    distance = np.hstack([gather.tree.distance for gather in gathers])
    time = np.hstack([gather.onsets(period) for gather in gathers])
    heard = np.flatnonzero(np.isfinite(time))
    if len(heard) < _USUAL_BINS:
        return None
    bins = np.array_split(heard[np.argsort(distance[heard], kind="stable")], _USUAL_BINS)
    rows = [(distance[each].max(), np.quantile(time[each], 1 / 3)) for each in bins]
    return np.array([(0.0, min(rows[0][1], 0.0)), *rows]).T


def _first_period(raws: list[RawGather]) -> float:
    """Return the period (s) of the first arrivals.

    The loudest waves may be ground roll, whose band is lower. So shorter periods are tried too.
    """
    period, dt = dominant_period(raws, None), max(each.dt for raw in raws for each in raw.sets)
    found = [_Gather(raw, period).onsets(period) for raw in raws]
    for shorter in (period / 2, period / 4):
        if shorter < 4 * dt:
            break
        other = [_Gather(raw, shorter).onsets(shorter) for raw in raws]
        before, after = (np.nan_to_num(np.hstack(x), nan=1e30) for x in (found, other))
        gained = np.mean(after < before - period / 2) - np.mean(before < after - period / 2)
        if gained > _SHORTER:
            period, found = shorter, other
    for _ in range(2):
        period = dominant_period(raws, (found, period))
    return period


@dataclass(frozen=True, eq=False)
class Picker:
    """This picks arrivals of the dominant `period` (s) by matching their median shape, `pilot`.

    `usual` (2, k) holds distances (m), and the times (s) of the survey's first breaks at them.
    """

    period: float
    pilot: Real
    correlated: bool
    usual: Real | None

    @classmethod
    def from_gathers(cls, raws: list[RawGather], correlated: bool) -> "Picker":
        """Estimate the period and the pilot from a few gathers of the survey."""
        period = _first_period(raws)
        usual = _usual_times([_Gather(raw, period) for raw in raws], period)
        gathers = [_Gather(raw, period, usual) for raw in raws]

        def pilot() -> Real:
            arrivals = np.vstack([gather.arrivals() for gather in gathers])
            heard = np.hstack([gather.above_noise() for gather in gathers])
            return np.median(arrivals[heard] if heard.any() else arrivals, axis=0)

        for _ in range(_ROUNDS):
            shape = pilot()
            for gather in gathers:
                gather.match(shape)
        return cls(period, pilot(), correlated, usual)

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

    def _missed(self, gather: _Gather, columns: Real) -> Real:
        """Return by how many columns a lobe that stands out of the noise precedes each break."""
        if self.correlated:
            return 0 * columns
        section, lags = gather.section, np.arange(-STEPS, -STEPS // 8)
        noise = np.abs(section.around(columns, np.arange(-3.0 * STEPS, -STEPS))).max(axis=1)
        size = np.abs(section.around(columns, np.arange(STEPS / 2))).max(axis=1)
        # Where the record begins too late to show its noise, its first samples stand for that.
        noise = np.maximum(noise, np.abs(section.around(section.first, np.arange(2.0))).max(axis=1))
        level = np.maximum(3 * noise, _LOBE * size)
        heard = np.abs(section.around(columns, lags)) > level[:, None]
        return -lags[heard.argmax(axis=1)] * heard.any(axis=1)

    def pick(self, raw: RawGather) -> Breaks:
        gather = _Gather(raw, self.period, self.usual)
        for _ in range(2):
            gather.match(self.pilot)
        tree, columns, step = gather.tree, self._breaks(gather), self.period / STEPS
        time = (columns - LEAD) * step
        expected = np.median((time[tree.around] - tree.moveouts(time))[:, :5], axis=1)
        off = np.abs(time - expected)
        scatter = np.hypot(off, off[tree.around].mean(axis=1))
        doubt = np.maximum(tree.skips(time, self.period / 3), step * self._missed(gather, columns))
        scatter = np.hypot(scatter, doubt)
        heard = np.where(gather.above_noise(), time, np.nan)
        return Breaks(heard, scatter, tree.slopes(time), gather.loudness())
