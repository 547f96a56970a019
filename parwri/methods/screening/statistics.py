"""Statistics of a value for each station, with neighbours taken in space."""

import numpy as np

from parwri import tuning
from parwri.arrays import Array, Complex, Real, complex_median, robust_deviation
from parwri.physics.neighbours import nearest, triples

FEWEST = 8  # stations or traces, for a statistic


def scatter(values: Real) -> float:
    """A standard deviation that outliers leave alone."""
    if not values.size:
        return 0.0
    return robust_deviation(values - np.median(values))


def instrumental(factors: Complex, points: Real) -> bool:
    """Whether the sizes of `factors` (..., n) jump from station to station more than an earth's."""
    before, middle, after = (factors[..., rows] for rows in triples(points))
    ratios = before * after / middle**2  # whose logarithm has six times a station's variance
    size = scatter(np.log(np.abs(ratios))) / 6**0.5
    phase = scatter(np.angle(ratios**2) / 2) / 6**0.5
    return size > max(tuning.UNEVEN, tuning.AMPLITUDE_TO_PHASE_SCATTER * phase)


def detrended(values: Array, points: Real) -> Complex:
    """`values` (nf, n) over their trend.

    The trend is the median of so many of the nearest other `points` as predict them best.
    """
    trends = [complex_median(values)[:, None] + 0 * values]
    for count in (16, 4):
        if len(points) >= 2 * count:
            trends.append(complex_median(values[:, nearest(points, count)]))
    # A narrower trend must clearly be better, since it holds more of the stations' own scatter.
    best = int(np.argmin([np.median(np.abs(values - t)) * 1.1**i for i, t in enumerate(trends)]))
    return values / np.where(trends[best] == 0, 1, trends[best])
