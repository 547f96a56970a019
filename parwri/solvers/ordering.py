"""Geometric nested dissection of a regular grid."""

import math
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from parwri.arrays import Index, Real

_LEAF = 16


class Dissection(NamedTuple):
    """Node numbers in elimination order, in pieces of `sizes`: the leaves and the separators.

    Each separator follows the pieces of its two halves. `depth` counts the separators above.
    """

    order: Index
    sizes: Index
    depth: Index


def _cut(shape: tuple[int, ...], width: int) -> tuple[int, int] | None:
    """The axis that a separator crosses and its first node, or None for a leaf."""
    axis = int(np.argmax(shape))
    if math.prod(shape) <= _LEAF or shape[axis] < width + 2:
        return None
    return axis, (shape[axis] - width) // 2


@lru_cache(maxsize=4)
def nested_dissection(shape: tuple[int, ...], width: int) -> Dissection:
    """For a stencil that reaches `width` nodes each way."""
    numbers = np.arange(math.prod(shape)).reshape(shape)

    @cache  # blocks of one shape differ by an offset
    def dissect(block: tuple[int, ...]) -> Dissection:
        nodes, top = numbers[tuple(map(slice, block))], np.zeros(1, int)
        if (cut := _cut(block, width)) is None:
            return Dissection(nodes.ravel(), top + nodes.size, top)
        axis, start = cut
        first, second = (
            dissect((*block[:axis], n, *block[axis + 1 :]))
            for n in (start, block[axis] - width - start)
        )
        nodes = nodes.swapaxes(0, axis)
        separator = nodes[start : start + width].ravel()
        return Dissection(
            np.concatenate([first.order, second.order + nodes[start + width].flat[0], separator]),
            np.concatenate([first.sizes, second.sizes, top + separator.size]),
            np.concatenate([first.depth + 1, second.depth + 1, top]),
        )

    return dissect(shape)


@lru_cache(maxsize=4096)
def _count(shape: tuple[int, ...], walls: tuple[int, ...], width: int) -> Real:
    """Factor entries, multiplications and nodes of all fronts in a block.

    The two bits of walls[i] say which of its ends lie on separators.
    """
    size = math.prod(shape)
    border = math.prod(n + width * w.bit_count() for n, w in zip(shape, walls, strict=True)) - size
    pivots, below = size, np.zeros(3)
    if cut := _cut(shape, width):
        axis, start = cut
        pivots = size // shape[axis] * width
        for n, wall in ((start, 2), (shape[axis] - width - start, 1)):
            half = (*shape[:axis], n, *shape[axis + 1 :])
            below += _count(half, (*walls[:axis], walls[axis] | wall, *walls[axis + 1 :]), width)
    front = pivots + border
    return below + np.array([front**2 - border**2, (front**3 - border**3) / 3, front])


def factor_size(shape: tuple[int, ...], width: int) -> tuple[float, float]:
    """Entries of L and U together, and complex multiply-adds to compute them, in that order."""
    entries, work, _ = _count(shape, (0,) * len(shape), width)
    return float(entries), float(work)


def front_nodes(shape: tuple[int, ...]) -> int:
    """The sum of the fronts' sizes, for a stencil that reaches one node each way."""
    return int(_count(shape, (0,) * len(shape), 1)[2])
