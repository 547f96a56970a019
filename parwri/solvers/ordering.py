"""Geometric nested dissection of a regular grid."""

import math
from functools import lru_cache

import numpy as np

from parwri.arrays import Index

_LEAF = 16


@lru_cache(maxsize=4)
def nested_dissection(shape: tuple[int, ...], width: int) -> Index:
    """Node numbers in elimination order, for a stencil that reaches `width` nodes each way."""
    order: list[Index] = []

    def dissect(block: Index) -> None:
        axis = int(np.argmax(block.shape))
        if block.size <= _LEAF or block.shape[axis] < width + 2:
            order.append(block.ravel())
            return
        start = (block.shape[axis] - width) // 2
        block = block.swapaxes(0, axis)
        dissect(block[:start])
        dissect(block[start + width :])
        order.append(block[start : start + width].ravel())

    dissect(np.arange(math.prod(shape)).reshape(shape))
    return np.concatenate(order)


@lru_cache(maxsize=4096)
def _count(shape: tuple[int, ...], walls: tuple[int, ...], width: int) -> tuple[float, float]:
    """Factor entries and multiplications for a block with walls[i] of its 2 ends on separators."""
    size = math.prod(shape)
    border = math.prod(n + width * w.bit_count() for n, w in zip(shape, walls, strict=True)) - size
    axis = int(np.argmax(shape))
    pivots, entries, work = size, 0.0, 0.0
    if size > _LEAF and shape[axis] >= width + 2:
        pivots = size // shape[axis] * width
        start = (shape[axis] - width) // 2
        for n, wall in ((start, 2), (shape[axis] - width - start, 1)):
            half = (*shape[:axis], n, *shape[axis + 1 :])
            below = _count(half, (*walls[:axis], walls[axis] | wall, *walls[axis + 1 :]), width)
            entries, work = entries + below[0], work + below[1]
    front = pivots + border
    return entries + front**2 - border**2, work + (front**3 - border**3) / 3


def factor_size(shape: tuple[int, ...], width: int) -> tuple[float, float]:
    """Entries of L and U together, and complex multiply-adds to compute them, in that order."""
    return _count(shape, (0,) * len(shape), width)
