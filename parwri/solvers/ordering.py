"""Geometric nested dissection of a regular grid, and how a group of ranks shares it out."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parwri.arrays import Index, Real

_LEAF = 16
Shape = tuple[int, ...]


class Subtree(NamedTuple):
    """The nodes from `corner` on, `shape` along the axes."""

    corner: Shape
    shape: Shape

    def halves(self, width: int) -> tuple["Subtree", "Subtree", "Subtree"] | None:
        """The two halves and the separator between them, or None for a leaf."""
        corner, shape = self
        axis = shape.index(max(shape))
        if math.prod(shape) <= _LEAF or shape[axis] < width + 2:
            return None
        start = (shape[axis] - width) // 2
        first, second, separator = (
            Subtree(
                (*corner[:axis], corner[axis] + skipped, *corner[axis + 1 :]),
                (*shape[:axis], n, *shape[axis + 1 :]),
            )
            for skipped, n in (
                (0, start),
                (start + width, shape[axis] - start - width),
                (start, width),
            )
        )
        return first, second, separator

    @property
    def box(self) -> Index:
        """(2, ndim): the first node, and the one past the last."""
        return np.array([self.corner, np.add(self.corner, self.shape)])


class Dissection(NamedTuple):
    """Fronts in elimination order: the leaves, and each separator after its two halves.

    boxes: (fronts, 2, 2, ndim), each front's whole block and its own nodes, as `Subtree.box`.
    depth: the separators above it.
    """

    boxes: Index
    depth: Index


@lru_cache(maxsize=1024)  # blocks of one shape differ by an offset
def nested_dissection(shape: Shape, width: int) -> Dissection:
    """For a stencil that reaches `width` nodes each way."""
    block, top = Subtree((0,) * len(shape), shape), np.zeros(1, int)
    if (cut := block.halves(width)) is None:
        return Dissection(np.array([[block.box, block.box]], np.int32), top)
    parts = [(nested_dissection(half.shape, width), half.corner) for half in cut[:2]]
    boxes = [*(part.boxes + corner for part, corner in parts), np.array([[block.box, cut[2].box]])]
    depth = [*(part.depth + 1 for part, _ in parts), top]
    return Dissection(np.concatenate(boxes, dtype=np.int32), np.concatenate(depth))


class Join(NamedTuple):
    """A separator at `depth` whose halves belong to two sets of ranks, led by `owner` and `other`.

    `theirs` is the other's half of the `block`.
    """

    depth: int
    owner: int
    other: int
    block: Subtree
    theirs: Subtree
    separator: Subtree


@lru_cache(maxsize=64)
def share_out(shape: Shape, width: int, ranks: int) -> tuple[list[Subtree], list[Join]] | None:
    """A block for each rank, and the separators above them, each after those below it.

    None where the grid is too small to go round.
    """
    blocks, joins = [], []

    def visit(block: Subtree, members: range, depth: int) -> bool:
        if len(members) == 1:
            blocks.append(block)
            return True
        if (cut := block.halves(width)) is None:
            return False
        middle = len(members) // 2  # the owner, with more to do, has no more partners
        found = visit(cut[0], members[:middle], depth + 1) and visit(
            cut[1], members[middle:], depth + 1
        )
        joins.append(Join(depth, members[0], members[middle], block, *cut[1:]))
        return found

    return (blocks, joins) if visit(Subtree((0,) * len(shape), shape), range(ranks), 0) else None


def _front(block: Subtree, pivots: int, grid: Shape, width: int) -> Real:
    """A front's entries in L and U, their complex multiply-adds, and its own entries."""
    ends = zip(block.corner, block.shape, grid, strict=True)
    around = math.prod(min(a + n + width, size) - max(a - width, 0) for a, n, size in ends)
    border = around - math.prod(block.shape)
    front = pivots + border
    return np.array([front**2 - border**2, (front**3 - border**3) / 3, front**2], float)


@lru_cache(maxsize=4096)
def _below(block: Subtree, grid: Shape, width: int) -> Real:
    """`_front` over a block's fronts: the sums of the first two, and the most of the third."""
    if (cut := block.halves(width)) is None:
        return _front(block, math.prod(block.shape), grid, width)
    parts = [_front(block, math.prod(cut[2].shape), grid, width)]
    for corner, shape in cut[:2]:
        # All that matters of a block's place is which of its sides have neighbours.
        before = tuple(min(a, width) for a in corner)
        after = (min(size - a - n, width) for a, n, size in zip(corner, shape, grid, strict=True))
        room = tuple(map(sum, zip(before, shape, after, strict=True)))
        parts.append(_below(Subtree(before, shape), room, width))
    return np.append(np.sum(parts, axis=0)[:2], np.max(parts, axis=0)[2])


class FactorSize(NamedTuple):
    """The entries of L and U, the complex multiply-adds that make them, and the largest front's
    entries. Of that, `joined` are the entries and multiply-adds of the separators between ranks."""

    entries: float
    work: float
    largest: float
    joined: tuple[float, float] = (0.0, 0.0)


@lru_cache(maxsize=256)
def factor_size(shape: Shape, width: int, ranks: int = 1) -> FactorSize:
    """Along the longest path through a factorization that so many `ranks` share."""
    blocks, joins = share_out(shape, width, ranks) or ([Subtree((0,) * len(shape), shape)], [])
    own = np.max([_below(block, shape, width) for block in blocks], axis=0)
    levels: dict[int, Real] = {}
    for join in joins:
        front = _front(join.block, math.prod(join.separator.shape), shape, width)
        levels[join.depth] = np.maximum(levels.get(join.depth, front), front)
    top = sum(levels.values(), np.zeros(3))
    largest = max([own[2], *(level[2] for level in levels.values())])
    return FactorSize(own[0] + top[0], own[1] + top[1], largest, (top[0], top[1]))
