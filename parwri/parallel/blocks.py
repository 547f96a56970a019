"""Moving a table between two ways of sharing it out among the ranks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parwri.arrays import Array
from parwri.parallel.comm import Comm


class Holding(NamedTuple):
    """A rank's part of a table: some rows, and consecutive columns."""

    rows: Sequence[int]
    columns: slice

    def overlap(self, other: "Holding") -> tuple[list[int], slice]:
        """What the two have in common, as an index into this part."""
        rows = [place for place, row in enumerate(self.rows) if row in other.rows]
        first = max(self.columns.start, other.columns.start)
        last = max(min(self.columns.stop, other.columns.stop), first)
        return rows, slice(first - self.columns.start, last - self.columns.start)


def redistribute(world: Comm, values: Array, held: Holding, wanted: Holding) -> Array:
    """Collective: from the part of a table that is `held` here to the part that is `wanted`.

    What several ranks hold is added up.
    """
    holdings = world.gather((held, wanted))
    parts = world.deal([values[held.overlap(theirs)] for _, theirs in holdings])
    width = wanted.columns.stop - wanted.columns.start
    moved = np.zeros((len(wanted.rows), width), values.dtype)
    for (theirs, _), part in zip(holdings, parts, strict=True):
        moved[wanted.overlap(theirs)] += part
    return moved
