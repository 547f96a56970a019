"""A survey's spectra are shared out among the ranks as gathers, whose traces have neighbours."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Array, Complex, Index, Mask, Real, segment_sums
from parwri.earth.grid import Grid
from parwri.parallel.comm import Comm, share
from parwri.survey.geometry import GOLDEN_STEP, Survey, distinct
from parwri.survey.pairs import PairList

_NEIGHBOURS = 12
_SAMPLE = 100_000  # this many traces give a median or a scatter as well as all would
_WINDOWS, _LEAST_TRACES = 12, 4  # the most windows in a gather, and the fewest traces in one
_MESSAGE = 2**21  # values of several frequencies travel together up to this count
_COMPONENT_GAP = 1e9  # m; it separates the components in a search for neighbours


def nearest(points: Real, count: int) -> Index:
    """Return each point's up to `count` nearest others, the closest first, (n, count)."""
    count = min(count, len(points) - 1)
    if count < 1:
        return np.zeros((len(points), 0), np.int32)
    found = KDTree(points).query(points, count + 1)[1]
    # Among points that coincide, a point need not be its own nearest.
    last = np.argsort(found == np.arange(len(points))[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, last[:, :count], axis=1).astype(np.int32)


def triples(points: Real) -> Index:
    """Return triples (3, m) of a point's nearest neighbour, itself, and the most opposite one.

    Second differences are taken over these. A point at the end of a line has none.
    """
    if len(points) < 3:
        return np.zeros((3, 0), int)
    middle = np.arange(len(points))
    before = nearest(points, 1)[:, 0]
    after = KDTree(points).query(2 * points - points[before], 2)[1]
    after = np.where(after[:, 0] == middle, after[:, 1], after[:, 0])
    opposite = np.sum((points[before] - points) * (points[after] - points), axis=1) < 0
    return np.array([before, middle, after])[:, opposite]


def spacing(points: Real) -> float:
    """Return the median distance (m) from a point to its nearest neighbour, or 0 without any."""
    if len(points) < 2:
        return 0.0
    return float(np.median(KDTree(points).query(points, 2)[0][:, 1]))


def in_cells(points: Real, size: float) -> tuple[Real, Index]:
    """Return the occupied cells of this `size` (m), and the cell of each point."""
    return distinct(np.floor((points - points.min(axis=0)) / size))


def tiles(points: Real, most: int) -> list[Index]:
    """Split the points' rows into compact sets of at most so many."""
    if len(points) <= most:
        return [np.arange(len(points))]
    order = np.argsort(points[:, np.argmax(np.ptp(points, axis=0))], kind="stable")
    halves = map(np.sort, np.array_split(order, 2))
    return [half[tile] for half in halves for tile in tiles(points[half], most)]


@dataclass(frozen=True, eq=False)
class Gather:
    """A gather holds the n traces of one source, or after reciprocity those of one receiver.

    traces: their slice of this rank's traces. The arrays here are views of the rank's.
    source, receivers: the true positions (m), (ndim,) and (n, ndim).
    values, weights: the spectra (nf, n), and the traces' weights (n,), which are at most 1.
    components: each receiver's component (n,), or None if the survey has only one.
    """

    traces: slice
    source: Real
    receivers: Real
    values: Complex
    weights: Real
    components: Index | None = None

    @property
    def distances(self) -> Real:
        """These are the receivers' distances (m) from the source, (n,)."""
        return np.linalg.norm(self.receivers - self.source, axis=1)

    @cached_property
    def neighbours(self) -> Index:
        """These are each trace's up to 12 nearest others, by distance, its own component first."""
        points = self.receivers
        if self.components is not None:
            points = np.column_stack([points, _COMPONENT_GAP * self.components.astype(float)])
        return nearest(points, _NEIGHBOURS)

    def triples(self, live: Mask) -> Index:
        """Return triples (3, m) of `live` traces of one component that are adjacent in space."""
        groups = [live]
        if self.components is not None and live.any():
            groups = [live & (self.components == each) for each in np.unique(self.components)]
        found = [np.flatnonzero(own)[triples(self.receivers[own])] for own in groups]
        return np.hstack(found)


def find_frequency(frequency: Real, damping: Real, wanted: tuple[float, float]) -> int | None:
    """Return the row of the `wanted` frequency and damping, matched in single precision."""
    same = np.isclose(frequency, wanted[0], rtol=1e-6, atol=0)
    same &= np.isclose(damping, wanted[1], rtol=1e-6)
    return int(np.argmax(same)) if same.any() else None


@dataclass(frozen=True, eq=False)
class Spectra:
    """These are frequency-domain data D = Σ d(t) exp(+iωt) dt, at ω = 2πf + iγ.

    Every rank knows the `survey`. The `ranks` share its sources out in order, and each holds the
    `values` (nf, n) of its own sources' traces alone. `frequency` (nf,) is f in Hz, and `damping`
    (nf,) is the γ (1/s) of the factor exp(−γt) on the traces.

    The ranks have equal shares, unless they each name the sources that are `held`.
    """

    survey: Survey
    frequency: Real
    damping: Real
    values: Complex
    ranks: Comm
    held: slice | None = None

    @classmethod
    def zeros(cls, survey: Survey, frequency: Real, damping: Real, ranks: Comm) -> "Spectra":
        span = survey.span(share(len(survey.sources), ranks.size, ranks.rank))
        values = np.zeros((len(frequency), span.stop - span.start), complex)
        return cls(survey, frequency, damping, values, ranks)

    @property
    def omega(self) -> Complex:
        return 2 * np.pi * self.frequency + 1j * self.damping

    @property
    def own(self) -> slice:
        """This is the slice of the survey's sources that this rank holds, k in all."""
        return self.held or share(len(self.survey.sources), self.ranks.size, self.ranks.rank)

    @property
    def span(self) -> slice:
        """This is the slice of the survey's traces that this rank holds, n in all."""
        return self.survey.span(self.own)

    @property
    def local(self) -> Survey:
        """This is the survey of this rank's sources."""
        return self.survey.part(self.own)

    @cached_property
    def listed(self) -> PairList:
        """This lists this rank's traces by the whole survey's rows of sources and receivers."""
        return self.survey.pairs.of(self.own)

    @cached_property
    def weights(self) -> Real:
        weights = self.local.weights
        return np.ones(self.local.count) if weights is None else weights

    @cached_property
    def gathers(self) -> list[Gather]:
        local, components, found = self.local, self.local.components[1], []
        for shot, source in enumerate(local.sources):
            traces = local.span(slice(shot, shot + 1))
            gather = Gather(
                traces,
                source,
                local.receivers[local.receiver[traces]],
                self.values[:, traces],
                self.weights[traces],
                None if components is None else components[local.receiver[traces]],
            )
            found.append(gather)
        return found

    def row(self, frequency: float, damping: float) -> int:
        row = find_frequency(self.frequency, self.damping, (frequency, damping))
        if row is None:
            raise LookupError(f"the spectra lack {frequency:g} Hz, damped at {damping:g}/s")
        return row

    def select(self, rows: Sequence[int]) -> "Spectra":
        rows = list(rows)
        frequency, damping = self.frequency[rows], self.damping[rows]
        return replace(self, frequency=frequency, damping=damping, values=self.values[rows])

    def where(self, kept: Mask) -> "Spectra":
        """Keep only these traces of the whole survey, but all stations."""
        if kept.all():
            return self
        values = self.values[:, kept[self.span]]
        return replace(self, survey=self.survey.where(kept), values=np.ascontiguousarray(values))

    def least_damped(self) -> "Spectra":
        """Keep only the least damped frequencies, in rising order."""
        rows = np.flatnonzero(self.damping == self.damping.min())
        return self.select(rows[np.argsort(self.frequency[rows])].tolist())

    def far(self, grid: Grid, point_sources: bool = False, beyond: float = 0.0) -> Mask:
        """Return `Survey.far` at this rank's traces."""
        return self.survey.far(grid, point_sources, self.own, beyond)

    def sums(self, values: Array) -> Array:
        """Sum `values` (..., n) over each of this rank's gathers, which gives (..., k)."""
        return segment_sums(values, self.local.starts)

    # The methods below are collective.

    def joined(self, values: Array) -> Array:
        """Join all ranks' `values` along the last axis, which runs over traces or gathers."""
        counts = self.ranks.gather(values.shape[-1])
        rows = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
        whole = np.empty((len(rows), sum(counts)), values.dtype)
        for some in _together(len(rows), sum(counts)):
            whole[some] = self.ranks.join(rows[some].T, counts).T
        return whole.reshape(*values.shape[:-1], sum(counts))

    def sample(self, values: Array, chosen: Mask) -> Array:
        """Return `values` (..., n) at all ranks' `chosen` traces, or at enough for statistics."""
        draw = np.arange(self.span.start, self.span.stop) * GOLDEN_STEP % 1
        return self.joined(values[..., chosen & (draw * self.survey.count < _SAMPLE)])

    def add(self, traces: Index, values: Iterable[Complex]) -> Index:
        """Add each frequency's `values` (m,) to the survey's `traces` (m,), on any rank.

        A trace of −1 is skipped. Return how many values each of this rank's traces has received.
        """
        assert self.held is None, "the shares must be equal"
        count, size = len(self.survey.sources), self.ranks.size
        firsts = self.survey.starts[[share(count, size, rank).start for rank in range(size)]]
        bound = _by_rank(traces, firsts)
        sent = [traces[mine] - first for mine, first in zip(bound, firsts, strict=True)]
        received, rows = self.ranks.alltoall(sent), iter(values)
        places = np.concatenate(received)
        for some in _together(
            len(self.values), max(self.ranks.gather(max(len(traces), len(places))))
        ):
            totals = self.values[some]
            block = np.array(list(islice(rows, len(totals))), complex).T
            sizes = [len(part) * len(totals) for part in received]
            flat = self.ranks.exchange([block[mine] for mine in bound], sizes)
            for total, row in zip(totals, flat.reshape(-1, len(totals)).T, strict=True):
                np.add.at(total, places, row)
        return np.bincount(places, minlength=self.values.shape[1])

    def onto(self, survey: Survey) -> "Spectra":
        """Move the data to a `survey` made from this one by trimming, sorting or reciprocity."""
        moved = Spectra.zeros(survey, self.frequency, self.damping, self.ranks)
        moved.add(self.local.places_in(survey), self.values)
        return moved

    def whole_on_root(self) -> "Spectra | None":
        """Collect all traces on the root, which writes files. Other ranks get None."""
        root = self.ranks.rank == 0
        whole = np.empty((len(self.values), self.survey.count if root else 0), complex)
        for some in _together(len(whole), self.survey.count):
            rows = self.values[some]
            parts: list[Any] = self.ranks.alltoall([rows, *[None] * (self.ranks.size - 1)])
            if root:
                whole[some] = np.hstack(parts)
        return replace(self, values=whole, ranks=Comm(), held=None) if root else None

    def receiver_medians(self, values: Real, chosen: Mask) -> Real:
        """Return each receiver's median of `values` (n,) over its `chosen` traces, or NaN."""
        count, size = len(self.survey.receivers), self.ranks.size
        station, values = self.listed.receiver[chosen], values[chosen]
        firsts = [share(count, size, rank).start for rank in range(size)]
        bound = _by_rank(station, np.array(firsts))
        parts = self.ranks.alltoall([(station[mine], values[mine]) for mine in bound])
        station, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        own = share(count, size, self.ranks.rank)
        return self.joined(group_medians(values, station - own.start, own.stop - own.start))

    def source_medians(self, values: Real, chosen: Mask) -> Real:
        """Return each source's median of `values` (n,) over its `chosen` traces, or NaN."""
        local = self.local
        return self.joined(group_medians(values[chosen], local.shot[chosen], len(local.sources)))


def _together(rows: int, length: int) -> list[slice]:
    """Group so many `rows` of this `length` into messages, which are few but stay small."""
    step = max(_MESSAGE // max(length, 1), 1)
    return [slice(first, first + step) for first in range(0, rows, step)]


def _by_rank(numbers: Index, firsts: Index) -> list[Index]:
    """Return the indices of the `numbers` that each rank owns. Its range begins at `firsts`."""
    homes = np.searchsorted(firsts, numbers, side="right") - 1
    order = np.argsort(homes, kind="stable")
    return np.split(order, np.searchsorted(homes[order], np.arange(len(firsts))))[1:]


def group_medians(values: Real, group: Index, count: int) -> Real:
    """Return the median of the `values` in each of `count` groups, or NaN for an empty one."""
    ordered = values[np.lexsort((values, group))]
    sizes = np.bincount(group, minlength=count)
    filled = sizes > 0
    first, size = (np.cumsum(sizes) - sizes)[filled], sizes[filled]
    medians = np.full(count, np.nan)
    medians[filled] = (ordered[first + (size - 1) // 2] + ordered[first + size // 2]) / 2
    return medians


@dataclass(frozen=True, eq=False)
class Windows:
    """Offset windows cut up the gathers, so that weak traces can count as much as strong ones.

    The traces, taken in this `order`, form a window from each of the `starts` to the next. `shot`
    says to which of so many `gathers` each window belongs.
    """

    order: Index
    starts: Index
    shot: Index
    gathers: int

    @classmethod
    def of(cls, survey: Survey, used: Mask | None = None) -> "Windows":
        """Make windows of the `used` traces, or of all."""
        order = np.lexsort((survey.distances, survey.shot))
        if used is not None:
            order = order[used[order]]
        sizes = np.bincount(survey.shot[order], minlength=len(survey.sources))
        counts = np.clip(sizes // _LEAST_TRACES, sizes > 0, _WINDOWS)
        shot = np.repeat(np.arange(len(sizes)), counts)
        within = np.arange(len(shot)) - (np.cumsum(counts) - counts)[shot]
        starts = (np.cumsum(sizes) - sizes)[shot] + sizes[shot] * within // counts[shot]
        return cls(order, np.append(starts, len(order)), shot, len(sizes))

    def sums(self, values: Array) -> Array:
        """Sum `values` (..., n) over each window."""
        return segment_sums(values[..., self.order], self.starts)

    def by_gather(self, values: Array) -> Array:
        """Sum `values` (..., windows) over each gather."""
        return segment_sums(values, np.searchsorted(self.shot, np.arange(self.gathers + 1)))
