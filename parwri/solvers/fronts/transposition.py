"""Between a rank's own wavefields on the whole grid, and all wavefields on its own block."""

import numpy as np

from parwri.arrays import Array, Complex, Index, Real
from parwri.parallel.comm import Comm
from parwri.solvers.fronts.tree import Tree
from parwri.solvers.protocol import Fields, Loads


class Transposition:
    """`counts` are the ranks' numbers of right-hand sides. All calls are collective."""

    def __init__(self, tree: Tree, group: Comm) -> None:
        self.tree, self.group = tree, group
        parts = group.gather(tree.rows[: tree.owned].astype(np.int32))
        self._order, self._ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])
        self._position = np.empty_like(self._order)
        self._position[self._order] = np.arange(len(self._order))
        self.number = np.full_like(self._order, -1)
        self.number[tree.rows] = np.arange(len(tree.rows))
        self._first = self._ends[group.rank] - tree.owned

    def own(self, nodes: Index) -> Index:
        """The tree's numbers for those of the grid's `nodes` that this rank eliminates."""
        found = self._position[nodes] - self._first
        return found[(found >= 0) & (found < self.tree.owned)]

    def loads(self, given: Loads) -> list[Loads]:
        """Each rank's loads on this rank's block."""
        position = self._position[given.nodes]
        order = np.argsort(position)
        cuts = np.searchsorted(position[order], self._ends[:-1])
        places, values = np.split(position[order], cuts), np.split(given.values[order], cuts)
        starts = [0, *self._ends[:-1]]
        parts = [(at - start, x) for at, x, start in zip(places, values, starts, strict=True)]
        return [Loads(*part) for part in self.group.deal(parts)]

    def spread(self, fields: Complex, counts: list[int], x: Array) -> None:
        """Fill the block's rows of `x`."""
        owned, parts = self.tree.owned, np.split(fields[self._order], self._ends[:-1])
        flat = self.group.exchange(parts, [owned * count for count in counts])
        for count, end in zip(counts, np.cumsum(counts), strict=True):
            part = flat[owned * (end - count) : owned * end]
            x[:owned, end - count : end] = part.reshape(owned, count)

    def collect(self, x: Array, counts: list[int], wanted: Index | None) -> Complex:
        """This rank's wavefields, at the `wanted` nodes or at all."""
        nodes, ends, x = self._order, self._ends, x[: self.tree.owned]
        if wanted is not None and 2 * len(wanted) < len(nodes):
            position = np.sort(self._position[wanted])
            nodes, ends = nodes[position], np.searchsorted(position, ends)
            x = x[self.own(nodes)]
        count = counts[self.group.rank]
        parts = np.split(x, np.cumsum(counts)[:-1], axis=1)
        flat = self.group.exchange(parts, (np.diff(ends, prepend=0) * count).tolist())
        if nodes is self._order:
            return flat.reshape(len(nodes), count).take(self._position, axis=0)
        fields = np.empty((len(self._order), count), x.dtype)
        fields[nodes] = flat.reshape(len(nodes), count)
        return fields


class BlockFields(Fields):
    """All of a group's solutions on this rank's block, and on the nodes around it."""

    def __init__(self, values: Complex, ranks: Transposition, counts: list[int]) -> None:
        self.values, self.counts, self._ranks = values, counts, ranks
        self.rows, self.owned, self.number = ranks.tree.rows, ranks.tree.owned, ranks.number

    def at(self, nodes: Index | None) -> Complex:
        return self._ranks.collect(self.values, self.counts, nodes)

    def power(self, weights: Array | None = None) -> Real:
        if weights is not None:
            weights = self._ranks.group.join(weights, self.counts)
        return super().power(weights)
