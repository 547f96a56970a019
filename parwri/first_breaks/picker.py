"""This module picks first breaks at the same point of the wavelet on strong and weak traces.

A weaker arrival has a later onset of energy, so the onset serves only to find the arrival. The time
comes from a pilot, the survey's own typical first arrival. Matching its cycle identifies the first
lobe, whose rise is then matched to each trace. In a correlated record the first lobe is a side
lobe, so the main lobe is matched too.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter1d

from parwri.arrays import Real
from parwri.first_breaks.onsets import (
    LEAD,
    NOISE_CONTRAST,
    STEPS,
    RawGather,
    ReceiverTree,
    along_slopes,
    detect,
    dominant_period,
    interpolate_rows,
    section,
)

_PILOT = np.arange(-3 * STEPS, STEPS)  # the pilot's lags, in samples
_CYCLE = (_PILOT >= -STEPS) & (_PILOT < STEPS // 2)  # the part of the pilot that is matched first
_MATCH, _STEP_COST = 3.0, 4.0  # the score of a perfect match, and the cost of a one-period jump
# A lobe counts if it reaches the first fraction of the pilot's peak. It breaks at the second
# fraction of its own peak.
_LOBE, _BREAK = 0.1, 0.2
_FINE, _REACH = 4, 3  # the final match's steps per sample, and its largest shift in samples
_ROUNDS = 3  # of aligning the traces and stacking a new pilot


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
