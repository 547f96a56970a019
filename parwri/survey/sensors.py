"""Stations that are more than a point: arrays of elements, and fibres.

Stations' rows on a mesh, as sums of fixed matrices whose factors follow the frequency.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from parwri.arrays import Real, Sparse


class Factor(NamedTuple):
    """(iω)^`time` × k_y^`across` × exp(iω `delay`), with the delay in s."""

    time: int = 0
    across: int = 0
    delay: float = 0.0

    def at(self, omega: complex, wavenumber: complex) -> complex:
        late = complex(np.exp(1j * omega * self.delay))
        return (1j * omega) ** self.time * wavenumber**self.across * late


# Real CSR matrices (stations, nodes).
Rows = dict[Factor, Sparse]


def evaluated(rows: Rows, omega: complex, wavenumber: complex) -> Sparse:
    """A matrix that needs no factor stays real, and is not copied."""
    terms = [
        matrix if factor == Factor() else matrix * factor.at(omega, wavenumber)
        for factor, matrix in rows.items()
    ]
    return sum(terms[1:], terms[0])


def scaled(rows: Rows, factors: Real) -> Rows:
    """Each station's row times its own factor, in place."""
    for matrix in rows.values():
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    return rows


def added(parts: Iterable[Rows]) -> Rows:
    """For the same stations."""
    total: Rows = {}
    for part in parts:
        for factor, matrix in part.items():
            total[factor] = total[factor] + matrix if factor in total else matrix
    return total


def stacked(parts: list[Rows]) -> Rows:
    """For the stations of all `parts`, one after the other."""
    shapes = [next(iter(part.values())).shape for part in parts]
    total: Rows = {}
    for factor in sorted(set().union(*parts)):
        pieces = [
            part.get(factor, sp.csr_array(shape)) for part, shape in zip(parts, shapes, strict=True)
        ]
        total[factor] = sp.csr_array(sp.vstack(pieces, "csr"))
    return total


Kind = Literal["pressure", "vertical", "crossline", "inline", "strain", "strain-rate"]
STRAINS: tuple[Kind, ...] = "strain", "strain-rate"
PointRows = Callable[[Real, Kind], Rows]  # of single points (n, ndim)

_MOTIONS: dict[int, tuple[Kind, ...]] = {
    2: ("vertical", "inline"),
    3: ("vertical", "crossline", "inline"),
}
_AROUND = 3  # channels that give a fibre's direction: one and its two neighbours


class Extended(Protocol):
    """A station that is made of points."""

    @property
    def box(self) -> Real:
        """(2, ndim): the least and the greatest offset (m) of those, for the near field."""

    @property
    def sizes(self) -> Real:
        """All its numbers, flat. A resumed run must have the same."""

    def rows(self, point_rows: PointRows, points: Real, kind: Kind) -> Rows:
        """Of the stations at the `points`. `point_rows` takes pressure or a direction of motion."""


@dataclass(frozen=True, eq=False)
class StationArray:
    """Each station is Σ weight × exp(iω delay) × a point at an offset from it.

    offsets: (e, ndim), in m along the grid's axes. weights, delays: (e,), the delays in s.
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
    """Distributed acoustic sensing, over a `gauge` length (m) around each of the `channels`.

    The strain rate is the difference of the particle velocity along the fibre between the gauge's
    ends, over its length. Extension is positive.
    """

    gauge: float
    channels: Real

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.channels)

    def tangents(self, points: Real) -> Real:
        """(n, ndim): the principal axis of the nearest channels. Its sign does not matter."""
        near = self.channels[self._tree.query(points, min(_AROUND, len(self.channels)))[1]]
        tangents = np.linalg.svd(near - near.mean(axis=1, keepdims=True))[2][:, 0]
        return np.where(np.abs(tangents) < 1e-9, 0, tangents)

    @cached_property
    def box(self) -> Real:
        """As `StationArray.box`, for all channels."""
        reach = self.gauge / 2 * np.abs(self.tangents(self.channels)).max(axis=0)
        return np.array([-reach, reach])

    @property
    def sizes(self) -> Real:
        return np.array([self.gauge])

    def rows(self, point_rows: PointRows, points: Real, kind: Kind) -> Rows:
        tangents, parts = self.tangents(points), []
        for end in (-1, 1):
            places = points + end * self.gauge / 2 * tangents
            for cosines, motion in zip(tangents.T, _MOTIONS[points.shape[1]], strict=True):
                if cosines.any():
                    parts.append(scaled(point_rows(places, motion), end * cosines / self.gauge))
        rate = added(parts)
        if kind == "strain-rate":
            return rate
        # In time, ∂/∂t is −iω.
        return {factor._replace(time=factor.time - 1): -x for factor, x in rate.items()}


Sensor = Extended | None
