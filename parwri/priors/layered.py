"""This module describes a change of a 2D model by the detail that surface waves can resolve."""

import numpy as np
import scipy.sparse as sp
from scipy.fft import dct, idct
from scipy.ndimage import gaussian_filter1d

from parwri.arrays import Real

_GROWTH = 1.3  # the ratio of the depths of two levels, far under the surface
_TREND = 3.0  # by which a change of a whole level is likelier than its longest ripple
_ALIKE = 0.6  # the correlation of neighbouring levels, in the scale of `_GROWTH`


class LayeredChange:
    """This maps coefficients x (levels, nx), which are likely to be near 1, to a smooth field.

    The levels follow the surface, under which each node has its `cover` (nz, nx) in m. Near it they
    are a tenth of the shortest `wavelength` (m) apart, and they spread with depth. Along a level,
    the spectrum falls as one over the wavenumber, and ends at ripples that are twice as long as
    that wavelength, or as the waves that reach it. The columns are `dx` (m) apart.
    """

    def __init__(self, cover: Real, dx: float, wavelength: float) -> None:
        first, columns = wavelength / 10 / (_GROWTH - 1), cover.shape[1]
        level = np.log1p(np.maximum(cover, 0) / first) / np.log(_GROWTH)
        upper, count = level.astype(int), int(level.max()) + 2
        self.shape, self._nodes = (count, columns), cover.shape
        above, share = (upper * columns + np.arange(columns)).ravel(), (level - upper).ravel()
        places = np.tile(np.arange(cover.size), 2), np.r_[above, above + columns]
        self._between = sp.csr_array(
            (np.r_[1 - share, share], places), (cover.size, count * columns)
        )

        depth = first * (_GROWTH ** np.arange(count) - 1)
        shortest = 2 * np.hypot(wavelength, 2 * depth)[:, None]
        wavenumber = np.arange(columns) / (2 * columns * dx)
        spectrum = np.exp(-((wavenumber * shortest) ** 2) / 2) / np.sqrt(np.arange(columns) + 1)
        spectrum[:, 0] *= _TREND
        self._spectrum = spectrum * np.sqrt(columns / np.sum(spectrum[0] ** 2))
        apart = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
        self._mixing = np.linalg.cholesky(_ALIKE**apart)

    def __call__(self, x: Real) -> Real:
        levels = idct(self._spectrum * (self._mixing @ x), norm="ortho")
        return (self._between @ levels.ravel()).reshape(self._nodes)

    def transposed(self, field: Real) -> Real:
        levels = (self._between.T @ field.ravel()).reshape(self.shape)
        return self._mixing.T @ (self._spectrum * dct(levels, norm="ortho"))

    def blurred(self, power: Real) -> Real:
        """Return a `power` (count, levels, nx) of x, averaged over similar levels and ripples."""
        numbers = 1 + np.arange(self.shape[1])
        weights = np.exp(-2 * np.log(numbers[:, None] / numbers) ** 2) / numbers
        along = power @ (weights / weights.sum(axis=1, keepdims=True)).T
        return np.asarray(gaussian_filter1d(along, 1.0, axis=1, mode="nearest"))
