"""Following an event from trace to trace, by dynamic programming on a tree of the receivers."""

import numpy as np

from parwri.arrays import Index, Real
from parwri.compiled import kernel
from parwri.physics.neighbours import nearest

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
