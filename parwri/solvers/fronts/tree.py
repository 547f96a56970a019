"""The fronts of a matrix on a grid: their nodes, and where each entry of the matrix goes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parwri.arrays import Array, Index, Mask, Sparse
from parwri.compiled import kernel
from parwri.solvers.ordering import front_nodes, nested_dissection


@dataclass(frozen=True, eq=False)
class Tree:
    """Fronts in elimination order, each after its children.

    Front f has the nodes `nodes[start[f]:start[f + 1]]`: its own `pivots[f]`, then its border.
    above: for each of those on a border, its place in the `parent`'s front.
    owner: the front that eliminates each node.
    entries, places: the matrix's entries, front by front from `first[f]`, and their flat places.
    """

    parent: Index
    depth: Index
    pivots: Index
    start: Index
    nodes: Array
    above: Array
    owner: Index
    first: Index
    entries: Array
    places: Array

    @cached_property
    def sizes(self) -> Index:
        return np.diff(self.start)

    def with_ancestors(self, fronts: Index | Mask) -> Mask:
        marked = np.zeros(len(self.parent), bool)
        marked[fronts] = True
        _spread(self.parent, marked)
        return marked

    def homes(self, kept: Mask) -> tuple[Index, int]:
        """Where each front is assembled in a work array, and that array's length.

        A front lives until its parent is assembled, so two stacks serve, for even and for odd
        depths. The `kept` fronts get room of their own.
        """
        areas = self.sizes**2
        home = _stack(self.parent, self.depth, areas * ~kept)
        odd = self.depth % 2 == 1
        home[odd] += np.max((home + areas * ~kept)[~odd])
        end = int(np.max(home + areas * ~kept))
        home[kept] = end + np.cumsum(areas[kept]) - areas[kept]
        return home, end + int(areas[kept].sum())


@kernel("void(i8[::1], b1[::1])")
def _spread(parent: Index, marked: Mask) -> None:
    for f in range(len(parent) - 1):
        marked[parent[f]] |= marked[f]


@kernel("i8[::1](i8[::1], i8[::1], i8[::1])")
def _stack(parent: Index, depth: Index, areas: Index) -> Index:
    home, below, top = np.empty_like(areas), np.zeros_like(areas), np.zeros(2, np.int64)
    for f in range(len(parent)):
        side = depth[f] % 2
        home[f] = top[side]
        top[side] += areas[f]
        top[1 - side] -= below[f]
        below[parent[f]] += areas[f]
    return home


@kernel("i8[::1](i8[::1])")
def _parents(depth: Index) -> Index:
    parent, latest = np.empty_like(depth), np.full(depth.max() + 1, len(depth) - 1)
    for f in range(len(depth) - 1, -1, -1):
        parent[f], latest[depth[f]] = latest[max(depth[f] - 1, 0)], f
    return parent


@kernel("void(i4[::1],i4[::1],i8[::1],i8[::1],i8[::1],i8[::1],i8[::1],i4[:,::1],i4[:,::1])")
def _gather(
    indptr: Array,
    indices: Array,
    order: Index,
    owner: Index,
    depth: Index,
    start: Index,
    first: Index,
    fronts: Array,
    matrix: Array,
) -> None:
    """Fills `start`, `first`, `fronts` (nodes, above) and `matrix` (entries, places)."""
    nodes, above, done = fronts[0], fronts[1], 0
    seen, local = np.full(len(order), -1), np.empty(len(order), np.int64)
    latest = np.empty((depth.max() + 2, 2), np.int64)  # the last two fronts at each depth
    for f in range(len(depth)):
        end = start[f]
        while done < len(order) and owner[order[done]] == f:
            nodes[end], end, done = order[done], end + 1, done + 1
        border = end
        children = latest[depth[f] + 1, : 2 if f and depth[f - 1] > depth[f] else 0]
        for child in children:
            for node in nodes[start[child] : start[child + 1]]:
                if owner[node] > f and seen[node] != f:
                    nodes[end], seen[node], end = node, f, end + 1
        for row in nodes[start[f] : border]:
            for node in indices[indptr[row] : indptr[row + 1]]:
                if owner[node] > f and seen[node] != f:
                    nodes[end], seen[node], end = node, f, end + 1
        start[f + 1], size, count = end, end - start[f], first[f]
        for i in range(size):
            local[nodes[start[f] + i]] = i
        for child in children:
            for i in range(start[child], start[child + 1]):
                above[i] = local[nodes[i]]
        for i in range(size):
            row = nodes[start[f] + i]
            for entry in range(indptr[row], indptr[row + 1]):
                if min(owner[row], owner[indices[entry]]) == f:
                    matrix[0, count], matrix[1, count] = entry, i * size + local[indices[entry]]
                    count += 1
        first[f + 1] = count
        latest[depth[f], 0], latest[depth[f], 1] = latest[depth[f], 1], f


def analyse(shape: tuple[int, ...], matrix: Sparse) -> Tree | None:
    """None if the `matrix` joins nodes that are not neighbours."""
    for index in np.indices(shape, np.int32).reshape(len(shape), -1):
        if np.abs(np.repeat(index, np.diff(matrix.indptr)) - index[matrix.indices]).max() > 1:
            return None
    order, pivots, depth = nested_dissection(shape, 1)
    owner = np.empty_like(order)
    owner[order] = np.repeat(np.arange(len(pivots)), pivots)
    start, first = np.zeros((2, len(pivots) + 1), int)
    fronts = np.empty((2, front_nodes(shape)), np.int32)
    placed = np.empty((2, matrix.nnz), np.int32)
    pattern = (np.asarray(x, np.int32) for x in (matrix.indptr, matrix.indices))
    _gather(*pattern, order, owner, depth, start, first, fronts, placed)
    nodes, above = fronts[:, : start[-1]].copy()
    return Tree(_parents(depth), depth, pivots, start, nodes, above, owner, first, *placed)
