"""Salt flooding: a fast body's velocity, carried down from its top."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter

from parwri.arrays import Mask, Real


def flooded(
    velocity: Real, first: Real, free: Mask, spacing: tuple[float, ...], frequency: float
) -> Real:
    """`velocity` (m/s), with each value carried down by a quarter wavelength at this `frequency`.

    Data without low frequencies show the top of salt as a fast layer of about that thickness, over
    a false slow one. So nothing further down stays slower than in the `first` model either.
    """
    quarter = velocity.min() / frequency / 4
    widths = [1] + [2 * round(quarter / h / 2) + 1 for h in spacing[1:]]
    smooth = uniform_filter(velocity * free, widths, mode="nearest")  # or it would leave streaks
    reach = max(round(smooth.max() / frequency / 4 / spacing[0]), 1)
    carried = maximum_filter1d(smooth, reach + 1, axis=0, mode="nearest", origin=reach // 2)
    under = np.maximum.accumulate(smooth, axis=0) > carried
    return np.where(free, np.maximum.reduce([velocity, carried, under * first]), velocity)
