"""This module orders a regular grid by nested dissection, and partitions it among ranks."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parwri.arrays import Index

_LEAF = 16  # a block of up to so many nodes is not dissected further
Shape = tuple[int, ...]
Sizes = tuple[float, float, float]


class Subtree(NamedTuple):
    """This is the block of nodes that starts at `corner` and has this `shape`."""

    corner: Shape
    shape: Shape

    def halves(self, width: int) -> tuple["Subtree", "Subtree", "Subtree"] | None:
        """Return the two halves and the separator between them, or None for a leaf.

        A `width` of 0 is for a block of finite elements, which are cut apart along their edges.
        """
        corner, shape = self
        axis = shape.index(max(shape))
        if (width and math.prod(shape) <= _LEAF) or shape[axis] < width + 2:
            return None

        def piece(first: int, end: int) -> Subtree:
            moved = (*corner[:axis], corner[axis] + first, *corner[axis + 1 :])
            return Subtree(moved, (*shape[:axis], end - first, *shape[axis + 1 :]))

        start = (shape[axis] - width) // 2
        return piece(0, start), piece(start + width, shape[axis]), piece(start, start + width)

    @property
    def box(self) -> Index:
        """Return the first node and the one past the last, (2, ndim)."""
        return np.array([self.corner, np.add(self.corner, self.shape)])


class Dissection(NamedTuple):
    """This lists fronts in elimination order: the leaves, and each separator after its halves.

    boxes: each front's whole block and its own nodes, as in `Subtree.box`, (fronts, 2, 2, ndim).
    depth: the number of separators above each front.
    """

    boxes: Index
    depth: Index


@lru_cache(maxsize=1024)  # blocks of one shape differ by an offset
def nested_dissection(shape: Shape, width: int) -> Dissection:
    """Return the dissection of a grid, for a stencil that reaches `width` nodes each way."""
    block, top = Subtree((0,) * len(shape), shape), np.zeros(1, int)
    if (cut := block.halves(width)) is None:
        return Dissection(np.array([[block.box, block.box]], np.int32), top)
    parts = [(nested_dissection(half.shape, width), half.corner) for half in cut[:2]]
    boxes = [*(part.boxes + corner for part, corner in parts), np.array([[block.box, cut[2].box]])]
    depth = [*(part.depth + 1 for part, _ in parts), top]
    return Dissection(np.concatenate(boxes, dtype=np.int32), np.concatenate(depth))


def halves(members: range) -> tuple[range, range]:
    """Return the ranks on either side of the separator that these `members` share."""
    return members[: len(members) // 2], members[len(members) // 2 :]


class SharedSeparator(NamedTuple):
    """This `separator` splits a `block` into two `sides`, for the `halves` of its `members`.

    The first member answers for the separator's nodes.
    """

    members: range
    block: Subtree
    sides: tuple[Subtree, Subtree]
    separator: Subtree


@lru_cache(maxsize=64)
def partition(
    shape: Shape, width: int, ranks: int
) -> tuple[list[Subtree], list[SharedSeparator]] | None:
    """Return a block for each rank and the separators, bottom up, or None for too small a grid."""
    blocks, joins = [], []

    def visit(block: Subtree, members: range) -> bool:
        if len(members) == 1:
            blocks.append(block)
            return True
        if (cut := block.halves(width)) is None:
            return False
        first, second = halves(members)
        found = visit(cut[0], first) and visit(cut[1], second)
        joins.append(SharedSeparator(members, block, cut[:2], cut[2]))
        return found

    return (blocks, joins) if visit(Subtree((0,) * len(shape), shape), range(ranks)) else None


def _front(block: Subtree, pivots: int, grid: Shape, width: int) -> Sizes:
    """Return a front's entries in L and U, its complex multiply-adds, and its dense size."""
    ends = zip(block.corner, block.shape, grid, strict=True)
    around = math.prod(min(a + n + width, size) - max(a - width, 0) for a, n, size in ends)
    border = around - math.prod(block.shape)
    front = pivots + border
    return front**2 - border**2, (front**3 - border**3) / 3, front**2


def _alone(block: Subtree, grid: Shape, width: int) -> tuple[Subtree, Shape]:
    """Return a block in the least grid that gives it neighbours on the same sides."""
    before, room = [], []
    for a, n, size in zip(block.corner, block.shape, grid, strict=True):
        before.append(min(a, width))
        room.append(before[-1] + n + min(size - a - n, width))
    return Subtree(tuple(before), block.shape), tuple(room)


@lru_cache(maxsize=2**14)
def _below(block: Subtree, grid: Shape, width: int) -> Sizes:
    """Return the sums of `_front`'s first two numbers over a block, and the largest third."""
    if (cut := block.halves(width)) is None:
        return _front(block, math.prod(block.shape), grid, width)
    entries, work, largest = _front(block, math.prod(cut[2].shape), grid, width)
    for half in cut[:2]:
        below = _below(*_alone(half, grid, width), width)
        entries, work, largest = entries + below[0], work + below[1], max(largest, below[2])
    return entries, work, largest


class FactorSize(NamedTuple):
    """This holds the `entries` of L and U, and the complex multiply-adds that make them, `work`."""

    entries: float
    work: float
    largest: float  # the entries of the largest front
    shared: float = 0.0  # those of the entries that belong to separators between ranks
    swept: float = 0.0  # those entries, each times the rank's share of the right-hand sides


@lru_cache(maxsize=256)
def factor_size(shape: Shape, width: int, ranks: int = 1) -> FactorSize:
    """Return the size on the busiest rank of a factorization that so many `ranks` share."""
    blocks, joins = partition(shape, width, ranks) or ([Subtree((0,) * len(shape), shape)], [])
    own = np.max([_below(*_alone(block, shape, width), width) for block in blocks], axis=0)
    above, largest = np.zeros((len(blocks), 3)), own[2]
    for join in joins:
        pivots, count = math.prod(join.separator.shape), len(join.members)
        entries, work, size = _front(join.block, pivots, shape, width)
        # All eliminate the pivots' own block, and update the pivots' rows beside it.
        repeated = pivots**3 / 3 + pivots * (entries - pivots**2) / 6
        above[join.members] += entries, repeated + (work - repeated) / count, entries / count
        largest = max(largest, size)
    entries, work, swept = above.max(axis=0)
    return FactorSize(own[0] + entries, own[1] + work, largest, entries, swept)
