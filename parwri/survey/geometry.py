"""A survey says where the sources and receivers are, and which of their pairs have a trace."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parwri.arrays import Array, Index, Mask, Real
from parwri.earth.grid import Grid
from parwri.survey.pairs import PairList, Pairs, compacted, pairs_of, positions_in, slabs_of
from parwri.survey.sensors import COMPONENTS, Sensor
from parwri.survey.sensors import Kind as Kind

Kinds = tuple[Kind, Kind]
PRESSURE: Kinds = ("pressure", "pressure")
_IMPEDANCE = 1.5e6  # kg/m²s, of water
GOLDEN_STEP = 0.6180339887498949  # subsampling in such steps aliases with no spread's length


@dataclass(frozen=True, eq=False)
class FieldNumbers:
    """This holds the field crew's numbers of the real sources and receivers, in parwri's order.

    Each row is a record or channel, a line and a station. Zero stands for none, or for several.
    """

    sources: Real
    receivers: Real

    def words(self, kind: str, number: int) -> list[str]:
        """Describe a "shot" or "receiver" by those field numbers that differ from its `number`."""
        rows = self.sources if kind == "shot" else self.receivers
        first, line, station = rows[number - 1]
        found = {"record" if kind == "shot" else "channel": first, "station": station}
        found = {name: x for name, x in found.items() if x not in (0, number)}
        if station and line > 0 and rows[:, 1].max() > 1:  # Recorders call any single line 1.
            found = {"line": line} | found
        return [f"{name} {x:.10g}" for name, x in found.items()]


def distinct(points: Real) -> tuple[Real, Index]:
    """Return the distinct points, ordered by x, y and z, and each point's row among them."""
    order = np.lexsort(points.T)
    ordered = points[order]
    new = np.ones(len(points), bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    which = np.empty(len(points), int)
    which[order] = np.cumsum(new) - 1
    return ordered[new], which


def distinct_stations(points: Real, components: Index | None) -> tuple[Real, Index | None, Index]:
    """Do as `distinct` does, but keep `components` apart. Return the stations' own in between."""
    if components is None:
        points, which = distinct(points)
        return points, None, which
    rows, which = distinct(np.column_stack([components, points]))
    return rows[:, 1:], rows[:, 0].astype(np.int8), which


@dataclass(frozen=True, eq=False)
class Survey:
    """A survey lists n traces by source and then by receiver, each pair at most once.

    sources, receivers: the positions (m), (ns, ndim) and (nr, ndim), in array order such as (z, x).
    pairs: the pairs that have a trace. A large survey's are visited through `slabs`.
    reciprocal: whether the `sources` are the real receivers, and the other way round.
    weights: each trace's weight (n,), at most 1, or None if all are trusted alike.
    numbers: the stations' numbers, from 1, in the survey that this one was taken from.
    kinds: the component of all sources and of all receivers, unless `components` overrides it.
    sensors: the array or fibre that makes each source and each receiver more than a point.
    aside: each trace's crossline offset (m) on a 2D grid, (n,), or None if all are zero.
    field: the field crew's numbers of the stations, indexed by `numbers`.
    components: each source's and receiver's own component, as an index into `COMPONENTS`, or None
        for a side of one kind. Stations of different components may share a position.
    balanced: whether geophones among other components count by their `scales`.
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
    components: tuple[Index | None, Index | None] = (None, None)
    balanced: bool = False

    @classmethod
    def of_mask(
        cls, sources: Real, receivers: Real, mask: Mask | None = None, kinds: Kinds = PRESSURE
    ) -> "Survey":
        """Make a survey with a trace wherever `mask` (ns, nr) is true, or for every pair."""
        shape = len(sources), len(receivers)
        table = np.broadcast_to(True, shape) if mask is None else mask
        pairs = pairs_of(shape, (table[shots] for shots in slabs_of(shape)))
        return cls(sources, receivers, pairs, kinds=kinds)

    @classmethod
    def of_pairs(
        cls, sources: Real, receivers: Real, shot: Index, receiver: Index, kinds: Kinds = PRESSURE
    ) -> tuple["Survey", Index]:
        """Make a survey from unsorted pairs, which may repeat. Also return each pair's trace."""
        keys, trace = np.unique(
            shot.astype(np.int64) * len(receivers) + receiver, return_inverse=True
        )
        shot, receiver = (rows.astype(np.int32) for rows in np.divmod(keys, max(len(receivers), 1)))
        pairs = compacted(PairList((len(sources), len(receivers)), shot, receiver))
        return cls(sources, receivers, pairs, kinds=kinds), trace

    @classmethod
    def of_positions(
        cls,
        sources: Real,
        receivers: Real,
        kinds: Kinds = PRESSURE,
        components: Index | None = None,
    ) -> tuple["Survey", Index]:
        """Do as `of_pairs` does, given each trace's two positions and any number of a component."""
        sources, shot = distinct(sources)
        receivers, own, receiver = distinct_stations(receivers, components)
        survey, trace = cls.of_pairs(sources, receivers, shot, receiver, kinds)
        return replace(survey, components=(None, own)), trace

    def with_components(self, side: int, kinds: Sequence[Kind]) -> "Survey":
        """Return the survey with a component for each source (`side` 0) or receiver (1)."""
        assert len(kinds) == self.shape[side]
        components = list(self.components)
        components[side] = np.array([COMPONENTS.index(kind) for kind in kinds], np.int8)
        return replace(self, components=(components[0], components[1]))

    def station_components(self, side: int) -> Index:
        """Return the component of each source (`side` 0) or receiver (1), as a number."""
        if (own := self.components[side]) is not None:
            return own
        return np.broadcast_to(np.int8(COMPONENTS.index(self.kinds[side])), self.shape[side])

    def scales(self, side: int) -> Real:
        """Return the factor on each source's (`side` 0) or receiver's (1) data and sampling.

        In a `balanced` survey of several components, it gives a velocity the size of a pressure.
        """
        own = self.components[side]
        if own is None or not self.balanced:
            return np.ones(self.shape[side])
        return np.where(own == COMPONENTS.index("pressure"), 1.0, _IMPEDANCE)

    @property
    def trace_scales(self) -> Real:
        """These are the products of each trace's two `scales`, (n,)."""
        return self.scales(0)[self.shot] * self.scales(1)[self.receiver]

    def with_each_component(self, kinds: Sequence[Kind]) -> "Survey":
        """Return the survey in which every receiver becomes one of each of these `kinds`."""
        count = len(kinds)
        receiver = (count * self.receiver[:, None] + np.arange(count)).ravel()
        stations = self.sources, np.repeat(self.receivers, count, axis=0)
        survey = Survey.of_pairs(*stations, np.repeat(self.shot, count), receiver, self.kinds)[0]
        aside = None if self.aside is None else np.repeat(self.aside, count)
        return replace(survey, aside=aside).with_components(1, [*kinds] * len(self.receivers))

    def trace_components(self) -> Index:
        """Return the number of the component that each trace recorded, even after reciprocity."""
        if self.reciprocal:
            return self.each(lambda some: self.station_components(0)[some.shot])
        return self.each(lambda some: self.station_components(1)[some.receiver])

    def components_in_use(self, side: int) -> set[Kind]:
        """Return the components that occur among the sources (`side` 0) or the receivers (1)."""
        own = self.components[side]
        return {self.kinds[side]} if own is None else {COMPONENTS[i] for i in np.unique(own)}

    @property
    def count(self) -> int:
        return self.pairs.count

    @property
    def shot(self) -> Index:
        """This is each trace's row in `sources`, (n,)."""
        return self.pairs.whole().shot

    @property
    def receiver(self) -> Index:
        """This is each trace's row in `receivers`, (n,)."""
        return self.pairs.whole().receiver

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sources), len(self.receivers)

    @property
    def complete(self) -> bool:
        """A survey is complete if every shot has a trace at every receiver."""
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
        """Return the traces of these consecutive sources."""
        return slice(int(self.starts[shots.start]), int(self.starts[shots.stop]))

    def _with_pairs(self, pairs: Pairs, kept: Mask | Index | slice) -> "Survey":
        weights, aside = (None if x is None else x[kept] for x in (self.weights, self.aside))
        return replace(self, pairs=pairs, weights=weights, aside=aside)

    def of_shots(self, shots: slice) -> "Survey":
        """Keep only the traces of these consecutive sources, but all stations."""
        pairs = self.pairs.of(shots)
        return self if pairs is self.pairs else self._with_pairs(pairs, self.span(shots))

    def slabs(self) -> Iterator[tuple[slice, "Survey"]]:
        """Yield the `span` and the survey `of_shots` for a few sources at a time."""
        for shots in self.pairs.slabs():
            yield self.span(shots), self.of_shots(shots)

    def each(self, values: Callable[["Survey"], Array]) -> Array:
        """Compute the `values` of the traces one slab at a time, and join them, (n,)."""
        return np.concatenate([values(some) for _, some in self.slabs()])

    def receivers_of(self, shot: int) -> Index:
        """Return the rows in `receivers` of one source's traces."""
        return self.pairs.of(slice(shot, shot + 1)).receiver

    def folds(self, chosen: Mask | None = None) -> tuple[Index, Index]:
        """Count the `chosen` traces, or all, of each source and of each receiver."""
        pairs = self.pairs if chosen is None else self.pairs.where(chosen)
        return np.diff(pairs.starts), pairs.receiver_folds

    def _lengths(self, scales: Real, clear: bool = False) -> Real:
        """Return distances with scaled axes. If `clear`, they are between the sensors' boxes."""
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
        """These are the straight source-receiver distances (m) on the grid, (n,)."""
        return self._lengths(np.ones(self.sources.shape[1]))

    @property
    def clearances(self) -> Real:
        """These are the `distances` between the nearest elements of the arrays."""
        return self._lengths(np.ones(self.sources.shape[1]), clear=True)

    @property
    def offsets(self) -> Real:
        """These are the horizontal source-receiver distances (m) on the grid, (n,)."""
        return self._lengths(1.0 * (np.arange(self.sources.shape[1]) > 0))

    @cached_property
    def longest(self) -> float:
        """This is the greatest of the `distances`."""
        return max(float(some.distances.max(initial=0)) for _, some in self.slabs())

    @property
    def broadside(self) -> Mask:
        """This marks the traces that run across a 2D line more than along it."""
        if self.aside is None:
            return np.zeros(self.count, bool)
        return np.abs(self.aside) > self.clearances

    def _resolved(self, grid: Grid, point_sources: bool, beyond: float) -> Mask:
        cells = self._lengths(1 / np.array(grid.spacing), clear=True)
        resolved = (cells > (4.99 if point_sources else 1.99)) & ~self.broadside
        return resolved & (self.clearances > beyond) if beyond else resolved

    def far(
        self,
        grid: Grid,
        point_sources: bool = False,
        shots: slice | None = None,
        beyond: float = 0.0,
    ) -> Mask:
        """Mark the traces, of these `shots` or of all, that the grid can model.

        They are not `broadside`, and their ends are at least two cells apart, since the near field
        depends on the grid. The `point_sources` of a 2D grid are more singular, and need five.
        They also lie `beyond` any `near_field` (m) of a mesh.
        """
        chosen = self if shots is None else self.of_shots(shots)
        far = chosen.each(lambda some: some._resolved(grid, point_sources, beyond))
        others = (some._resolved(grid, point_sources, beyond).any() for _, some in self.slabs())
        return far if far.any() or any(others) else ~far

    def on_line(self) -> "Survey":
        """Project 3D positions onto the plane (z, x), and keep the crossline offset as `aside`."""
        aside = self.receivers[self.receiver, 1] - self.sources[self.shot, 1]
        projected = replace(self, sources=self.sources[:, ::2], receivers=self.receivers[:, ::2])
        return replace(projected, aside=aside if aside.any() else None)

    def ends(self) -> tuple[Real, Real]:
        """Return each trace's source and receiver, in 3D with the source at y = 0 if `aside`."""
        sources, receivers = self.sources[self.shot], self.receivers[self.receiver]
        if self.aside is None:
            return sources, receivers
        return np.insert(sources, 1, 0.0, axis=1), np.insert(receivers, 1, self.aside, axis=1)

    def find(self, shot: Index, receiver: Index) -> Index:
        """Return the trace of each pair, or −1 if it has none or if either station is −1."""
        found, known = np.full(len(shot), -1), (shot >= 0) & (receiver >= 0)
        found[known] = self.pairs.find(shot[known], receiver[known])
        return found

    def _places_by_slab(self, other: "Survey") -> Iterator[Index]:
        turned = self.reciprocal != other.reciprocal
        labels = other.labels[::-1] if turned else other.labels
        sources, receivers = map(positions_in, labels, self.labels)
        for _, some in self.slabs():
            ends = sources[some.shot], receivers[some.receiver]
            yield other.find(*ends[::-1]) if turned else other.find(*ends)

    def places_in(self, other: "Survey") -> Index:
        """Return each trace's index in `other`, or −1. Both must come from the same survey."""
        return np.concatenate(list(self._places_by_slab(other)))

    def taken_from(self, other: "Survey", values: Array) -> Array:
        """Return the `values` of the `other` survey's traces at these, or zero if it has none."""
        parts = []
        for places in self._places_by_slab(other):
            parts.append(np.zeros(len(places), values.dtype))
            parts[-1][places >= 0] = values[places[places >= 0]]
        return np.concatenate(parts)

    def where(self, kept: Mask | Index | slice) -> "Survey":
        """Keep only these traces, but all stations."""
        return self._with_pairs(self.pairs.where(kept), kept)

    def thinned(self, most: int) -> "Survey":
        """Keep at most so many traces, from all over the survey."""
        if self.count <= most:
            return self
        draws = np.arange(most) * GOLDEN_STEP % 1
        return self.where(np.unique((draws * self.count).astype(int)))

    def _carried_to(self, other: "Survey") -> "Survey":
        """Return the `other` survey with this one's weights and crossline offsets."""
        values = self.weights, self.aside
        weights, aside = (None if x is None else other.taken_from(self, x) for x in values)
        return replace(other, weights=weights, aside=aside)

    def with_stations(self, shots: Index, stations: Index) -> "Survey":
        """Keep only these sources and receivers, in this order."""
        emitted, recorded = (
            None if own is None else own[kept]
            for own, kept in zip(self.components, (shots, stations), strict=True)
        )
        renumbered = replace(
            self,
            sources=self.sources[shots],
            receivers=self.receivers[stations],
            pairs=self.pairs.with_stations(shots, stations),
            numbers=(self.labels[0][shots], self.labels[1][stations]),
            components=(emitted, recorded),
        )
        return self._carried_to(renumbered)

    def receivers_alone(self, stations: Index) -> "Survey":
        """Keep only these receivers, and no source."""
        return self.where(slice(0)).with_stations(stations[:0], stations)

    def rows_of_receivers(self, part: "Survey") -> Index:
        """Return the rows in `receivers` of the receivers of a `part` of this survey."""
        return positions_in(self.labels[1], part.labels[1])

    def trimmed(self) -> "Survey":
        """Drop the sources and receivers that have no trace."""
        return self.with_stations(*map(np.flatnonzero, self.folds()))

    def by_position(self) -> "Survey":
        """Sort the stations by x, y, z and component."""
        shots = np.lexsort((self.station_components(0), *self.sources.T))
        stations = np.lexsort((self.station_components(1), *self.receivers.T))
        return self.with_stations(shots, stations)

    def swapped(self) -> "Survey":
        """Return the reciprocal survey, in which receivers shoot and sources record."""
        turned = replace(
            self,
            sources=self.receivers,
            receivers=self.sources,
            pairs=self.pairs.swapped(),
            reciprocal=not self.reciprocal,
            numbers=self.labels[::-1],
            kinds=self.kinds[::-1],
            sensors=self.sensors[::-1],
            components=self.components[::-1],
        )
        return self._carried_to(turned)

    def with_fewest_sources(self) -> "Survey":
        """Return this survey or its reciprocal, whichever takes fewer solves to model."""
        return self.swapped() if len(self.receivers) < len(self.sources) else self

    def as_recorded(self) -> "Survey":
        """Undo any reciprocity, and sort the stations by their numbers."""
        real = self.swapped() if self.reciprocal else self
        return real.with_stations(*map(np.argsort, real.labels))

    @cached_property
    def fixed_spread(self) -> Mask:
        """This marks the sources that most of the survey's receivers record, (ns,)."""
        return 2 * np.diff(self.starts) > len(self.receivers)

    @cached_property
    def _parts(self) -> dict[tuple[int, int], "Survey"]:
        return {}

    def part(self, shots: slice) -> "Survey":
        """Return these consecutive sources with their receivers, or with all for a fixed spread.

        The same object is returned every time, so that it can be the key of a cache.
        """
        key = shots.start, shots.stop
        if key not in self._parts:
            mine = self.of_shots(shots)
            stations = np.arange(len(self.receivers))
            if not self.fixed_spread[shots].any():
                stations = np.unique(mine.receiver)
            self._parts[key] = mine.with_stations(np.arange(*key), stations)
        return self._parts[key]
