"""The covariance K = P G Gᴴ Pᴴ of the data of random sources, as its modes on each spread.

K has a row and a column for each receiver, and is never formed. It is measured on a lattice, which
is as few of the receivers as determine a wave at all of them. Their count follows from the
wavelengths across the survey. Where that is too large, K is taken as a filter along the receivers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dpstrf
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import j0

from parwri.arrays import Array, Complex, Index, Real, Sparse, rounded
from parwri.parallel import sharing
from parwri.parallel.comm import Comm
from parwri.survey.gathers import in_cells, tiles
from parwri.survey.geometry import Survey


@dataclass(frozen=True, eq=False)
class Spread:
    """A set of m receivers, and the g of this rank's `gathers` that use them.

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


def spreads_of(survey: Survey, own: slice, gathers: slice = slice(None)) -> list[Spread]:
    """Return the spreads of this rank's `own` gathers, or of some `gathers` among them.

    Gathers on a fixed spread share it, gaps and all. Every other gather has one of its own.
    """
    local, fixed = survey.part(own), survey.fixed_spread
    chosen = np.zeros(len(local.sources), bool)
    chosen[gathers] = True
    sharing = fixed[own] & chosen
    found = []
    if sharing.any():
        traces = np.full((sharing.sum(), len(local.receivers)), -1, np.int32)
        mine = np.flatnonzero(sharing[local.shot])
        row = np.cumsum(sharing) - 1
        traces[row[local.shot[mine]], local.receiver[mine]] = mine
        stations = np.arange(len(local.receivers))
        found.append(Spread(np.flatnonzero(sharing), stations, traces, int(fixed.sum()), (0,)))
    for shot in np.flatnonzero(chosen & ~sharing & (np.diff(local.starts) > 0)):
        traces = np.arange(local.starts[shot], local.starts[shot + 1], dtype=np.int32)
        name = (1 + own.start + int(shot),)
        found.append(Spread(np.array([shot]), local.receiver[traces], traces[None], 1, name))
    return found


# Sources near the receivers make evanescent waves, which are finer than the slowest that travels.
# At twice its wavenumber they still outweigh the least λ in a small or strongly absorbing model.
_FINER = 3.0
_TOLERANCE = 1e-3  # of the energy of such waves, at the receiver that is determined worst
_SAME_PLACE = 0.01  # wavelengths
_TILES = 400, 900  # receivers that are thinned together, in a first round and in a second
_FEW = 64  # receivers, which are not worth thinning
_MOST_FEW_3D = 128


def _one_a_cell(points: Real, size: float) -> Index:
    cell = in_cells(points, size)[1]
    return np.sort(np.unique(cell, return_index=True)[1])


def _pivots(points: Real, wavenumber: float) -> Index:
    """Choose points by pivoted Cholesky, on the correlation of waves from all directions."""
    phase = wavenumber * cdist(points, points)
    correlation = j0(phase) if points.shape[1] == 2 else np.sinc(phase / np.pi)
    # A regular spread is full of ties, which rounding would decide differently on each processor.
    uneven = 1 + 1e-6 * np.sin(np.arange(len(points)))
    _, order, rank, _ = dpstrf(correlation * np.outer(uneven, uneven), tol=_TOLERANCE)
    return np.sort(order[:rank] - 1)


def _thinned(receivers: Real, wavelength: float) -> Index:
    kept = _one_a_cell(receivers, _SAME_PLACE * wavelength)
    wavenumber = _FINER * 2 * np.pi / wavelength
    for size in _TILES:
        parts = [kept[tile] for tile in tiles(receivers[kept], size)]
        kept = np.sort(np.concatenate([p[_pivots(receivers[p], wavenumber)] for p in parts]))
        if len(parts) == 1:
            break
    return kept


