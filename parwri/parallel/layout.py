"""This module shares a batch among the ranks, as frequencies × sources × solver groups."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parwri.arrays import Array
from parwri.parallel.comm import Comm, share


@dataclass(frozen=True)
class Layout:
    """This divides the `ranks` into `teams`, which take the frequencies in turn.

    A team's ranks split the sources, and factorize together in groups of up to `group`.
    """

    ranks: int
    teams: int
    group: int

    def members(self, team: int) -> range:
        return range(self.ranks)[share(self.ranks, self.teams, team)]

    def __str__(self) -> str:
        sizes = sorted({len(self.members(team)) for team in range(self.teams)})
        each = " or ".join(map(str, sizes))
        return f"{self.teams} frequency teams × {each} source ranks, solver groups of {self.group}"


@dataclass(frozen=True)
class Place:
    """This holds one rank's communicators, and its share of a batch's frequencies."""

    world: Comm
    team: Comm
    group: Comm
    frequencies: range

    def own(self, count: int) -> slice:
        """Return this rank's share of the team's `count` sources or receivers."""
        return share(count, self.team.size, self.team.rank)

    def blocks(self, count: int, block: int) -> list[slice]:
        """Return this rank's share in pieces of at most `block`, counted from the share's start."""
        # All ranks get equally many pieces, even empty ones, because a group's solve is collective.
        own = self.own(count)
        pieces = -(-count // (self.team.size * block))
        return [share(own.stop - own.start, pieces, piece) for piece in range(pieces)]


class CommunicatorCache:
    """This makes the communicators of each layout once. All calls are collective."""

    def __init__(self, world: Comm) -> None:
        self._world = world
        self._made: dict[Layout, tuple[Comm, Comm]] = {}

    def take(self, layout: Layout, frequencies: int) -> Place:
        world = self._world
        index = next(team for team in range(layout.teams) if world.rank in layout.members(team))
        if layout not in self._made:
            team = world.split(index)
            self._made[layout] = team, team.split(team.rank // layout.group)
        return Place(world, *self._made[layout], range(index, frequencies, layout.teams))

    def free(self) -> None:
        for team, group in self._made.values():
            group.free()
            team.free()
        self._made.clear()


class TablePart(NamedTuple):
    """This names a rank's part of a table: some rows, and consecutive columns."""

    rows: Sequence[int]
    columns: slice

    def overlap(self, other: "TablePart") -> tuple[list[int], slice]:
        """Return what the two parts have in common, as an index into this one."""
        rows = [place for place, row in enumerate(self.rows) if row in other.rows]
        first = max(self.columns.start, other.columns.start)
        last = max(min(self.columns.stop, other.columns.stop), first)
        return rows, slice(first - self.columns.start, last - self.columns.start)


def redistribute(world: Comm, values: Array, held: TablePart, wanted: TablePart) -> Array:
    """Return a table's `wanted` part, summed from the parts that the ranks hold. Collective."""
    holdings = world.gather((held, wanted))
    parts = world.alltoall([values[held.overlap(theirs)] for _, theirs in holdings])
    width = wanted.columns.stop - wanted.columns.start
    moved = np.zeros((len(wanted.rows), width), values.dtype)
    for (theirs, _), part in zip(holdings, parts, strict=True):
        moved[wanted.overlap(theirs)] += part
    return moved
