"""This module analyses one rank's fronts: their nodes, and where each entry of a matrix goes."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from parwri.arrays import Array, Index, Mask
from parwri.compiled import kernel
from parwri.solvers.elements import ElementPattern
from parwri.solvers.matrix import neighbours
from parwri.solvers.ordering import SharedSeparator, halves, nested_dissection, partition


@dataclass(frozen=True, eq=False)
class Tree:
    """This holds one rank's fronts in elimination order, each after its children.

    assembled: the grid's numbers of the tree's nodes. The rank holds solutions at the first of
        them, its `rows`, and answers for the first `owned` of those.
    nodes: front f has `nodes[start[f]:start[f + 1]]`, its `pivots[f]` pivots and then its border.
    above: the place of each border node in the `parent`'s front.
    first_child: a front's first child, or −1. Its other child comes just before it.
    owner: the front that eliminates each of the rows.
    entries, places: flat indices into a matrix's values and into front f, from `first[f]` on.
    joins: the separators between ranks above this rank's block, which are the last fronts. Each
        follows a front without pivots, which stands for the other half.
    """

    parent: Index
    first_child: Index
    depth: Index
    pivots: Index
    start: Index
    nodes: Array
    above: Array
    owner: Array
    first: Index
    entries: Array
    places: Array
    assembled: Index
    rows: Index
    owned: int
    joins: list[SharedSeparator]

    @property
    def subtree(self) -> int:
        """Return the number of fronts in the rank's own block."""
        return len(self.parent) - 2 * len(self.joins)

    def border(self, front: int) -> Array:
        return self.nodes[self.start[front] + self.pivots[front] : self.start[front + 1]]

    @cached_property
    def sizes(self) -> Index:
        return np.diff(self.start)

    def with_ancestors(self, fronts: Index | Mask) -> Mask:
        marked = np.zeros(len(self.parent), bool)
        marked[fronts] = True
        _mark_ancestors(self.parent, marked)
        return marked

    def homes(self, kept: Mask) -> tuple[Index, int]:
        """Return each front's offset in a work array, and that array's length."""
        # A front lives until its parent is assembled, so two stacks suffice, for even and odd
        # depths. The `kept` fronts get room of their own.
        areas = self.sizes**2
        home = _stack(self.parent, self.depth, areas * ~kept)
        odd = self.depth % 2 == 1
        home[odd] += np.max((home + areas * ~kept)[~odd])
        end = int(np.max(home + areas * ~kept))
        home[kept] = end + np.cumsum(areas[kept]) - areas[kept]
        return home, end + int(areas[kept].sum())


@kernel("void(i8[::1], b1[::1])")
def _mark_ancestors(parent: Index, marked: Mask) -> None:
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


@kernel("void(i8[:, :, :, ::1], i8[::1], i4[::1])")
def _list_nodes(boxes: Index, shape: Index, nodes: Array) -> None:
    """List each front's pivots and then its border, from the `boxes` that `_tree` takes."""
    end = 0
    for box in boxes:
        for part in (0, 2):
            for z in range(box[part, 0, 0], box[part, 1, 0]):
                for y in range(box[part, 0, 1], box[part, 1, 1]):
                    across = box[1, 0, 0] <= z < box[1, 1, 0] and box[1, 0, 1] <= y < box[1, 1, 1]
                    x, row = box[part, 0, 2], (z * shape[1] + y) * shape[2]
                    while x < box[part, 1, 2]:
                        if part and across and x == box[1, 0, 2]:
                            x = box[1, 1, 2]  # skips the block
                        else:
                            nodes[end] = row + x
                            end, x = end + 1, x + 1


