"""Where the sources and receivers are, and which of their pairs have a trace."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parwri.arrays import Index, Mask, Real
from parwri.physics.grid import Grid
from parwri.physics.sensors import Kind as Kind
from parwri.physics.sensors import Sensor

Kinds = tuple[Kind, Kind]
AXES: dict[Kind, int] = {"vertical": 0, "crossline": -2, "inline": -1}
PRESSURE: Kinds = ("pressure", "pressure")


def distinct(points: Real) -> tuple[Real, Index]:
    """The distinct points, ordered by x, y and z, and which of them each point is."""
    order = np.lexsort(points.T)
    ordered = points[order]
    new = np.ones(len(points), bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    which = np.empty(len(points), int)
    which[order] = np.cumsum(new) - 1
    return ordered[new], which


def _search(keys: Index, wanted: Index) -> Index:
    """Where each `wanted` key stands among the sorted `keys`, or −1."""
    if not len(keys):
        return np.full(len(wanted), -1)
    places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[places] == wanted, places, -1)


@dataclass(frozen=True, eq=False)
class Survey:
    """A list of n traces, sorted by source and then by receiver. Each pair is there once at most.

    sources, receivers: (ns, ndim) and (nr, ndim), positions (m) in array order, (z, x) a row.
    shot, receiver: (n,), each trace's row in `sources` and in `receivers`.
    reciprocal: the `sources` are the real survey's receivers, and the other way round.
    weights: (n,), at most 1, where some traces are trusted less.
    numbers: of the sources and receivers in the survey that these were taken from, from 1.
    kinds: of the sources and the receivers. All but "pressure" are forces, geophones and fibres.
    sensors: likewise, where they are more than a point.
    aside: (n,), on a 2D grid: how far (m) a trace's two ends are apart across the line, if any are.
    """

    sources: Real
    receivers: Real
    shot: Index
    receiver: Index
    reciprocal: bool = False
    weights: Real | None = None
    numbers: tuple[Index, Index] | None = None
    kinds: Kinds = PRESSURE
    sensors: tuple[Sensor, Sensor] = (None, None)
    aside: Real | None = None

    @classmethod
    def of_mask(
        cls, sources: Real, receivers: Real, mask: Mask | None = None, kinds: Kinds = PRESSURE
    ) -> "Survey":
        """With a trace wherever the `mask` (ns, nr) is true, or for every pair."""
        if mask is None:
            shot = np.repeat(np.arange(len(sources), dtype=np.int32), len(receivers))
            receiver = np.tile(np.arange(len(receivers), dtype=np.int32), len(sources))
        else:
            shot, receiver = (rows.astype(np.int32) for rows in np.nonzero(mask))
        return cls(sources, receivers, shot, receiver, kinds=kinds)

    @classmethod
    def of_pairs(
        cls, sources: Real, receivers: Real, shot: Index, receiver: Index, kinds: Kinds = PRESSURE
    ) -> tuple["Survey", Index]:
        """From pairs in any order, which may repeat. Also says which trace each has become."""
        keys, trace = np.unique(
            shot.astype(np.int64) * len(receivers) + receiver, return_inverse=True
        )
        shot, receiver = (rows.astype(np.int32) for rows in np.divmod(keys, max(len(receivers), 1)))
        return cls(sources, receivers, shot, receiver, kinds=kinds), trace

    @classmethod
    def of_positions(
        cls, sources: Real, receivers: Real, kinds: Kinds = PRESSURE
    ) -> tuple["Survey", Index]:
        """As `of_pairs`, from each trace's own source and receiver position."""
        sources, shot = distinct(sources)
        receivers, receiver = distinct(receivers)
        return cls.of_pairs(sources, receivers, shot, receiver, kinds)

    @property
    def count(self) -> int:
        return len(self.shot)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sources), len(self.receivers)

    @property
    def complete(self) -> bool:
        """Whether every shot has a trace at every receiver."""
        return self.count == len(self.sources) * len(self.receivers)

    @property
    def labels(self) -> tuple[Index, Index]:
        if self.numbers is None:
            return 1 + np.arange(len(self.sources)), 1 + np.arange(len(self.receivers))
        return self.numbers

    @cached_property
    def starts(self) -> Index:
        """Source s has the traces from starts[s] to starts[s + 1]."""
        return np.searchsorted(self.shot, np.arange(len(self.sources) + 1, dtype=self.shot.dtype))

    def span(self, shots: slice) -> slice:
        """The traces of these consecutive sources."""
        return slice(int(self.starts[shots.start]), int(self.starts[shots.stop]))

    def receivers_of(self, shot: int) -> Index:
        """The rows in `receivers` of one source's traces."""
        return self.receiver[self.starts[shot] : self.starts[shot + 1]]

    def folds(self, chosen: Mask | slice = slice(None)) -> tuple[Index, Index]:
        """How many of the `chosen` traces each source has, and each receiver."""
        return (
            np.bincount(self.shot[chosen], minlength=len(self.sources)),
            np.bincount(self.receiver[chosen], minlength=len(self.receivers)),
        )

    def _lengths(self, scales: Real, clear: bool = False) -> Real:
        """Of the traces, with the axes scaled. If `clear`, between the boxes of their `sensors`."""
        squares, box = np.zeros(self.count), None
        if clear and any(self.sensors):
            source, receiver = (s.box if s else np.zeros((2, len(scales))) for s in self.sensors)
            box = receiver - source[::-1]
        for axis in np.flatnonzero(scales):
            apart = self.receivers[self.receiver, axis] - self.sources[self.shot, axis]
            if box is not None:
                apart += np.clip(-apart, *box[:, axis])
            squares += (scales[axis] * apart) ** 2
        return np.sqrt(squares)

    @property
    def distances(self) -> Real:
        """Straight source-receiver distances (m) on the grid, (n,)."""
        return self._lengths(np.ones(self.sources.shape[1]))

    @property
    def clearances(self) -> Real:
        """As `distances`, between the nearest elements of arrays."""
        return self._lengths(np.ones(self.sources.shape[1]), clear=True)

    @property
    def offsets(self) -> Real:
        """Horizontal source-receiver distances (m) on the grid, (n,)."""
        return self._lengths(1.0 * (np.arange(self.sources.shape[1]) > 0))

    @property
    def broadside(self) -> Mask:
        """The traces that run across a 2D line more than along it."""
        if self.aside is None:
            return np.zeros(self.count, bool)
        return np.abs(self.aside) > self.clearances

    def far(self, grid: Grid, point_sources: bool = False) -> Mask:
        """The traces that the grid can model: not `broadside`, and with two cells between all
        elements of the source and of the receiver. Nearer ones depend on the grid.

        The `point_sources` of a 2D grid are more singular, and need five.
        """
        cells = self._lengths(1 / np.array(grid.spacing), clear=True)
        far = (cells > (4.99 if point_sources else 1.99)) & ~self.broadside
        return far if far.any() else ~far

    def on_line(self) -> "Survey":
        """From 3D positions to the plane (z, x), with what that leaves out as `aside`."""
        aside = self.receivers[self.receiver, 1] - self.sources[self.shot, 1]
        return replace(
            self,
            sources=self.sources[:, ::2],
            receivers=self.receivers[:, ::2],
            aside=aside if aside.any() else None,
        )

    def ends(self) -> tuple[Real, Real]:
        """Each trace's source and receiver. With `aside` they are 3D, and the source has y = 0."""
        sources, receivers = self.sources[self.shot], self.receivers[self.receiver]
        if self.aside is None:
            return sources, receivers
        return np.insert(sources, 1, 0.0, axis=1), np.insert(receivers, 1, self.aside, axis=1)

    def find(self, shot: Index, receiver: Index) -> Index:
        """The traces of these pairs, and −1 for a pair that has none."""
        width = np.int64(len(self.receivers))
        return _search(self.shot * np.array([width]) + self.receiver, shot * width + receiver)

    def _label_keys(self) -> Index:
        """A number for each trace that no reordering, trimming or swap changes."""
        ends = [self.labels[0][self.shot], self.labels[1][self.receiver]]
        if self.reciprocal:
            ends.reverse()
        return ends[0].astype(np.int64) << 32 | ends[1]

    def places_in(self, other: "Survey") -> Index:
        """Where each trace stands in the `other` survey, or −1. Both come from one survey."""
        keys = other._label_keys()
        order = np.argsort(keys, kind="stable")
        places = _search(keys[order], self._label_keys())
        return np.append(order, -1)[places]

    def where(self, kept: Mask | Index | slice) -> "Survey":
        """With these traces alone, and all stations."""
        weights, aside = (None if x is None else x[kept] for x in (self.weights, self.aside))
        return replace(
            self, shot=self.shot[kept], receiver=self.receiver[kept], weights=weights, aside=aside
        )

    def _sorted(self) -> "Survey":
        return self.where(np.lexsort((self.receiver, self.shot)))

    def with_stations(self, shots: Index, stations: Index) -> "Survey":
        """With these sources and receivers alone, in this order."""
        rows = []
        for chosen, count in zip((shots, stations), self.shape, strict=True):
            row = np.full(count, -1, np.int32)
            row[chosen] = np.arange(len(chosen))
            rows.append(row)
        renumbered = replace(
            self,
            sources=self.sources[shots],
            receivers=self.receivers[stations],
            shot=rows[0][self.shot],
            receiver=rows[1][self.receiver],
            numbers=(self.labels[0][shots], self.labels[1][stations]),
        )
        return renumbered.where((renumbered.shot >= 0) & (renumbered.receiver >= 0))._sorted()

    def receivers_alone(self, stations: Index) -> "Survey":
        """These receivers, with no source."""
        nothing = slice(0)
        return replace(
            self.where(nothing),
            sources=self.sources[nothing],
            receivers=self.receivers[stations],
            numbers=(self.labels[0][nothing], self.labels[1][stations]),
        )

    def rows_of_receivers(self, part: "Survey") -> Index:
        """Where the receivers of a `part` of this survey stand among its own."""
        order = np.argsort(self.labels[1])
        return order[np.searchsorted(self.labels[1][order], part.labels[1])]

    def trimmed(self) -> "Survey":
        """Without the sources and receivers that have no trace."""
        return self.with_stations(*map(np.flatnonzero, self.folds()))

    def by_position(self) -> "Survey":
        """With the stations in the order of x, y and z, whatever order they came in."""
        return self.with_stations(np.lexsort(self.sources.T), np.lexsort(self.receivers.T))

    def swapped(self) -> "Survey":
        """The reciprocal survey: receivers shoot and sources record."""
        return Survey(
            self.receivers,
            self.sources,
            self.receiver,
            self.shot,
            not self.reciprocal,
            self.weights,
            self.labels[::-1],
            self.kinds[::-1],
            self.sensors[::-1],
            self.aside,
        )._sorted()

    def with_fewest_sources(self) -> "Survey":
        """This survey or its reciprocal, whichever takes fewer solves to model."""
        return self.swapped() if len(self.receivers) < len(self.sources) else self

    def as_recorded(self) -> "Survey":
        """With any swap undone, and the stations in the order of their numbers."""
        real = self.swapped() if self.reciprocal else self
        return real.with_stations(*map(np.argsort, real.labels))

    @cached_property
    def fixed_spread(self) -> Mask:
        """(ns,): the sources that most of the survey's receivers record."""
        return 2 * np.diff(self.starts) > len(self.receivers)

    @cached_property
    def _parts(self) -> dict[tuple[int, int], "Survey"]:
        return {}

    def part(self, shots: slice) -> "Survey":
        """These consecutive sources with their receivers, or with all if one has a fixed spread.

        The part is made once, so that what has been computed for it can be found again.
        """
        key = shots.start, shots.stop
        if key not in self._parts:
            mine = self.where(self.span(shots))
            stations = np.arange(len(self.receivers))
            if not self.fixed_spread[shots].any():
                stations = np.unique(mine.receiver)
            self._parts[key] = mine.with_stations(np.arange(*key), stations)
        return self._parts[key]
