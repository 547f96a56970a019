"""The covariance K as a filter along the receivers, from the data of a few random sources."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from parwri.arrays import Complex, Index, Real
from parwri.simulation.covariance import Patch, Spread
from parwri.simulation.window import Window
from parwri.survey.gathers import tiles

# Solves for a filter, and the modes that each gain is averaged over. They give it to 11%.
FILTER_SAMPLES, _AVERAGED = 16, 5
_TILES = 125, 1000  # the fewest and the most receivers that are filtered together
_FILTER_ENTRIES = 2**25  # on a spread, beyond which its tiles shrink
_FAINT = 1e-6  # of the strongest mode: far under any penalty


def _filter(
    spread: Spread, receivers: Real, samples: Complex, wavelength: float, dtype: type
) -> Patch:
    """Return the power of the `samples` (m, count) in patterns of rising wavenumber.

    The eigenvectors of any kernel whose spectrum falls are such patterns, on any geometry. This
    one's falls steeply where waves turn evanescent, as K's does, so that little leaks across.
    """
    phase = np.maximum(2 * np.pi * cdist(receivers, receivers) / wavelength, 1e-2)
    travelling = 3 * (np.sin(phase) - phase * np.cos(phase)) / phase**3
    kernel = travelling + 1e-3 / (1 + phase**2 / 4)
    patterns = eigh(kernel, check_finite=False, driver="evd")[1]
    power = np.mean(np.abs(patterns.T @ samples) ** 2, axis=1, dtype=float)
    power = uniform_filter1d(power, _AVERAGED, mode="reflect")
    kept = power > _FAINT * power.max()
    return Patch(spread, (patterns[:, kept] * np.sqrt(power[kept])).astype(dtype), power[kept])


def tile_size(receivers: int) -> int:
    """Return how many of so many `receivers` are filtered together. Memory goes as its square."""
    return int(np.clip(_FILTER_ENTRIES // max(receivers, 1), *_TILES))


def filters(
    window: Window, samples: Callable[[Index], Complex], wavelength: float, dtype: type = float
) -> list[Patch]:
    """Return the patches of a `window`, whose patterns have this `dtype`.

    `samples(rows)` gives the data (m, count) of white noise, at those of the window's receivers.
    """
    patches = []
    for spread in window.spreads:
        points = window.local.receivers[window.rows(spread.stations)]
        for number, columns in enumerate(tiles(points, tile_size(len(points)))):
            tile = spread.tile(number, columns)
            data = samples(window.rows(tile.stations))
            patches.append(_filter(tile, points[columns], data, wavelength, dtype))
    return patches


def tile_count(receivers: int) -> int:
    """Return how many of so many `receivers` lie in one tile."""
    most = tile_size(receivers)
    while receivers > most:
        receivers = -(-receivers // 2)
    return receivers
