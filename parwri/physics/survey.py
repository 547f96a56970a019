"""Where the sources and receivers are, and what they recorded."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from parwri.arrays import Complex, Index, Mask, Real
from parwri.physics.grid import Grid

Kind = Literal["pressure", "vertical", "crossline", "inline"]
AXES: dict[Kind, int] = {"vertical": 0, "crossline": -2, "inline": -1}
MOST_PAIRS = 200_000_000  # of sources and receivers: every rank holds arrays of that size


@dataclass(frozen=True, eq=False)
class Survey:
    """Positions (m) in array order, (z, x) a row.

    sources: (ns, ndim). receivers: (nr, ndim), the union over all shots.
    mask: (ns, nr), true where a trace exists.
    reciprocal: the `sources` are the real survey's receivers, and the other way round.
    weights: (ns, nr), at most 1, where some traces are trusted less.
    numbers: of the sources and receivers in the survey that these were taken from, from 1.
    kinds: of the sources and the receivers. All but "pressure" are forces and geophones.
    """

    sources: Real
    receivers: Real
    mask: Mask
    reciprocal: bool = False
    weights: Real | None = None
    numbers: tuple[Index, Index] | None = None
    kinds: tuple[Kind, Kind] = ("pressure", "pressure")

    @property
    def labels(self) -> tuple[Index, Index]:
        return self.numbers or (
            1 + np.arange(len(self.sources)),
            1 + np.arange(len(self.receivers)),
        )

    @property
    def distances(self) -> Real:
        """Straight source-receiver distances (m), (ns, nr)."""
        return cdist(self.sources, self.receivers)

    @cached_property
    def offsets(self) -> Real:
        """Horizontal source-receiver distances (m), (ns, nr)."""
        return cdist(self.sources[:, 1:], self.receivers[:, 1:])

    def far(self, grid: Grid) -> Mask:
        """The traces at least two cells from their source. Nearer ones depend on the grid."""
        far = self.mask & (cdist(grid.locate(self.sources), grid.locate(self.receivers)) > 1.99)
        return far if far.any() else self.mask

    def trimmed(self) -> tuple["Survey", Index, Index]:
        """Without the sources and receivers that have no trace, and which ones remain."""
        shots, stations = (
            np.flatnonzero(self.mask.any(axis=1)),
            np.flatnonzero(self.mask.any(axis=0)),
        )
        mask = self.mask[np.ix_(shots, stations)]
        weights = None if self.weights is None else self.weights[np.ix_(shots, stations)]
        numbers = self.labels[0][shots], self.labels[1][stations]
        kept = Survey(
            self.sources[shots],
            self.receivers[stations],
            mask,
            self.reciprocal,
            weights,
            numbers,
            self.kinds,
        )
        return kept, shots, stations

    def swapped(self) -> "Survey":
        """The reciprocal survey: receivers shoot and sources record."""
        weights = None if self.weights is None else self.weights.T
        return Survey(
            self.receivers,
            self.sources,
            self.mask.T,
            not self.reciprocal,
            weights,
            self.labels[::-1],
            self.kinds[::-1],
        )

    def neighbourhoods(
        self, count: int, mask: Mask | None = None
    ) -> Iterator[tuple[int, Index, Index]]:
        """Each shot that has over `count` traces, their receivers, and the places in that list of
        each one's `count` nearest others."""
        last = around = np.zeros(0, int)
        for shot, row in enumerate(self.mask if mask is None else mask):
            if len(live := np.flatnonzero(row)) > count:
                if not np.array_equal(live, last):
                    points = self.receivers[live]
                    last, around = live, KDTree(points).query(points, count + 1)[1][:, 1:]
                yield shot, live, around


@dataclass(frozen=True, eq=False)
class Spectra:
    """Frequency-domain data D = Σ d(t) exp(+iωt) dt, at ω = 2πf + iγ.

    frequency: f (Hz), (nf,). damping: γ (1/s) of the factor exp(−γt) on the traces, (nf,).
    values: (nf, ns, nr), without meaning where the survey's mask is false.
    """

    survey: Survey
    frequency: Real
    damping: Real
    values: Complex

    @property
    def omega(self) -> Complex:
        return 2 * np.pi * self.frequency + 1j * self.damping

    def select(self, rows: Sequence[int]) -> "Spectra":
        """These frequencies alone."""
        rows = list(rows)
        return Spectra(self.survey, self.frequency[rows], self.damping[rows], self.values[rows])

    def find(self, frequency: float, damping: float) -> int | None:
        """The row of a frequency, to the precision of a file in single precision."""
        same = np.isclose(self.frequency, frequency, rtol=1e-6, atol=0) & np.isclose(
            self.damping, damping, rtol=1e-6
        )
        return int(np.argmax(same)) if same.any() else None

    def swapped(self) -> "Spectra":
        return Spectra(
            self.survey.swapped(), self.frequency, self.damping, self.values.swapaxes(1, 2)
        )


@dataclass(frozen=True, eq=False)
class Records:
    """Time-domain traces in memory: samples (ns, nr, nt), `dt` (s) apart, from `delay` (s) on."""

    survey: Survey
    samples: Real
    dt: float
    delay: float
