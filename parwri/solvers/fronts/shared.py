"""This module works on the fronts of the separators between ranks.

All ranks below a separator hold its factors. Each eliminates the pivots from its share of the
border, and sweeps its share of the right-hand sides, so that none waits for a single other one.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parwri.arrays import Array
from parwri.parallel.comm import Comm, share
from parwri.solvers.fronts.tree import Tree
from parwri.solvers.ordering import halves


@lru_cache(maxsize=256)
def _order(members: range) -> tuple[int, ...]:
    """Return the ranks in the order of their right-hand sides.

    The halves are interleaved, so that a rank keeps half of its columns from one separator to the
    next, and trades the others with one partner.
    """
    if len(members) == 1:
        return (members[0],)
    places = {r: (i + 0.5) / len(h) for h in halves(members) for i, r in enumerate(_order(h))}
    return tuple(sorted(places, key=places.__getitem__))


def _columns(members: range, count: int) -> dict[int, slice]:
    return {rank: share(count, len(members), i) for i, rank in enumerate(_order(members))}


def _overlaps(mine: slice, others: dict[int, slice]) -> dict[int, slice]:
    """Return the columns that each of the `others` has in common with `mine`, as places in it."""
    ends = {r: (max(s.start, mine.start), min(s.stop, mine.stop)) for r, s in others.items()}
    return {r: slice(a - mine.start, b - mine.start) for r, (a, b) in ends.items() if a < b}


class _Trade(NamedTuple):
    """This says which ranks have a rank's columns at a separator, and on the level below it.

    below: for the rank's columns below, who has each piece of them at the separator.
    here: for its `columns` at the separator, who has each piece below, in either half.
    """

    below: dict[int, slice]
    here: dict[int, slice]
    columns: int


@lru_cache(maxsize=256)
def _trade(members: range, rank: int, count: int) -> _Trade:
    first, second = halves(members)
    below, here = _columns(first, count) | _columns(second, count), _columns(members, count)
    mine = here[rank]
    return _Trade(_overlaps(below[rank], here), _overlaps(mine, below), mine.stop - mine.start)


class SharedFronts:
    """These are the separators above one rank's block, from the lowest up. Calls are collective.

    Their pivots, in that order, are the rows of the sweeps. Each level drops those of the last.
    fronts: their numbers in the `tree`.
    nodes: each one's nodes, as places among the rows that are left at its level.
    """

    def __init__(self, tree: Tree, group: Comm) -> None:
        self._tree, self._group = tree, group
        self.fronts = range(tree.subtree + 1, len(tree.parent), 2)
        nodes = [tree.nodes[tree.start[f] : tree.start[f + 1]] for f in self.fronts]
        self._pivots = [int(tree.pivots[f]) for f in self.fronts]
        place, self._size = np.full(len(tree.assembled), -1, np.int32), 0
        for own, count in zip(nodes, self._pivots, strict=True):
            place[own[:count]] = self._size + np.arange(count)
            self._size += count
        self.nodes = [place[own] - place[own[0]] for own in nodes]
        self._rows = np.flatnonzero(place[: len(tree.rows)] >= 0)
        self._places = place[self._rows]

    def share_of_border(self, level: int) -> slice:
        """Return the nodes of this level's border from which this rank eliminates the pivots."""
        members, border = self._tree.joins[level].members, self._tree.border(self.fronts[level])
        return share(len(border), len(members), members.index(self._group.rank))

    def _complete(self, tables: dict[range, list[Array]]) -> None:
        """Fill in the `tables`, whose rows each set of ranks has shared out among its members."""
        pieces = {
            rank: [table[share(len(table), len(ranks), i)] for table in some]
            for ranks, some in tables.items()
            for i, rank in enumerate(ranks)
        }
        mine = np.ascontiguousarray(np.hstack(pieces.pop(self._group.rank)))
        shapes = {r: (len(some[0]), sum(x.shape[1] for x in some)) for r, some in pieces.items()}
        for rank, received in self._group.swap(dict.fromkeys(pieces, mine), shapes).items():
            end = 0
            for piece in pieces[rank]:
                start, end = end, end + piece.shape[1]
                piece[...] = received[:, start:end]

    def complete_schur(self, level: int, ours: Array, theirs: Array) -> None:
        """Fill in the Schur complements of this rank's half below a separator, and of the other."""
        sides = halves(self._tree.joins[level].members)
        self._complete({side: [ours if self._group.rank in side else theirs] for side in sides})

    def complete_factors(self, level: int, couplings: list[Array]) -> None:
        """Fill in the other ranks' rows of a separator's `couplings` with its border."""
        if len(couplings[0]):
            self._complete({self._tree.joins[level].members: couplings})

    def _move(self, y: Array, going: dict[int, slice], coming: dict[int, slice]) -> list[Array]:
        """Send pieces of the columns of `y`, and return those that are `coming`, in their order."""
        rank = self._group.rank
        outgoing = {r: y[:, part] for r, part in going.items() if r != rank}
        shapes = {r: (len(y), part.stop - part.start) for r, part in coming.items() if r != rank}
        received = self._group.swap(outgoing, shapes, y.dtype)
        return [y[:, going[r]] if r == rank else received[r] for r in coming]

    def solve(self, x: Array, sweep: Callable[[int, Array, bool], None]) -> None:
        """Replace the ranks' parts of the separators' right-hand sides in `x` by the solutions.

        `sweep(level, y, forward)` runs one front's half of a solve on the rows of its level.
        """
        rank, count = self._group.rank, x.shape[1]
        trades = [_trade(join.members, rank, count) for join in self._tree.joins]
        left = np.zeros((self._size, count), x.dtype)
        left[self._places] = x[self._rows]
        levels = []
        for level, (below, here, columns) in enumerate(trades):
            y = np.zeros((len(left), columns), x.dtype)
            for part, piece in zip(here.values(), self._move(left, below, here), strict=True):
                y[:, part] += piece
            if columns:
                sweep(level, y, True)
            levels.append((left, y))
            left = y[self._pivots[level] :]
        for level, (below, here, columns) in reversed(list(enumerate(trades))):
            left, y = levels[level]
            if columns:
                sweep(level, y, False)
            for part, piece in zip(below.values(), self._move(y, here, below), strict=True):
                left[:, part] = piece
        x[self._rows] = left[self._places]
