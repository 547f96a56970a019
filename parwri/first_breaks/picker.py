"""First breaks that mark the same point of the wavelet on strong and on weak traces.

An onset of energy comes the later the weaker the arrival is. So it only finds the arrival. The time
comes from the survey's own mean first arrival, the pilot: its cycle tells which lobe is the first,
and that lobe's rise is then matched to each trace. In a correlated record the first lobe is a side
lobe, so there the main one is matched too.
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
    between_samples,
    detect,
    dominant_period,
    section,
)

_PILOT = np.arange(-3 * STEPS, STEPS)  # its lags, in samples
_CYCLE = (_PILOT >= -STEPS) & (_PILOT < STEPS // 2)  # the part that is matched first
_LIKENESS, _STEP_COST = 3.0, 4.0  # a perfect match, and a period's step, in units of contrast
# A lobe counts from the first share of the pilot's peak, and breaks at the second of its own.
_LOBE, _BREAK = 0.1, 0.2
_FINE, _REACH = 4, 3  # steps in a sample, and samples, over which the rise is matched
_ROUNDS = 3


def _likeness(samples: Real, shape: Real, lead: int) -> Real:
    """The cosine between a `shape` and each row's stretch from `lead` columns before each one."""
    origin = lead - len(shape) // 2
    power = correlate1d(samples**2, np.ones(len(shape)), mode="constant", origin=origin)
    size = np.sqrt(power + 1e-9 * power.max(axis=1, keepdims=True)) * np.linalg.norm(shape)
    return correlate1d(samples, shape, mode="constant", origin=origin) / (size + 1e-300)


class Breaks(NamedTuple):
    """For a gather's traces. time (s) is NaN where no arrival stands out.

    scatter (s): of the picks about their neighbours'. slowness (s/m): their slope with distance.
    """

    time: Real
    scatter: Real
    slowness: Real


class _Gather:
    """In the band of a period. `columns` are its picks so far."""

    def __init__(self, raw: RawGather, period: float) -> None:
        self.section, self.tree = section(raw, period), ReceiverTree(raw.source, raw.receivers)
        self.columns, scores = detect(self.section, self.tree)
        self._scores = maximum_filter1d(scores, STEPS // 2 + 1)

    def arrivals(self) -> Real:
        """(n, lags of the pilot), each of size 1."""
        cut = self.section.around(self.columns, _PILOT)
        return cut / (np.linalg.norm(cut[:, _CYCLE], axis=1, keepdims=True) + 1e-300)

    def match(self, pilot: Real) -> None:
        scores = self._scores + _LIKENESS * _likeness(self.section.samples, pilot[_CYCLE], STEPS)
        self.columns = along_slopes(self.tree, scores, self.columns, _STEP_COST)

    def clear(self) -> Real:
        """Whether the arrival stands out of the noise on most traces around each."""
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
    """`period` (s) is the first arrivals' dominant one, and `pilot` their median shape."""

    period: float
    pilot: Real
    correlated: bool

    @classmethod
    def learnt(cls, raws: list[RawGather], correlated: bool) -> "Picker":
        """From a few gathers of the survey."""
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
        """The lags of its break and of its peak."""
        lags = np.arange(_PILOT[0], _PILOT[-1], 1 / _FINE)
        shape = between_samples(self.pilot[None], lags[None] - _PILOT[0])[0]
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
        """In columns. No more is matched than need be, since lobes widen with distance."""
        start, peak = self._first_lobe
        lead, reach = STEPS // 2 * _FINE, _REACH * _FINE
        end = 0.75 * STEPS if self.correlated else 1.3 * (peak - start)
        lags = np.arange(-lead, end * _FINE + 1)
        rise = between_samples(self.pilot[None], (start - _PILOT[0] + lags / _FINE)[None])[0]
        wider = np.arange(lags[0] - reach, lags[-1] + reach + 1) / _FINE
        cut = gather.section.around(gather.columns + start, wider)
        likeness = _likeness(cut, rise, lead)[:, lead : lead + 2 * reach + 1]
        moved = gather.tree.follow(likeness, 0.5 / (STEPS * _FINE))
        return gather.columns + start + (moved - reach) / _FINE

    def pick(self, raw: RawGather) -> Breaks:
        gather = _Gather(raw, self.period)
        for _ in range(2):
            gather.match(self.pilot)
        tree, time = gather.tree, (self._breaks(gather) - LEAD) * self.period / STEPS
        expected = np.median((time[tree.around] - tree.moveouts(time))[:, :5], axis=1)
        off = np.abs(time - expected)
        scatter = np.hypot(off, off[tree.around].mean(axis=1))
        return Breaks(np.where(gather.clear(), time, np.nan), scatter, tree.slopes(time))
