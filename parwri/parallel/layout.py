"""The ranks share a batch by frequencies, windows, sources and solver groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parwri.arrays import Array, Index
from parwri.parallel.comm import Comm, equal_sizes, share


@dataclass(frozen=True)
class Layout:
    """This divides the `ranks` into `teams`, which take the frequencies in turn.

    A team's ranks split the sources, and factorize together in groups of up to `group`. Where
    the sources lie in several `windows`, the team first splits into `parts` that share those out.
    """

    ranks: int
    teams: int
    group: int
    windows: int = 1

    def parts(self, team: int) -> int:
        """Return the count of parts in a team of this size. Each has one window or one group."""
        return min(self.windows, -(-team // self.group))

    def __str__(self) -> str:
        sizes = sorted(set(equal_sizes(self.ranks, self.teams)))
        each = " or ".join(map(str, sizes))
        text = f"{self.teams} frequency teams × {each} source ranks, solver groups of {self.group}"
        return text if self.windows == 1 else f"{text}, {self.windows} windows"


@dataclass(frozen=True)
class Place:
    """This holds one rank's communicators, and its share of a batch's frequencies and windows.

    The ranks of a `part` have the same `windows`, out of the `layout`'s.
    """

    layout: Layout
    team: Comm
    part: Comm
    group: Comm
    frequencies: range
    windows: range

    def _of_part(self, count: int) -> range:
        """Return those of `count` sources that lie in this rank's windows."""
        first, last = (share(count, self.layout.windows, self.windows[end]) for end in (0, -1))
        return range(first.start, last.stop)

    def sources(self, count: int) -> slice:
        """Return this rank's share of the team's `count` sources."""
        together = self._of_part(count)
        own = together[self.own(len(together))]
        return slice(own.start, own.stop)

    def most_sources(self, count: int) -> int:
        """Return the most of `count` sources that any rank of the part has in one window."""
        in_window = -(-count // self.layout.windows)
        return min(in_window, -(-len(self._of_part(count)) // self.part.size))

    def own(self, count: int) -> slice:
        """Return this rank's share of `count` right-hand sides in one window."""
        return share(count, self.part.size, self.part.rank)


def in_blocks(own: slice, most: int, block: int) -> list[slice]:
    """Cut a rank's `own` right-hand sides into blocks, where no rank has more than the `most`."""
    # All ranks get equally many blocks, even empty ones, because a group's solve is collective.
    count, numbers = -(-most // block), range(own.start, own.stop)
    pieces = (numbers[share(len(numbers), count, piece)] for piece in range(count))
    return [slice(piece.start, piece.stop) for piece in pieces]


def _which(ranks: Comm, parts: int) -> int:
    """Return the one of so many equal `parts` of the `ranks` that this rank belongs to."""
    return ranks.rank * parts // ranks.size


class CommunicatorCache:
    """This makes each of the layouts' communicators once. All calls are collective."""

    def __init__(self, world: Comm) -> None:
        self._world = world
        self._made: dict[tuple[int, ...], Comm] = {}

    def _split(self, ranks: Comm, colour: int, *key: int) -> Comm:
        if key not in self._made:
            self._made[key] = ranks.split(colour)
        return self._made[key]

    def node(self) -> Comm:
        """Return the ranks that share this one's memory."""
        if () not in self._made:
            self._made[()] = self._world.node()
        return self._made[()]

    def take(self, layout: Layout, frequencies: int) -> Place:
        index = _which(self._world, layout.teams)
        team = self._split(self._world, index, layout.teams)
        parts = layout.parts(team.size)
        number = _which(team, parts)
        part = self._split(team, number, layout.teams, parts)
        group = self._split(part, part.rank // layout.group, layout.teams, parts, layout.group)
        windows = range(layout.windows)[share(layout.windows, parts, number)]
        return Place(layout, team, part, group, range(index, frequencies, layout.teams), windows)

    def free(self) -> None:
        for ranks in reversed(self._made.values()):
            ranks.free()
        self._made.clear()


class TablePart(NamedTuple):
    """This names a rank's part of a table: some rows in rising order, and consecutive columns."""

    rows: Sequence[int]
    columns: slice

    def encoded(self, count: int) -> Index:
        """Return the ends of the columns, and a flag for each of the table's `count` rows."""
        code = np.zeros(2 + count, int)
        code[:2] = self.columns.start, self.columns.stop
        code[2:][list(self.rows)] = 1
        return code

    def overlaps(self, others: Index) -> dict[int, tuple[Index, slice]]:
        """Return what this part shares with each of the `encoded` others, as an index into it."""
        first, last = (
            np.clip(others[:, :2], self.columns.start, self.columns.stop) - self.columns.start
        ).T
        shared = others[:, 2:][:, list(self.rows)]
        ranks = np.flatnonzero((first < last) & shared.any(axis=1)).tolist()
        return {
            rank: (np.flatnonzero(shared[rank]), slice(first[rank], last[rank])) for rank in ranks
        }


def redistribute(
    world: Comm, values: Array, held: TablePart, wanted: TablePart, rows: int
) -> Array:
    """Return the `wanted` part of a table of so many `rows`, summed from the parts that are `held`.

    This is collective, but values pass only between the ranks whose parts overlap.
    """
    mine = np.array([[held.encoded(rows), wanted.encoded(rows)]])
    everyone = world.join(mine, [1] * world.size)
    sent, received = held.overlaps(everyone[:, 1]), wanted.overlaps(everyone[:, 0])
    outgoing, sizes = [values[:0]] * world.size, [0] * world.size
    for rank, index in sent.items():
        outgoing[rank] = values[index]
    for rank, (own_rows, columns) in received.items():
        sizes[rank] = len(own_rows) * (columns.stop - columns.start)
    flat, begin = world.exchange(outgoing, sizes), 0
    moved = np.zeros((len(wanted.rows), wanted.columns.stop - wanted.columns.start), values.dtype)
    for rank, index in received.items():
        moved[index] += flat[begin : begin + sizes[rank]].reshape(len(index[0]), -1)
        begin += sizes[rank]
    return moved