@kernel(
    "void(i8[::1], i8[:, ::1], i8[::1], i8[::1], i8[::1], i4[::1], i4[::1], i4[::1], i8[::1],"
    " i4[::1], i8[::1])"
)
def _place(
    shape: Index,
    steps: Index,
    first_child: Index,
    pivots: Index,
    start: Index,
    nodes: Array,
    number: Array,
    above: Array,
    first: Index,
    entries: Array,
    places: Index,
) -> None:
    """Fill `above`, `first`, `entries` and `places`. `number` maps nodes to tree rows."""
    place, count, total = np.full(len(number), -1, np.int32), len(steps), 0
    for f in range(len(first_child)):
        own, size = nodes[start[f] : start[f + 1]], start[f + 1] - start[f]
        for i in range(size):
            place[own[i]] = i
        if first_child[f] >= 0:
            for child in (first_child[f], f - 1):
                for i in range(start[child], start[child + 1]):
                    above[i] = place[nodes[i]]
        for i in range(pivots[f]):
            row, x = divmod(own[i], shape[2])
            z, y = divmod(row, shape[1])
            for s in range(count):
                c, b, a = x + steps[s, 2], y + steps[s, 1], z + steps[s, 0]
                if 0 <= a < shape[0] and 0 <= b < shape[1] and 0 <= c < shape[2]:
                    other = (a * shape[1] + b) * shape[2] + c
                    j = place[other]
                    if j >= 0:  # the pivot's row
                        entries[total] = number[own[i]] * count + s
                        places[total] = i * size + j
                        total += 1
                    if j >= pivots[f]:  # and its column, from the border's rows
                        entries[total] = number[other] * count + count - 1 - s
                        places[total] = j * size + i
                        total += 1
        first[f + 1] = total
        for i in range(size):
            place[own[i]] = -1


def _boxes(
    shape: tuple[int, ...], width: int, ranks: int, rank: int
) -> tuple[Index, Index, list[SharedSeparator]]:
    """Return each front's block and its pivots as `Dissection.boxes`, the depths and the joins."""
    blocks, joins = partition(shape, width, ranks) or ([], [])
    joins = [join for join in joins if rank in join.members]
    boxes, depth = nested_dissection(blocks[rank].shape, width)
    # A join adds a front without pivots for the other half, and then its separator.
    theirs = [join.sides[rank in halves(join.members)[0]].box for join in joins]
    tops = [
        [(t, 0 * t), (j.block.box, j.separator.box)] for t, j in zip(theirs, joins, strict=True)
    ]
    boxes = np.concatenate([boxes + np.array(blocks[rank].corner), *tops])
    depth = np.concatenate([depth + len(joins), *([k, k - 1] for k in range(len(joins), 0, -1))])
    return boxes, depth, joins


def _tree(
    shape: tuple[int, ...],
    extents: Index,
    depth: Index,
    joins: list[SharedSeparator],
    rank: int,
    steps: Index,
) -> Tree:
    """Return a tree, with the entries of a stencil that has these `steps`.

    The `extents` (fronts, 3, 2, ndim) are the boxes of each front's pivots, of its block, and of
    that with its border.
    """
    boxes = np.tile([[0], [1]], (len(depth), 3, 1, 3))
    boxes[..., 3 - len(shape) :] = extents
    parent, cube, fronts = _parents(depth), np.array((1, *shape)[-3:]), np.arange(len(depth))
    first_child = np.full(len(fronts), -1)
    first_child[parent[-2::-1]] = fronts[-2::-1]  # the last to be written stays

    pivots, inside, reach = np.prod(boxes[:, :, 1] - boxes[:, :, 0], axis=2).T.copy()
    start = np.concatenate([[0], np.cumsum(pivots + reach - inside)])
    nodes, above = np.empty((2, start[-1]), np.int32)
    _list_nodes(boxes, cube, nodes)
    borders_before = start[:-1] + pivots - np.cumsum(pivots)
    own = nodes[np.repeat(borders_before, pivots) + np.arange(pivots.sum())]  # all pivots

    assembled = np.arange(math.prod(shape))
    number, owned, held = np.empty(len(assembled), np.int32), len(own), len(own)
    if joins:  # its own nodes, their border, and then the rest of the separators above it
        last = fronts[-1] - 2 * sum(join.members[0] != rank for join in joins)
        owned = int(pivots[: last + 1].sum())
        border = nodes[start[last] + pivots[last] : start[last + 1]]
        parts = np.sort(own[:owned]), border, np.setdiff1d(own[owned:], border)
        assembled, held = np.concatenate(parts, dtype=int), owned + len(border)
    number[assembled] = np.arange(len(assembled))
    owner = np.empty(len(assembled), np.int32)
    owner[number[own]] = np.repeat(fronts, pivots)

    steps = np.pad(steps, ((0, 0), (3 - len(shape), 0)))
    first, entries = np.zeros(len(start), int), np.empty(len(owner) * len(steps), np.int32)
    places = np.empty(len(entries), np.int64)  # The front of 200³ unknowns has over 2³¹ entries.
    _place(cube, steps, first_child, pivots, start, nodes, number, above, first, entries, places)
    entries, places = entries[: first[-1]], places[: first[-1]]
    structure = parent, first_child, depth, pivots, start, number[nodes], above, owner[:held]
    return Tree(*structure, first, entries, places, assembled, assembled[:held], owned, joins)


