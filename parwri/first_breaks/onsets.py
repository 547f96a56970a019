"""Where energy first arrives in a gather, to about half a period.

A gather's traces on one time axis, in the band of its first arrivals.

Following an event from trace to trace, by dynamic programming on a tree of the receivers.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from parwri.arrays import Index, Mask, Real
from parwri.compiled import kernel
from parwri.survey.neighbours import nearest
from parwri.survey.records import TraceSet

_CANDIDATES, _AROUND = 12, 8  # neighbours that may be a parent, and that give a slope


@kernel("i8[::1](f8[:, ::1], i8[::1], i8[::1], i8[::1], f8[::1])", lazy=True)
def _best_path(scores: Real, order: Index, parent: Index, shift: Index, cost: Real) -> Index:
    """The columns t that maximise Σ scores[i, tᵢ] − costᵢ |tᵢ − t_parent − shiftᵢ|.

    Parents come before their children in the `order`, and a root's is −1. Overwrites `scores`.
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
    """Each receiver hangs on its nearest neighbour towards the source, on a line or on a map.

    distance: (n,), from the source (m). around: (n, k), each receiver and then its neighbours.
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
        """Of the `times` (n,) with distance: a weighted median over the neighbours' pairs."""
        first, second = self.around.T[np.array(np.triu_indices(self.around.shape[1]))]
        apart = (self.distance[first] - self.distance[second]).T
        slopes = (times[first] - times[second]).T / np.where(apart == 0, np.inf, apart)
        order = np.argsort(slopes, axis=1)
        weight = np.cumsum(np.take_along_axis(np.abs(apart), order, axis=1), axis=1)
        middle = np.argmax(weight >= weight[:, -1:] / 2, axis=1)
        rows = np.arange(len(times))
        return np.maximum(slopes[rows, order[rows, middle]], 0)

    def moveouts(self, times: Real) -> Real:
        """(n, k): how much later than each trace those `around` it should be."""
        return self.slopes(times)[:, None] * (self.distance[self.around] - self.distance[:, None])

    def steps(self, times: Real) -> Real:
        """(n,): how much later than its parent each trace should be."""
        return self.slopes(times) * (self.distance - self.distance[self._parent])

    def follow(self, scores: Real, cost: Real | float, steps: Real | float = 0.0) -> Index:
        """The best columns of `scores` (n, nt). Each column off the `steps` has the `cost`."""
        shift, cost = (np.zeros(len(scores)) + x for x in (np.rint(steps), cost))
        scores = np.array(scores, order="C")
        return _best_path(scores, self._order, self._parent, shift.astype(int), cost)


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


_AFTER, _BEFORE = STEPS // 2, LEAD  # samples
_FAINTEST = 1e-5  # of a trace's greatest energy. Filters and correlation leave as much before it.
NOISE_CONTRAST = 1.2  # the logarithm of a ratio that noise alone seldom reaches
_SATURATION = 4.0  # from which a greater contrast counts less and less
_STACKED = 5  # traces
_LOOSE, _FIRM = 2.0, 6.0  # a period's step costs this much contrast, before and with a slope


def contrast(section: Section) -> Real:
    """(n, nt): the logarithm of the energy after each sample over that before it."""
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


def firstness(contrasts: Real) -> Real:
    """The `contrasts`, less that of any arrival over a period earlier."""
    scores = _SATURATION * np.log1p(contrasts / _SATURATION)
    earlier = np.maximum.accumulate(np.maximum(scores - NOISE_CONTRAST, 0), axis=1)
    scores[:, STEPS:] -= earlier[:, :-STEPS]
    scores[:, : LEAD - STEPS] = -_SATURATION
    return scores


def along_slopes(tree: ReceiverTree, scores: Real, columns: Real, cost: float = _FIRM) -> Real:
    """The best columns whose slopes are like those of the `columns`. A long step is less sure."""
    steps = tree.steps(columns)
    return tree.follow(scores, cost / (STEPS + 2 * np.abs(steps)), steps)


def stacked(section: Section, tree: ReceiverTree, columns: Real) -> Section:
    """Each trace with its neighbours, along the slope of the `columns`."""
    every, total = np.arange(section.samples.shape[1]), np.zeros_like(section.samples)
    for rows, later in zip(tree.around.T[:_STACKED], tree.moveouts(columns).T, strict=False):
        total += between_samples(section.samples[rows], later[:, None] + every)
    return replace(section, samples=total)


def _possible(tree: ReceiverTree, columns: Real, width: int) -> Mask:
    """(n, width). No wave is twice as fast on its way as those that reach the far traces.

    A correlated record is full of noise before that.
    """
    far = tree.distance >= np.quantile(tree.distance, 2 / 3)
    slowness = np.median((columns - LEAD)[far] / (tree.distance[far] + 1e-300))
    earliest = LEAD - STEPS / 2 + np.clip(slowness * tree.distance / 2, 0, width)
    return np.arange(width) >= earliest[:, None]


def detect(section: Section, tree: ReceiverTree) -> tuple[Real, Real]:
    """Each trace's column (n,), and the `firstness` (n, nt) of the stacks that gave it."""
    contrasts = contrast(section)
    columns = tree.follow(firstness(contrasts), _LOOSE / STEPS)
    possible = _possible(tree, columns, contrasts.shape[1])
    scores = firstness(contrasts * possible)
    columns = tree.follow(scores, _LOOSE / STEPS)
    for _ in range(2):
        columns = along_slopes(tree, scores, columns)
    scores = firstness(contrast(stacked(section, tree, columns)) * possible)
    return along_slopes(tree, scores, columns), scores
