"""These functions find which stations lie next to which, whatever their order."""

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Index, Real
from parwri.survey.geometry import distinct


def nearest(points: Real, count: int) -> Index:
    """Return each point's up to `count` nearest others, the closest first, (n, count)."""
    count = min(count, len(points) - 1)
    if count < 1:
        return np.zeros((len(points), 0), np.int32)
    found = KDTree(points).query(points, count + 1)[1]
    # Among points that coincide, a point need not be its own nearest.
    last = np.argsort(found == np.arange(len(points))[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, last[:, :count], axis=1).astype(np.int32)


def triples(points: Real) -> Index:
    """Return triples (3, m) of a point's nearest neighbour, itself, and the most opposite one.

    Second differences are taken over these. A point at the end of a line has none.
    """
    if len(points) < 3:
        return np.zeros((3, 0), int)
    middle = np.arange(len(points))
    before = nearest(points, 1)[:, 0]
    after = KDTree(points).query(2 * points - points[before], 2)[1]
    after = np.where(after[:, 0] == middle, after[:, 1], after[:, 0])
    opposite = np.sum((points[before] - points) * (points[after] - points), axis=1) < 0
    return np.array([before, middle, after])[:, opposite]


def spacing(points: Real) -> float:
    """Return the median distance (m) from a point to its nearest neighbour, or 0 without any."""
    if len(points) < 2:
        return 0.0
    return float(np.median(KDTree(points).query(points, 2)[0][:, 1]))


def in_cells(points: Real, size: float) -> tuple[Real, Index]:
    """Return the occupied cells of this `size` (m), and the cell of each point."""
    return distinct(np.floor((points - points.min(axis=0)) / size))


def tiles(points: Real, most: int) -> list[Index]:
    """Split the points' rows into compact sets of at most so many."""
    if len(points) <= most:
        return [np.arange(len(points))]
    order = np.argsort(points[:, np.argmax(np.ptp(points, axis=0))], kind="stable")
    halves = map(np.sort, np.array_split(order, 2))
    return [half[tile] for half in halves for tile in tiles(points[half], most)]