@lru_cache(maxsize=3)
def analyse(shape: tuple[int, ...], width: int, ranks: int = 1, rank: int = 0) -> Tree:
    """Return one rank's tree in a `partition`, for a stencil that reaches `width` nodes."""
    boxes, depth, joins = _boxes(shape, width, ranks, rank)
    reach = np.clip(boxes[:, 0] + [[-width], [width]], 0, shape)
    extents = np.stack([boxes[:, 1], boxes[:, 0], reach], axis=1)
    return _tree(shape, extents, depth, joins, rank, neighbours(len(shape), width))


def _element_extents(pattern: ElementPattern, boxes: Index) -> Index:
    """Turn `boxes` of elements into the extents of their unknowns, as `_tree` takes them."""
    columns = pattern.order * np.arange(pattern.columns + 1)
    extents = []
    for axis, (first, end) in enumerate(
        [np.transpose(pattern.edges), np.array([columns, columns + 1])]
    ):
        # The unknowns on the mesh's boundary separate nothing, and belong to their elements.
        after, before = np.append(0, end[1:]), np.append(first[:-1], end[-1])
        low, high = boxes[:, :, 0, axis], boxes[:, :, 1, axis]
        # A separator has no elements, so its ends come out the other way round.
        block, pivots = np.sort([after[low].T, before[high].T], axis=0).swapaxes(0, 1)
        extents.append([pivots, block, [first[low[:, 0]], end[high[:, 0]]]])
    return np.transpose(extents, (3, 1, 2, 0))


@lru_cache(maxsize=3)
def analyse_elements(pattern: ElementPattern, ranks: int = 1, rank: int = 0) -> Tree:
    """Return one rank's tree for finite elements. Each is a leaf, which takes its blocks whole."""
    boxes, depth, joins = _boxes(pattern.elements, 0, ranks, rank)
    extents = _element_extents(pattern, boxes)
    tree = _tree(pattern.shape, extents, depth, joins, rank, np.zeros((0, 2), int))
    strips: dict[int, list[int]] = {}
    for number, strip in enumerate(pattern.strips):
        strips.setdefault(strip.row, []).append(number)
    entries, places, counts = [], [], np.zeros(len(tree.start), int)
    for f in np.flatnonzero(tree.first_child[: tree.subtree] < 0):
        (row, column), top = boxes[f, 0, 0], extents[f, 2, 0, 0]
        unknowns = tree.assembled[tree.nodes[tree.start[f] : tree.start[f + 1]]]
        place = np.argsort(unknowns).reshape(-1, pattern.order + 1)
        for number in strips[row]:
            strip = pattern.strips[number]
            own = place[strip.first - top :][: strip.height].ravel()
            first = pattern.starts[number] + column * len(own) ** 2
            entries.append(np.arange(first, first + len(own) ** 2, dtype=np.int32))
            places.append(np.add.outer(own * place.size, own).ravel())
            counts[f + 1] += len(own) ** 2
    return replace(
        tree, first=counts.cumsum(), entries=np.concatenate(entries), places=np.concatenate(places)
    )


def elimination_order(shape: tuple[int, ...], pattern: int | ElementPattern) -> Index:
    """Return the unknowns in their order, for finite elements or for a stencil of some width."""
    tree = analyse(shape, pattern) if isinstance(pattern, int) else analyse_elements(pattern)
    return np.argsort(tree.owner, kind="stable")
