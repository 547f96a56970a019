"""The lattice: as few of the receivers as determine a wave at all of them.

Their count follows from the wavelengths across the survey, however many receivers there are.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dpstrf
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import j0

from parwri.arrays import Index, Real, rounded
from parwri.physics.neighbours import in_cells, tiles
from parwri.physics.survey import Survey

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
    """By pivoted Cholesky, on the correlation of waves that come from all directions."""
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


@lru_cache(64)
def _choose(positions: bytes, ndim: int, sources: int, wavelength: float) -> Index | None:
    receivers = np.frombuffer(positions).reshape(-1, ndim)
    if len(receivers) <= _FEW:
        return np.arange(len(receivers))
    # On a carpet the count grows as the frequency squared. It may cost two gradients.
    most = np.inf if ndim == 2 else max(2 * sources, _MOST_FEW_3D)
    if len(_one_a_cell(receivers, wavelength / 2)) > most:
        return None
    kept = _thinned(receivers, wavelength)
    return kept if len(kept) <= most else None


def lattice_of(survey: Survey, wavelength: float) -> Index | None:
    """Rows of the survey's receivers, for the shortest `wavelength` (m). None if too many."""
    receivers, wavelength = np.asarray(survey.receivers, float), float(rounded(wavelength, 20))
    return _choose(receivers.tobytes(), receivers.shape[1], len(survey.sources), wavelength)


def serving(lattice: KDTree, receivers: Real, wavelength: float) -> Index:
    """The points of the `lattice` that determine a wave at the `receivers`: those around them."""
    places = receivers[_one_a_cell(receivers, wavelength / 8)]
    return np.unique(np.concatenate(lattice.query_ball_point(places, wavelength))).astype(int)
