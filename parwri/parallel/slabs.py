"""This module cuts a stack of models into slabs along the last axis, for all ranks to work on."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from parwri.arrays import Array, Real
from parwri.parallel.comm import Comm, share

_HEAVY = 4096  # nodes of a column, from which its memory counts more than the exchanges of halos
_LEAST = 2000  # the fewest nodes of a block that are worth the halo exchanges


def _narrowest(shape: tuple[int, ...]) -> int:
    """Return the fewest columns of a block, which is also the width of a slab's halo."""
    return 2 if math.prod(shape[:-1]) >= _HEAVY else 8


def _block_count(shape: tuple[int, ...]) -> int:
    return max(min(shape[-1] // _narrowest(shape), math.prod(shape) // _LEAST), 1)


def held_share(shape: tuple[int, ...], ranks: int) -> float:
    """Return the fraction of an array that the largest slab holds, including its halos."""
    blocks = _block_count(shape)
    return min(math.ceil(blocks / ranks) / blocks + 2 * _narrowest(shape) / shape[-1], 1.0)


class Slabs:
    """This gives each rank some columns of arrays of `shape`, and a `halo` of copies on each side.

    Slabs are stored columns first, so that each column is contiguous. They consist of blocks of
    columns that depend on the shape alone. Sums go block by block, and so do not depend on the rank
    count. If there are more ranks than blocks, the last ones have slabs of no columns. All calls
    but `part` and `owned` are collective.
    """

    def __init__(self, shape: tuple[int, ...], world: Comm | None = None) -> None:
        self._world = world = world or Comm()
        self._shape, columns, blocks = shape, shape[-1], _block_count(shape)
        count = min(world.size, blocks)
        edges = [share(columns, blocks, block).start for block in range(blocks + 1)]
        firsts = [min(share(blocks, count, rank).start, blocks) for rank in range(world.size + 1)]
        self._block_counts = np.diff(firsts).tolist()
        self._widths = np.diff([edges[first] for first in firsts]).tolist()
        own = edges[firsts[world.rank] : firsts[world.rank + 1] + 1]
        self.halo = _narrowest(shape) if count > 1 else 0
        self._neighbours = [r for r in (world.rank - 1, world.rank + 1) if 0 <= r < count]
        if world.rank >= count:
            own, self._neighbours = [columns, columns], []
        reach = self.halo if self._neighbours else 0
        self.held = slice(max(own[0] - reach, 0), min(own[-1] + reach, columns))
        own = [edge - self.held.start for edge in own]
        self._core, self._blocks = slice(own[0], own[-1]), list(map(slice, own, own[1:]))

    @classmethod
    def alone(cls, x: Array) -> "Slabs":
        """Return the slabs of a single process, of which x is the only one."""
        return cls((*x.shape[1:], len(x)))

    @classmethod
    def of_grid(cls, shape: tuple[int, ...], world: Comm | None = None) -> "Slabs":
        """Return the slabs of stacks of models (count, *shape). One model is a stack of one."""
        return cls((1, *shape), world)

    def part(self, whole: Array | float) -> Array:
        """Return this rank's slab and halos, (columns, ...), of what broadcasts with the shape."""
        slab = np.broadcast_to(whole, np.broadcast_shapes(np.shape(whole), self._shape))
        return np.ascontiguousarray(np.moveaxis(slab[..., self.held], -1, 0))

    def summed(self, whole: Real) -> Real:
        """Return this rank's `part` of the sum of all ranks' `whole` arrays."""
        core = self._world.sum_scattered(np.moveaxis(whole, -1, 0), self._widths)
        part = np.empty((self.held.stop - self.held.start, *core.shape[1:]))
        part[self._core] = core
        self.refresh(part)
        return part

    def owned(self, part: Real) -> tuple[int, Real] | None:
        """Return the first own column's index and the own columns, or None if there are none."""
        return (self.held.start + self._core.start, part[self._core]) if len(part) else None

    def whole(self, part: Real) -> Real:
        joined = self._world.join(part[self._core], self._widths)
        return self._world.shared(np.ascontiguousarray(np.moveaxis(joined, 0, -1)))

    def by_block(self, measure: Callable[[slice], ArrayLike]) -> Real:
        """Return a row for each block of the grid, with the `measure` of its columns in a slab.

        A slab of no columns is measured too, which gives the length of a row.
        """
        rows = np.array([measure(block) for block in self._blocks], float)
        return self._world.join(rows[: self._block_counts[self._world.rank]], self._block_counts)

    def sums(self, *parts: Array) -> Real:
        """Return the sum of each of the `parts` over the whole grid."""
        return self.by_block(lambda block: [part[block].sum() for part in parts]).sum(axis=0)

    def dot(self, a: Real, b: Real) -> float:
        return float(self.sums(a * b)[0])

    def largest(self, *parts: Real) -> Real:
        """Return the largest magnitude in each of the `parts`, or NaN if it holds one."""
        mine = [[np.abs(part[self._core]).max(initial=0) for part in parts]]
        return self._world.join(np.array(mine), [1] * self._world.size).max(axis=0)

    def refresh(self, *parts: Real) -> None:
        """Fill the halos from the neighbours' own columns."""
        if not self.halo or not parts:
            return
        rank, halo, core = self._world.rank, self.halo, self._core
        edges = {rank - 1: slice(halo, 2 * halo), rank + 1: slice(core.stop - halo, core.stop)}
        outgoing = {r: np.array([part[edges[r]] for part in parts]) for r in self._neighbours}
        incoming = self._world.swap(outgoing, {r: edge.shape for r, edge in outgoing.items()})
        for other, copies in incoming.items():
            for part, copy in zip(parts, copies, strict=True):
                part[slice(halo) if other < rank else slice(core.stop, None)] = copy
