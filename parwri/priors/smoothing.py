"""Changes to a model that are as smooth as the waves at each place are long."""

import numpy as np
from scipy.ndimage import gaussian_filter

from parwri.arrays import Real

_WIDER = 2.0  # times as wide as deep


class LocalSmoothing:
    """A Gaussian whose vertical standard deviation is `length` (m), which differs by node.

    It blends a few even ones, an octave apart. A wide one also takes more off the size of what it
    smooths, so fast rock changes less than slow soil, where the data see more detail.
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
        return np.sum(
            [share * gaussian_filter(field, width) for share, width in self._parts], axis=0
        )

    def transposed(self, field: Real) -> Real:
        return np.sum(
            [gaussian_filter(share * field, width) for share, width in self._parts], axis=0
        )
