"""What is taken out of each trace before it is transformed: spikes, and a baseline."""

from functools import lru_cache

import numpy as np

from parwri.arrays import Index, Mask, Real

_SPIKE = 6.0  # times anything two to five samples away, and times the trace's typical size
_MOST_SPIKES = 5


def despike(traces: Real) -> Mask:
    """Bridges spikes of one or two samples in place, and says which traces had any.

    A recorded wave has passed an anti-alias filter, so it cannot be that short.
    """
    found, rows = np.zeros(len(traces), bool), np.arange(len(traces))
    last, around = traces.shape[1] - 1, np.array([-5, -4, -3, -2, 2, 3, 4, 5])
    for _ in range(_MOST_SPIKES if last > 20 else 0):
        part = traces[rows] if len(rows) < len(traces) else traces
        size = np.abs(part - part[:, ::7].mean(axis=1, keepdims=True))
        at, each = size.argmax(axis=1), np.arange(len(rows))
        beside = at[:, None] + around
        beside = np.where((beside < 0) | (beside > last), at[:, None] - around, beside)
        near = part[each[:, None], beside]
        level = np.median(near, axis=1)
        height, peak = np.abs(part[each, at] - level), size[each, at]
        size[each[:, None], (at[:, None] + [-1, 0, 1]).clip(0, last)] = 0
        wave = np.abs(near - level[:, None]).max(axis=1)
        # A trace that is nothing but one pulse is somebody's test, and no fault.
        spiky = (
            (height > _SPIKE * wave)
            & (peak > _SPIKE * size.mean(axis=1))
            & (np.ptp(size, axis=1) > 0)
        )
        spiky &= (size > 0).sum(axis=1) > 10
        if not spiky.any():
            break
        rows, at = rows[spiky], at[spiky]
        _bridge(traces, rows, at, level[spiky], 2 * wave[spiky])
        found[rows] = True
    return found


def _bridge(traces: Real, rows: Index, at: Index, level: Real, wave: Real) -> None:
    """A line through the nearest samples that belong to the wave."""
    for row, i, middle, reach in zip(rows, at, level, wave, strict=True):
        span = np.arange(max(i - 2, 0), min(i + 3, traces.shape[1]))
        good = span[(np.abs(traces[row, span] - middle) <= reach) & (span != i)]
        traces[row, span] = np.interp(span, good, traces[row, good])


@lru_cache(maxsize=4)
def _slow_shapes(samples: int, cycles: float) -> Real:
    """An orthonormal basis (samples, k) for what makes at most so many `cycles` in a trace."""
    t = (np.arange(samples) + 0.5) / samples
    waves = np.cos(np.pi * np.outer(t, np.arange(min(int(2 * cycles), samples // 4) + 1)))
    return np.linalg.qr(np.column_stack([waves, t, t**2]))[0]


def remove_baseline(traces: Real, lowest: float) -> Mask:
    """Takes off a bias, or drift and swell below half of the `lowest` frequency (cycles a sample).

    They leak into the band through the steps that they make at the trace's ends. So a baseline is
    taken off only where it removes most of those steps, which spares clean traces.
    """
    count = traces.shape[1]
    ends = np.r_[: (width := int(np.clip(0.1 / lowest, 1, count // 4 + 1))), count - width : count]

    def steps(values: Real) -> Real:
        return np.abs(values.reshape(-1, 2, width).mean(axis=2)).sum(axis=1)

    if count < 16:
        return np.zeros(len(traces), bool)
    shapes, edge = _slow_shapes(count, lowest * count / 2), traces[:, ends]
    weights, bias = traces @ shapes, np.median(traces[:, ::3], axis=1, keepdims=True)
    before, unbiased, smooth = (steps(edge - x) for x in (0, bias, weights @ shapes[ends].T))
    # Steps within the noise of the ends, or too small to leak, are no reason.
    rough = np.abs(np.diff(edge.reshape(-1, 2, width), axis=2)).sum(axis=(1, 2)) / width**1.5
    matters = before > np.maximum(4 * rough, 2e-3 * np.abs(traces).max(axis=1))
    drifting = matters & (smooth < np.minimum(before, unbiased) / 3)
    biased = matters & ~drifting & (unbiased < before / 3)
    traces[drifting] -= weights[drifting] @ shapes.T
    traces[biased] -= bias[biased]
    return drifting | biased
