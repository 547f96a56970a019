"""A station records or emits one component, at a point, over an array or along a fibre.

A directed source is a force, and a directed receiver is a geophone.

On a mesh, stations are `Rows`: a sum of fixed matrices, each with a `Factor` that depends on the
frequency. A `Sensor` builds its `rows` from those of points. Its `box` (2, ndim) holds the least
and greatest offset (m) of those points, and its `sizes` are the numbers that a resumed run must
match.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, get_args

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from parwri.arrays import Index, Real, Sparse
from parwri.errors import InputError

Kind = Literal["pressure", "vertical", "crossline", "inline", "strain", "strain-rate"]
COMPONENTS: tuple[Kind, ...] = get_args(Kind)  # a component's number is its index here
STRAINS: tuple[Kind, ...] = "strain", "strain-rate"
AXES: dict[Kind, int] = {"vertical": 0, "crossline": -2, "inline": -1}
_CHANNELS_FOR_TANGENT = 3  # a fibre's channel and its two neighbours


def component_numbers(names: Iterable[object]) -> Index:
    """Return the numbers of the components that stations of one survey may have side by side."""
    allowed, names = ("pressure", *AXES), list(names)
    if strange := [name for name in names if name not in allowed]:
        raise InputError(f"{strange[0]!r} is none of the components {', '.join(allowed)}")
    return np.array([COMPONENTS.index(name) for name in names], np.int8)


class Factor(NamedTuple):
    """This is the factor (iω)^`time` × k_y^`across` × exp(iω `delay`), with the delay in s."""

    time: int = 0
    across: int = 0
    delay: float = 0.0

    def at(self, omega: complex, wavenumber: complex) -> complex:
        late = complex(np.exp(1j * omega * self.delay))
        return (1j * omega) ** self.time * wavenumber**self.across * late


Rows = dict[Factor, Sparse]  # real CSR matrices (stations, nodes)
PointRows = Callable[[Real, Kind], Rows]  # builds the rows of single points (n, ndim)


def evaluated(rows: Rows, omega: complex, wavenumber: complex) -> Sparse:
    """Sum the matrices at ω and k_y. One that needs no factor stays real, and is not copied."""
    terms = [
        matrix if factor == Factor() else matrix * factor.at(omega, wavenumber)
        for factor, matrix in rows.items()
    ]
    return sum(terms[1:], terms[0])


def scaled(rows: Rows, factors: Real) -> Rows:
    """Multiply each station's row by its own factor, in place."""
    for matrix in rows.values():
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    return rows


def added(parts: Iterable[Rows]) -> Rows:
    """Add up rows of the same stations."""
    total: Rows = {}
    for part in parts:
        for factor, matrix in part.items():
            total[factor] = total[factor] + matrix if factor in total else matrix
    return total


def stacked(parts: list[Rows]) -> Rows:
    """Stack the stations of all `parts`, one part after the other."""
    total: Rows = {}
    empty = [sp.csr_array(next(iter(part.values())).shape) for part in parts]
    for factor in sorted(set().union(*parts)):
        pieces = [part.get(factor, zeros) for part, zeros in zip(parts, empty, strict=True)]
        total[factor] = sp.csr_array(sp.vstack(pieces, "csr"))
    return total


def ungrouped(rows: Rows, group: Index) -> Rows:
    """Put rows that were stacked by each station's `group` back into the stations' order."""
    if (group[1:] >= group[:-1]).all():
        return rows
    order = np.argsort(np.argsort(group, kind="stable"))
    return {factor: matrix[order] for factor, matrix in rows.items()}


@dataclass(frozen=True, eq=False)
class StationArray:
    """Each station is Σ weight × exp(iω delay) × a point at an offset from it.

    The `offsets` (e, ndim) are in m along the grid's axes, and the `delays` (e,) are in s.
    """

    offsets: Real
    weights: Real
    delays: Real

    @property
    def box(self) -> Real:
        return np.array([self.offsets.min(axis=0), self.offsets.max(axis=0)])

    @property
    def sizes(self) -> Real:
        return np.concatenate([self.offsets.ravel(), self.weights, self.delays])

    def rows(self, point_rows: PointRows, points: Real, kind: Kind) -> Rows:
        def element(offset: Real, weight: float, delay: float) -> Rows:
            rows = point_rows(points + offset, kind)
            return {factor._replace(delay=delay): weight * x for factor, x in rows.items()}

        return added(map(element, self.offsets, self.weights, self.delays.tolist()))


@dataclass(frozen=True, eq=False)
class Fibre:
    """A fibre senses strain (DAS) over a `gauge` length (m) around each of its `channels`.

    The strain rate is the difference of the particle velocity along the fibre between the gauge's
    ends, over its length. Extension is positive.
    """

    gauge: float
    channels: Real

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.channels)

    def tangents(self, points: Real) -> Real:
        """Return the principal axis (n, ndim) of the nearest channels. Its sign does not matter."""
        count = min(_CHANNELS_FOR_TANGENT, len(self.channels))
        near = self.channels[self._tree.query(points, count)[1]]
        tangents = np.linalg.svd(near - near.mean(axis=1, keepdims=True))[2][:, 0]
        return np.where(np.abs(tangents) < 1e-9, 0, tangents)

    @cached_property
    def box(self) -> Real:
        reach = self.gauge / 2 * np.abs(self.tangents(self.channels)).max(axis=0)
        return np.array([-reach, reach])

    @property
    def sizes(self) -> Real:
        return np.array([self.gauge])

    def rows(self, point_rows: PointRows, points: Real, kind: Kind) -> Rows:
        if kind not in STRAINS:  # a hydrophone or a geophone beside the fibre
            return point_rows(points, kind)
        motions = [name for name in AXES if name != "crossline" or points.shape[1] == 3]
        tangents, parts = self.tangents(points), []
        for end in (-1, 1):
            places = points + end * self.gauge / 2 * tangents
            for cosines, motion in zip(tangents.T, motions, strict=True):
                if cosines.any():
                    parts.append(scaled(point_rows(places, motion), end * cosines / self.gauge))
        rate = added(parts)
        if kind == "strain-rate":
            return rate
        # Strain is the integral of its rate, and ∂/∂t is −iω.
        return {factor._replace(time=factor.time - 1): -x for factor, x in rate.items()}


Sensor = StationArray | Fibre | None
