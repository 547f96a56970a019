"""This module follows an event from trace to trace, along a tree that leads to the source."""

import numpy as np

from parwri.arrays import Index, Real
from parwri.compiled import kernel
from parwri.survey.gathers import nearest

_CANDIDATES, _AROUND = 12, 8  # neighbours for a parent, and for a slope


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
