"""Gathers, and the spectra of a survey as the gathers of each rank.

Gathers cut into windows of offset, so that weak traces can count like strong ones.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parwri.arrays import Array, Complex, Index, Mask, Real, segment_sums
from parwri.earth.grid import Grid
from parwri.parallel.comm import Comm, share
from parwri.survey import neighbours
from parwri.survey.geometry import Survey
from parwri.survey.pairs import PairList

_NEIGHBOURS = 12
_SAMPLE = 100_000  # traces, from which a median or a scatter is as good as that of all


@dataclass(frozen=True, eq=False)
class Gather:
    """The n traces of one source, or after reciprocity those of one receiver.

    traces: where they stand in the arrays of this rank's traces. The arrays here are views.
    source: (ndim,) and receivers: (n, ndim), the true positions (m).
    values: (nf, n), the spectra. weights: (n,), at most 1.
    wavelet, noise: (nf,), the source's spectrum and one trace's noise variance, as last estimated.
    """

    traces: slice
    source: Real
    receivers: Real
    values: Complex
    weights: Real
    wavelet: Complex
    noise: Real

    @property
    def distances(self) -> Real:
        """From the source (m), (n,)."""
        return np.linalg.norm(self.receivers - self.source, axis=1)

    @cached_property
    def neighbours(self) -> Index:
        """(n, up to 12): each trace's nearest others, the closest first."""
        return neighbours.nearest(self.receivers, _NEIGHBOURS)

    def triples(self, live: Mask) -> Index:
        """(3, m): `live` traces that follow each other in space."""
        return np.flatnonzero(live)[neighbours.triples(self.receivers[live])]


def find_frequency(frequency: Real, damping: Real, wanted: tuple[float, float]) -> int | None:
    """The row of a frequency and damping, to the precision of a file in single precision."""
    same = np.isclose(frequency, wanted[0], rtol=1e-6, atol=0)
    same &= np.isclose(damping, wanted[1], rtol=1e-6)
    return int(np.argmax(same)) if same.any() else None


