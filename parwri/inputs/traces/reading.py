"""The samples of a survey's traces: all of them in turn, or a chosen few."""

from collections.abc import Iterator

import numpy as np

from parwri.arrays import Index
from parwri.inputs.traces.geometry import Recording
from parwri.parallel.comm import Comm, share
from parwri.physics.records import Records, TraceSet

_SAMPLES = 2**20  # of traces in memory, that are taken at once
_GAP = 32  # traces, which are quicker to read than to skip


def _in_memory(source: Records, rows: Index, trace: Index) -> TraceSet:
    samples, delay = np.array(source.samples[rows], float), np.full(len(rows), source.delay)
    return TraceSet(trace, samples, delay, source.dt)


def in_files(source: Recording, start: int, numbers: Index) -> Iterator[TraceSet]:
    """The files' traces from `start` on, under these `numbers`. Those of −1 are skipped."""
    options, stop, first = source.options, start + len(numbers), 0
    for file in source.files:
        for rows, traces in file.blocks(max(start - first, 0), min(stop - first, file.count)):
            trace = numbers[first + rows.start - start : first + rows.stop - start]
            samples, delay = traces.amplitudes(), source.shifts[source.record[first:][rows]]
            if options.delay is None:
                delay += file.delays(traces, options.headers.delay)
            else:
                delay += options.delay
            intervals, lengths = file.intervals(traces), file.lengths(rows)
            for dt, length in np.unique(np.c_[intervals, lengths][trace >= 0], axis=0):
                alike = (trace >= 0) & (intervals == dt) & (lengths == length)
                part = samples if alike.all() else samples[alike]
                yield TraceSet(trace[alike], part[:, : int(length)], delay[alike], dt)
        first += file.count


def blocks(source: Recording | Records, world: Comm) -> Iterator[TraceSet]:
    """This rank's share of the traces that are in use."""
    if isinstance(source, Recording):
        own = share(len(source.trace), world.size, world.rank)
        yield from in_files(source, own.start, source.trace[own])
        return
    used = np.flatnonzero(source.trace >= 0)
    mine = used[share(len(used), world.size, world.rank)]
    step = _SAMPLES // max(source.samples.shape[1], 1) + 1
    for some in np.split(mine, np.arange(step, len(mine), step)):
        yield _in_memory(source, some, source.trace[some])


def _merged(sets: list[TraceSet]) -> list[TraceSet]:
    """One for each sampling."""
    alike: dict[tuple[float, int], list[TraceSet]] = {}
    for each in sets:
        alike.setdefault((each.dt, each.samples.shape[1]), []).append(each)
    return [
        TraceSet(
            np.concatenate([each.traces for each in some]),
            np.concatenate([each.samples for each in some]),
            np.concatenate([each.delay for each in some]),
            dt,
        )
        for (dt, _), some in alike.items()
    ]


class TraceIndex:
    """Finds the survey's traces, however the `source` is sorted."""

    def __init__(self, source: Recording | Records) -> None:
        self._source, self._order = source, np.argsort(source.trace, kind="stable")
        self._sorted = source.trace[self._order]

    def read(self, traces: Index) -> list[TraceSet]:
        """The sets number them by their places in `traces`, and hold every repeat of each."""
        first, last = (np.searchsorted(self._sorted, traces, side) for side in ("left", "right"))
        place = np.repeat(np.arange(len(traces)), last - first)
        within = np.arange(len(place)) - np.searchsorted(place, place)
        rows = self._order[first[place] + within]
        if isinstance(self._source, Records):
            return [_in_memory(self._source, rows, place)]
        order, sets = np.argsort(rows), list[TraceSet]()
        for run in np.split(order, 1 + np.flatnonzero(np.diff(rows[order]) > _GAP)):
            start = int(rows[run[0]])
            numbers = np.full(rows[run[-1]] - start + 1, -1)
            numbers[rows[run] - start] = place[run]
            sets += in_files(self._source, start, numbers)
        return _merged(sets)