@lru_cache(256)
def _choose(positions: bytes, ndim: int, sources: float, wavelength: float) -> Index | None:
    receivers = np.frombuffer(positions).reshape(-1, ndim)
    if len(receivers) <= _FEW:
        return np.arange(len(receivers))
    # On a carpet the count grows as the frequency squared. It may cost two gradients.
    most = max(2 * sources, _MOST_FEW_3D)
    if len(_one_a_cell(receivers, wavelength / 2)) > most:
        return None
    kept = _thinned(receivers, wavelength)
    return kept if len(kept) <= most else None


def lattice_of(survey: Survey, wavelength: float, limited: bool = True) -> Index | None:
    """Return the receivers' rows for the shortest `wavelength` (m).

    If their count is `limited` and they are too many, return None.
    """
    receivers, wavelength = np.asarray(survey.receivers, float), float(rounded(wavelength, 20))
    ndim = receivers.shape[1]
    sources = len(survey.sources) if limited and ndim == 3 else np.inf
    if (components := survey.components[1]) is None:
        return _choose(receivers.tobytes(), ndim, sources, wavelength)
    rows = [np.zeros(0, int)]
    for own in (np.flatnonzero(components == each) for each in np.unique(components)):
        if (kept := _choose(receivers[own].tobytes(), ndim, sources, wavelength)) is None:
            return None
        rows.append(own[kept])
    return np.sort(np.concatenate(rows))


def serving(lattice: KDTree, receivers: Real, wavelength: float) -> Index:
    """Return the points of the `lattice` around the `receivers`, which determine a wave there."""
    places = receivers[_one_a_cell(receivers, wavelength / 8)]
    return np.unique(np.concatenate(lattice.query_ball_point(places, wavelength))).astype(int)


@dataclass(frozen=True, eq=False)
class Patch:
    """On a `spread` of m receivers, K = F Fᴴ. The `factor` F (m, r) has orthogonal columns.

    eigenvalues: (r,), their squared lengths.
    On a lattice, column j holds the data of the sources Gᴴ Pᴴ `strengths`[:, j], where P samples
    the lattice's `points`.
    """

    spread: Spread
    factor: Array
    eigenvalues: Real
    points: Index | None = None
    strengths: Complex | None = None


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of K/ξ at this rank's gathers. ξ (`xi`) is the largest eigenvalue on any spread.

    `lattices` hold P B for the points that the patches name, in each of the rank's windows. There
    are none if the patches hold a filter.
    """

    patches: list[Patch]
    xi: float
    lattices: Sequence[Sparse] = ()

    @classmethod
    def none(cls, survey: Survey, own: slice) -> "Modes":
        """Return K = 0, which leaves plain least squares."""
        spreads = spreads_of(survey, own)
        return cls([Patch(s, np.zeros((len(s.stations), 0)), np.zeros(0)) for s in spreads], 1.0)

    def on_node(self, team: Comm) -> "Modes":
        """Let a node's ranks share large factors, as on a fixed spread. This is collective."""
        factors = [patch.factor for patch in self.patches]
        if (
            team.size == 1
            or max(team.gather(sum(x.nbytes for x in factors))) < sharing.LEAST_SHARED
        ):
            return self
        joined = team.on_node(np.concatenate([x.ravel() for x in factors] or [np.zeros(0)]))
        parts = np.split(joined, np.cumsum([x.size for x in factors]))
        pairs = zip(self.patches, parts, strict=False)
        return replace(
            self, patches=[replace(p, factor=x.reshape(p.factor.shape)) for p, x in pairs]
        )

    @classmethod
    def scaled(cls, patches: list[Patch], team: Comm, lattices: Sequence[Sparse] = ()) -> "Modes":
        """Return the modes of K/ξ, by scaling the `patches` of K in place. This is collective."""
        xi = max(team.gather(max((p.eigenvalues.max(initial=0) for p in patches), default=0)))
        for patch in patches:
            patch.factor[:] /= np.sqrt(xi)
            if patch.strengths is not None:
                patch.strengths[:] /= np.sqrt(xi)
        return cls([replace(p, eigenvalues=p.eigenvalues / xi) for p in patches], xi, lattices)