@dataclass(frozen=True, eq=False)
class Spectra:
    """Frequency-domain data D = Σ d(t) exp(+iωt) dt, at ω = 2πf + iγ.

    Every rank knows the `survey`. The `ranks` share its sources out in order, and each holds the
    `values` (nf, n) of its own sources' traces alone.
    frequency: f (Hz), (nf,). damping: γ (1/s) of the factor exp(−γt) on the traces, (nf,).
    """

    survey: Survey
    frequency: Real
    damping: Real
    values: Complex
    ranks: Comm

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
        """This rank's k sources, among the survey's."""
        return share(len(self.survey.sources), self.ranks.size, self.ranks.rank)

    @property
    def span(self) -> slice:
        """This rank's n traces, among the survey's."""
        return self.survey.span(self.own)

    @property
    def local(self) -> Survey:
        """The survey of this rank's sources."""
        return self.survey.part(self.own)

    @cached_property
    def listed(self) -> PairList:
        """This rank's traces, by the survey's own rows of sources and receivers."""
        return self.survey.pairs.of(self.own)

    @cached_property
    def weights(self) -> Real:
        weights = self.local.weights
        return np.ones(self.local.count) if weights is None else weights

    @cached_property
    def wavelet(self) -> Complex:
        """(nf, k), for whoever fits these spectra to fill in. So is `noise`."""
        return np.ones((len(self.frequency), len(self.local.sources)), complex)

    @cached_property
    def noise(self) -> Real:
        return np.zeros(self.wavelet.shape)

    @cached_property
    def gathers(self) -> list[Gather]:
        """This rank's."""
        local, found = self.local, []
        for shot, source in enumerate(local.sources):
            traces = local.span(slice(shot, shot + 1))
            gather = Gather(
                traces,
                source,
                local.receivers[local.receiver[traces]],
                self.values[:, traces],
                self.weights[traces],
                self.wavelet[:, shot],
                self.noise[:, shot],
            )
            found.append(gather)
        return found

    def row(self, frequency: float, damping: float) -> int:
        row = find_frequency(self.frequency, self.damping, (frequency, damping))
        if row is None:
            raise LookupError(f"the spectra lack {frequency:g} Hz, damped at {damping:g}/s")
        return row

    def select(self, rows: Sequence[int]) -> "Spectra":
        """These frequencies alone."""
        rows = list(rows)
        return replace(
            self,
            frequency=self.frequency[rows],
            damping=self.damping[rows],
            values=self.values[rows],
        )

    def where(self, kept: Mask) -> "Spectra":
        """With the `kept` traces of the survey alone, and all stations."""
        if kept.all():
            return self
        values = self.values[:, kept[self.span]]
        return replace(self, survey=self.survey.where(kept), values=np.ascontiguousarray(values))

    def least_damped(self) -> "Spectra":
        """The frequencies of the least damping, in rising order."""
        rows = np.flatnonzero(self.damping == self.damping.min())
        return self.select(rows[np.argsort(self.frequency[rows])].tolist())

    def far(self, grid: Grid, point_sources: bool = False) -> Mask:
        """`Survey.far`, at this rank's traces."""
        return self.survey.far(grid, point_sources, self.own)

    def sums(self, values: Array) -> Array:
        """Over each of this rank's gathers: from (..., n) to (..., k)."""
        return segment_sums(values, self.local.starts)

    # All that follows is collective.

    def joined(self, values: Array) -> Array:
        """Every rank's `values` along their last axis, which runs over its traces or gathers."""
        counts = self.ranks.gather(values.shape[-1])
        whole = np.empty((*values.shape[:-1], sum(counts)), values.dtype)
        for row in np.ndindex(values.shape[:-1]):
            whole[row] = self.ranks.join(values[row], counts)
        return whole

    def sample(self, values: Array, chosen: Mask) -> Array:
        """`values` (..., n) at the `chosen` traces of all ranks, or at enough for statistics."""
        # Steps of the golden ratio fall in with no spread's count of channels.
        draw = np.arange(self.span.start, self.span.stop) * 0.6180339887498949 % 1
        return self.joined(values[..., chosen & (draw * self.survey.count < _SAMPLE)])

    def add(self, traces: Index, values: Iterable[Complex]) -> Index:
        """Add each frequency's `values` (m,) to the survey's `traces` (m,), on any rank.

        A trace of −1 is skipped. Returns how many values each of this rank's traces got.
        """
        count, size = len(self.survey.sources), self.ranks.size
        firsts = self.survey.starts[[share(count, size, rank).start for rank in range(size)]]
        bound = _by_rank(traces, firsts)
        sent = [traces[mine] - first for mine, first in zip(bound, firsts, strict=True)]
        places = np.concatenate(self.ranks.deal(sent))
        for total, row in zip(self.values, values, strict=True):  # which keeps messages small
            np.add.at(total, places, np.concatenate(self.ranks.deal([row[mine] for mine in bound])))
        return np.bincount(places, minlength=self.values.shape[1])

    def onto(self, survey: Survey) -> "Spectra":
        """For a `survey` that was made from this one, by trimming, sorting or reciprocity."""
        moved = Spectra.zeros(survey, self.frequency, self.damping, self.ranks)
        moved.add(self.local.places_in(survey), self.values)
        return moved

    def whole_on_root(self) -> "Spectra | None":
        """For the rank that writes a file."""
        root = self.ranks.rank == 0
        whole = np.empty((len(self.values), self.survey.count if root else 0), complex)
        for total, row in zip(whole, self.values, strict=True):
            total[:] = np.concatenate(self.ranks.deal([row, *[row[:0]] * (self.ranks.size - 1)]))
        return replace(self, values=whole, ranks=Comm()) if root else None

    def receiver_medians(self, values: Real, chosen: Mask) -> Real:
        """(nr,): of `values` (n,) over each receiver's `chosen` traces, or NaN if it has none."""
        count, size = len(self.survey.receivers), self.ranks.size
        station, values = self.listed.receiver[chosen], values[chosen]
        firsts = [share(count, size, rank).start for rank in range(size)]
        bound = _by_rank(station, np.array(firsts))
        parts = self.ranks.deal([(station[mine], values[mine]) for mine in bound])
        station, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        own = share(count, size, self.ranks.rank)
        return self.joined(group_medians(values, station - own.start, own.stop - own.start))

    def source_medians(self, values: Real, chosen: Mask) -> Real:
        """(ns,), likewise."""
        local = self.local
        return self.joined(group_medians(values[chosen], local.shot[chosen], len(local.sources)))


def _by_rank(numbers: Index, firsts: Index) -> list[Index]:
    """Which of the `numbers` belong to each rank, whose own begin at `firsts`."""
    homes = np.searchsorted(firsts, numbers, side="right") - 1
    order = np.argsort(homes, kind="stable")
    return np.split(order, np.searchsorted(homes[order], np.arange(len(firsts))))[1:]


def group_medians(values: Real, group: Index, count: int) -> Real:
    """The median of the `values` in each of `count` groups, or NaN for an empty one."""
    ordered = values[np.lexsort((values, group))]
    sizes = np.bincount(group, minlength=count)
    filled = sizes > 0
    first, size = (np.cumsum(sizes) - sizes)[filled], sizes[filled]
    medians = np.full(count, np.nan)
    medians[filled] = (ordered[first + (size - 1) // 2] + ordered[first + size // 2]) / 2
    return medians


_WINDOWS, _LEAST_TRACES = 12, 4  # of a gather, and in a window


@dataclass(frozen=True, eq=False)
class Windows:
    """The traces in this `order` form windows from each of the `starts`.

    shot: each window's, among so many `gathers`.
    """

    order: Index
    starts: Index
    shot: Index
    gathers: int

    @classmethod
    def of(cls, survey: Survey, used: Mask | None = None) -> "Windows":
        """Of the `used` traces, or of all."""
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
        """From (..., n) to (..., windows)."""
        return segment_sums(values[..., self.order], self.starts)

    def by_gather(self, values: Array) -> Array:
        """Sums, from (..., windows) to (..., gathers)."""
        return segment_sums(values, np.searchsorted(self.shot, np.arange(self.gathers + 1)))
