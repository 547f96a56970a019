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
from scipy.ndimage import correlate1d, maximum_filter1d

from parwri.arrays import Mask, Real
from parwri.first_breaks.sections import (
    LEAD,
    STEPS,
    RawGather,
    Section,
    dominant_period,
    filtered_section,
    interpolate_rows,
)
from parwri.first_breaks.tree import ReceiverTree

NOISE_CONTRAST = 1.2  # a contrast that noise alone seldom reaches
_AFTER, _BEFORE = STEPS // 2, LEAD  # samples in the short-term and the long-term window
# The fraction of an arrival's energy that filters leak just ahead of it, and the fraction of a
# trace's peak energy under which nothing counts.
_LEAK, _FAINTEST = 1e-5, 1e-7
_PRIORITY = 2.0  # A weak arrival beats a later one that scores up to so many times as much more.
_UNLIKELY = 3.0  # the contrast that an arrival loses if it takes under half of the usual time
_USUAL_BINS = 6
# A pick needs the first as its correlation with its neighbours, or else the second as its contrast.
_ALIKE, _PLAIN = 0.5, 3.0
_SHORTER = 0.1  # the share of the traces on which a shorter period must find an earlier arrival
_SATURATION = 2.0  # the contrast above which scores grow only logarithmically
_STACKED = 5  # traces
_LOOSE, _FIRM = 2.0, 6.0  # the cost in contrast of a one-period jump, without and with a slope

_PILOT = np.arange(-3 * STEPS, STEPS)  # the pilot's lags, in samples
_CYCLE = (_PILOT >= -STEPS) & (_PILOT < STEPS // 2)  # the part of the pilot that is matched first
_MATCH, _STEP_COST = 3.0, 4.0  # the score of a perfect match, and the cost of a one-period jump
# A lobe counts if it reaches the first fraction of the pilot's peak. It breaks at the second
# fraction of its own peak.
_LOBE, _BREAK = 0.1, 0.2
_FINE, _REACH = 4, 3  # the final match's steps per sample, and its largest shift in samples
_ROUNDS = 3  # of aligning the traces and stacking a new pilot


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
        self.section, self.tree = (
            filtered_section(raw, period),
            ReceiverTree(raw.source, raw.receivers),
        )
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
