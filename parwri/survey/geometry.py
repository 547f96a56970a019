"""Where the sources and receivers are, and which of their pairs have a trace.

The numbers that the field crew has given the stations.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parwri.arrays import Array, Index, Mask, Real
from parwri.earth.grid import Grid
from parwri.survey.pairs import PairList, Pairs, compacted, pairs_of, rows_among, slabs_of
from parwri.survey.sensors import Kind as Kind
from parwri.survey.sensors import Sensor


@dataclass(frozen=True, eq=False)
class FieldNumbers:
    """For the real sources and the real receivers, each with a row in the order of parwri's own.

    A row has a record or a channel, a line, and a station. Zero stands for none, or for several.
    """

    sources: Real
    receivers: Real

    def words(self, kind: str, number: int) -> list[str]:
        """Those that tell more than parwri's own `number` of a "shot" or a "receiver"."""
        first, line, station = (self.sources if kind == "shot" else self.receivers)[number - 1]
        found = {"record" if kind == "shot" else "channel": first, "station": station}
        found = {name: x for name, x in found.items() if x not in (0, number)}
        if line > 0 and station:
            found = {"line": line} | found
        return [f"{name} {x:.10g}" for name, x in found.items()]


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


@dataclass(frozen=True, eq=False)
class Survey:
    """n traces, sorted by source and then by receiver. Each pair is there once at most.

    sources, receivers: (ns, ndim) and (nr, ndim), positions (m) in array order, (z, x) a row.
    pairs: the traces. Work on all of a large survey's goes through its `slabs`.
    reciprocal: the `sources` are the real survey's receivers, and the other way round.
    weights: (n,), at most 1, where some traces are trusted less.
    numbers: of the sources and receivers in the survey that these were taken from, from 1.
    kinds: of the sources and the receivers. All but "pressure" are forces, geophones and fibres.
    sensors: likewise, where they are more than a point.
    aside: (n,), on a 2D grid: how far (m) a trace's two ends are apart across the line, if any are.
    field: the crew's numbers for the stations, by their `numbers`.
    """

    sources: Real
    receivers: Real
    pairs: Pairs
    reciprocal: bool = False
    weights: Real | None = None
    numbers: tuple[Index, Index] | None = None
    kinds: Kinds = PRESSURE
    sensors: tuple[Sensor, Sensor] = (None, None)
    aside: Real | None = None
    field: FieldNumbers | None = None

    @classmethod
    def of_mask(
        cls, sources: Real, receivers: Real, mask: Mask | None = None, kinds: Kinds = PRESSURE
    ) -> "Survey":
        """With a trace wherever the `mask` (ns, nr) is true, or for every pair."""
        shape = len(sources), len(receivers)
        table = np.broadcast_to(True, shape) if mask is None else mask
        pairs = pairs_of(shape, (table[shots] for shots in slabs_of(shape)))
        return cls(sources, receivers, pairs, kinds=kinds)

    @classmethod
    def of_pairs(
        cls, sources: Real, receivers: Real, shot: Index, receiver: Index, kinds: Kinds = PRESSURE
    ) -> tuple["Survey", Index]:
        """From pairs in any order, which may repeat. Also says which trace each has become."""
        keys, trace = np.unique(
            shot.astype(np.int64) * len(receivers) + receiver, return_inverse=True
        )
        shot, receiver = (rows.astype(np.int32) for rows in np.divmod(keys, max(len(receivers), 1)))
        pairs = compacted(PairList((len(sources), len(receivers)), shot, receiver))
        return cls(sources, receivers, pairs, kinds=kinds), trace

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
        return self.pairs.count

    @property
    def shot(self) -> Index:
        """(n,): each trace's row in `sources`."""
        return self.pairs.whole().shot

    @property
    def receiver(self) -> Index:
        """(n,): each trace's row in `receivers`."""
        return self.pairs.whole().receiver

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

    @property
    def starts(self) -> Index:
        """Source s has the traces from starts[s] to starts[s + 1]."""
        return self.pairs.starts

    def span(self, shots: slice) -> slice:
        """The traces of these consecutive sources."""
        return slice(int(self.starts[shots.start]), int(self.starts[shots.stop]))

    def _having(self, pairs: Pairs, kept: Mask | Index | slice) -> "Survey":
        weights, aside = (None if x is None else x[kept] for x in (self.weights, self.aside))
        return replace(self, pairs=pairs, weights=weights, aside=aside)

    def of_shots(self, shots: slice) -> "Survey":
        """With the traces of these consecutive sources alone, and all stations."""
        pairs = self.pairs.of(shots)
        return self if pairs is self.pairs else self._having(pairs, self.span(shots))

    def slabs(self) -> Iterator[tuple[slice, "Survey"]]:
        """A few sources at a time: where their traces stand, and `of_shots`."""
        for shots in self.pairs.slabs():
            yield self.span(shots), self.of_shots(shots)

    def each(self, values: Callable[["Survey"], Array]) -> Array:
        """(n,): the `values` of each slab's traces."""
        return np.concatenate([values(some) for _, some in self.slabs()])

    def receivers_of(self, shot: int) -> Index:
        """The rows in `receivers` of one source's traces."""
        return self.pairs.of(slice(shot, shot + 1)).receiver

    def folds(self, chosen: Mask | None = None) -> tuple[Index, Index]:
        """How many of the `chosen` traces, or of all, each source has, and each receiver."""
        pairs = self.pairs if chosen is None else self.pairs.where(chosen)
        return np.diff(pairs.starts), pairs.receiver_folds

    def _lengths(self, scales: Real, clear: bool = False) -> Real:
        """Of the traces, with the axes scaled. If `clear`, between the boxes of their `sensors`."""
        squares, box, listed = np.zeros(self.count), None, self.pairs.whole()
        if clear and any(self.sensors):
            source, receiver = (s.box if s else np.zeros((2, len(scales))) for s in self.sensors)
            box = receiver - source[::-1]
        for axis in np.flatnonzero(scales):
            apart = self.receivers[listed.receiver, axis] - self.sources[listed.shot, axis]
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

    @cached_property
    def longest(self) -> float:
        """The greatest of the `distances`."""
        return max(float(some.distances.max(initial=0)) for _, some in self.slabs())

    @property
    def broadside(self) -> Mask:
        """The traces that run across a 2D line more than along it."""
        if self.aside is None:
            return np.zeros(self.count, bool)
        return np.abs(self.aside) > self.clearances

    def _modelled(self, grid: Grid, point_sources: bool) -> Mask:
        cells = self._lengths(1 / np.array(grid.spacing), clear=True)
        return (cells > (4.99 if point_sources else 1.99)) & ~self.broadside

    def far(self, grid: Grid, point_sources: bool = False, shots: slice | None = None) -> Mask:
        """The traces that the grid can model: not `broadside`, and with two cells between all
        elements of the source and of the receiver. Nearer ones depend on the grid.

        The `point_sources` of a 2D grid are more singular, and need five.
        The mask is for the traces of these `shots`, or of all.
        """
        chosen = self if shots is None else self.of_shots(shots)
        far = chosen.each(lambda some: some._modelled(grid, point_sources))
        others = (some._modelled(grid, point_sources).any() for _, some in self.slabs())
        return far if far.any() or any(others) else ~far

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
        return self.pairs.find(shot, receiver)

    def _finder(self, other: "Survey") -> Callable[["Survey"], Index]:
        """Gives the places of a slab's traces in the `other` survey, by the stations' numbers."""
        sides = (0, 1) if self.reciprocal == other.reciprocal else (1, 0)
        rows = []
        for theirs, side in zip(other.labels, sides, strict=True):
            mine = self.labels[side]
            rows.append(
                rows_among(theirs, 1 + max(theirs.max(initial=0), mine.max(initial=0)))[mine]
            )

        def places(some: Survey) -> Index:
            ends = some.shot, some.receiver
            shot, receiver = rows[0][ends[sides[0]]], rows[1][ends[sides[1]]]
            found, known = np.full(some.count, -1), (shot >= 0) & (receiver >= 0)
            found[known] = other.find(shot[known], receiver[known])
            return found

        return places

    def places_in(self, other: "Survey") -> Index:
        """Where each trace stands in the `other` survey, or −1. Both come from one survey."""
        return self.each(self._finder(other))

    def taken_from(self, other: "Survey", values: Array) -> Array:
        """The `values` of the `other` survey's traces at this one's, and zero where it has none."""
        places = self._finder(other)

        def taken(some: Survey) -> Array:
            found = np.zeros(some.count, values.dtype)
            place = places(some)
            found[place >= 0] = values[place[place >= 0]]
            return found

        return self.each(taken)

    def where(self, kept: Mask | Index | slice) -> "Survey":
        """With these traces alone, and all stations."""
        return self._having(self.pairs.where(kept), kept)

    def thinned(self, most: int) -> "Survey":
        """With so many traces at most, from all over the survey."""
        if self.count <= most:
            return self
        # Steps of the golden ratio fall in with no spread's count of channels.
        draws = np.arange(most) * 0.6180339887498949 % 1
        return self.where(np.unique((draws * self.count).astype(int)))

    def _rearranged(self, other: "Survey") -> "Survey":
        """The `other` survey, with this one's values for its traces."""
        values = self.weights, self.aside
        weights, aside = (None if x is None else other.taken_from(self, x) for x in values)
        return replace(other, weights=weights, aside=aside)

    def with_stations(self, shots: Index, stations: Index) -> "Survey":
        """With these sources and receivers alone, in this order."""
        renumbered = replace(
            self,
            sources=self.sources[shots],
            receivers=self.receivers[stations],
            pairs=self.pairs.with_stations(shots, stations),
            numbers=(self.labels[0][shots], self.labels[1][stations]),
        )
        return self._rearranged(renumbered)

    def receivers_alone(self, stations: Index) -> "Survey":
        """These receivers, with no source."""
        return self.where(slice(0)).with_stations(stations[:0], stations)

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
        turned = replace(
            self,
            sources=self.receivers,
            receivers=self.sources,
            pairs=self.pairs.swapped(),
            reciprocal=not self.reciprocal,
            numbers=self.labels[::-1],
            kinds=self.kinds[::-1],
            sensors=self.sensors[::-1],
        )
        return self._rearranged(turned)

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
            mine = self.of_shots(shots)
            stations = np.arange(len(self.receivers))
            if not self.fixed_spread[shots].any():
                stations = np.unique(mine.receiver)
            self._parts[key] = mine.with_stations(np.arange(*key), stations)
        return self._parts[key]
