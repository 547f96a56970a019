"""The sets of receivers on which a rank's gathers are weighed."""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Index
from parwri.methods.frequency import Acquisition


@dataclass(frozen=True, eq=False)
class Spread:
    """m receivers, and the g of this rank's `gathers` that use them.

    stations: (m,), rows of the rank's own survey.
    traces: (g, m), among the rank's traces, and −1 where a gather has none at a receiver.
    members: how many gathers use it on all ranks. name: the same numbers on any rank.
    """

    gathers: Index
    stations: Index
    traces: Index
    members: int
    name: tuple[int, ...]

    def tile(self, number: int, columns: Index) -> "Spread":
        stations, traces = self.stations[columns], self.traces[:, columns]
        return replace(self, stations=stations, traces=traces, name=(*self.name, number))


def spreads_of(freq: Acquisition) -> list[Spread]:
    """Gathers on a fixed spread share it, gaps and all. Every other has one of its own."""
    local, fixed = freq.local, freq.survey.fixed_spread
    sharing = fixed[freq.own]
    found = []
    if sharing.any():
        traces = np.full((sharing.sum(), len(local.receivers)), -1, np.int32)
        mine = np.flatnonzero(sharing[local.shot])
        row = np.cumsum(sharing) - 1
        traces[row[local.shot[mine]], local.receiver[mine]] = mine
        stations = np.arange(len(local.receivers))
        found.append(Spread(np.flatnonzero(sharing), stations, traces, int(fixed.sum()), (0,)))
    for shot in np.flatnonzero(~sharing & (np.diff(local.starts) > 0)):
        traces = np.arange(local.starts[shot], local.starts[shot + 1], dtype=np.int32)
        name = (1 + freq.own.start + int(shot),)
        found.append(Spread(np.array([shot]), local.receiver[traces], traces[None], 1, name))
    return found
