"""This module smooths a model update over a length that varies, as the local wavelength does."""

import numpy as np
from scipy.ndimage import gaussian_filter

from parwri.arrays import Real

_WIDER = 2.0  # the horizontal width of the filter over its vertical one


class LocalSmoothing:
    """This is a Gaussian filter whose vertical standard deviation `length` (m) varies by node.

    It blends a few stationary filters, an octave apart. A wider one also lowers amplitudes more, so
    fast rock changes less than slow soil, where the data resolve more detail.
    """

    def __init__(self, length: Real, spacing: tuple[float, ...]) -> None:
        # A narrower filter does nothing, and a wider one nothing more.
        sides = np.multiply(length.shape, spacing)
        length = gaussian_filter(np.clip(length, min(spacing) / 8, sides.max()), 2)
        shortest = float(length.min())
        octaves = np.log2(length / shortest)
        cells = shortest * np.where(np.arange(length.ndim) > 0, _WIDER, 1) / spacing
        self._parts = [
            (np.maximum(1 - np.abs(octaves - octave), 0), cells * 2**octave)
            for octave in range(int(octaves.max()) + 2)
        ]

    def __call__(self, field: Real) -> Real:
        return np.asarray(sum(w * gaussian_filter(field, width) for w, width in self._parts))

    def transposed(self, field: Real) -> Real:
        return np.asarray(sum(gaussian_filter(w * field, width) for w, width in self._parts))
