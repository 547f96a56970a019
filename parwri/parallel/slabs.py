"""This module cuts a stack of models into slabs along the last axis, for all ranks to work on."""

import numpy as np

from parwri.arrays import Array, Real
from parwri.parallel.comm import Comm, share

_NARROWEST = 8  # the fewest columns of a slab, and the width of its halo
_LEAST = 2000  # the fewest nodes of a slab that are worth the halo exchanges


def _count(shape: tuple[int, ...], ranks: int) -> int:
    return max(min(ranks, shape[-1] // _NARROWEST, int(np.prod(shape)) // _LEAST), 1)


def held_share(shape: tuple[int, ...], ranks: int) -> float:
    """Return the fraction of an array that one slab holds, including its halos."""
    return min(1 / _count(shape, ranks) + 2 * _NARROWEST / shape[-1], 1.0)


class Slabs:
    """This gives each rank some columns of arrays of `shape`, and a `halo` of copies on each side.

    Slabs are stored columns first, so that each column is contiguous. Sums go column by column, and
    so do not depend on the rank count. A rank with no slab of its own repeats another's work. All
    calls but `part` are collective.
    """

    def __init__(self, shape: tuple[int, ...], world: Comm | None = None) -> None:
        world, columns = world or Comm(), shape[-1]
        count = _count(shape, world.size)
        self._world = world if count > 1 else Comm()
        self._count, self._shape = count, shape
        self._index, self._owner = world.rank % count, world.rank < count
        own = share(columns, count, self._index)
        self.halo = _NARROWEST if count > 1 else 0
        self.held = slice(max(own.start - self.halo, 0), min(own.stop + self.halo, columns))
        self._core = slice(own.start - self.held.start, own.stop - self.held.start)
        cuts = [share(columns, count, i) for i in range(count)]
        self._widths = [c.stop - c.start for c in cuts] + [0] * (self._world.size - count)

    def part(self, whole: Array | float) -> Array:
        """Return this rank's slab and halos, (columns, ...), of what broadcasts to the shape."""
        slab = np.broadcast_to(whole, self._shape)[..., self.held]
        return np.ascontiguousarray(np.moveaxis(slab, -1, 0))

    def owned(self, part: Real) -> tuple[int, Real] | None:
        """Return the first own column's index and the own columns, or None on a repeating rank."""
        if not self._owner:
            return None
        return self.held.start + self._core.start, part[self._core]

    def _joined(self, core: Array) -> Array:
        return self._world.join(core[: self._widths[self._world.rank]], self._widths)

    def whole(self, part: Real) -> Real:
        return np.ascontiguousarray(np.moveaxis(self._joined(part[self._core]), 0, -1))

    def sums(self, *parts: Real) -> Real:
        """Return the sum of each of the `parts` over the whole grid."""
        width = self._core.stop - self._core.start
        columns = [part[self._core].reshape(width, -1).sum(axis=1) for part in parts]
        return self._joined(np.stack(columns, axis=1)).sum(axis=0)

    def dots(self, *pairs: tuple[Real, Real]) -> Real:
        flat = ([x.reshape(len(x), -1) for x in pair] for pair in pairs)
        return self.sums(*(np.einsum("ij,ij->i", *pair) for pair in flat))

    def dot(self, a: Real, b: Real) -> float:
        return float(self.dots((a, b))[0])

    def least(self, value: float) -> float:
        return float(self._world.join(np.array([value]), [1] * self._world.size).min())

    def refresh(self, *parts: Real) -> None:
        """Fill the halos from the neighbours' own columns."""
        if self._count == 1 or not parts:
            return
        size, rank, halo, core = self._world.size, self._world.rank, self.halo, self._core
        edges = {-1: slice(core.start, core.start + halo), 1: slice(core.stop - halo, core.stop)}
        sides = [side for side in edges if 0 <= self._index + side < self._count]
        outgoing, incoming = [np.zeros(0)] * size, [0] * size
        for side in sides:
            edge = np.array([part[edges[side]] for part in parts])
            incoming[self._index + side] = edge.size
            for other in range(self._index + side, size * (rank == self._index), self._count):
                outgoing[other] = edge
        got = self._world.exchange(outgoing, incoming).reshape(len(sides), *edge.shape)
        for side, copies in zip(sides, got, strict=True):
            for part, copy in zip(parts, copies, strict=True):
                part[slice(halo) if side < 0 else slice(-halo, None)] = copy
