"""How far first breaks can be trusted."""

import numpy as np
from scipy.spatial import KDTree

from parwri.arrays import Real
from parwri.methods.picking.picker import Breaks
from parwri.methods.picking.sections import STEPS


def reciprocal_misses(sources: Real, receivers: Real, breaks: Breaks, period: float) -> Real:
    """Each pick less that of the opposite path (s), or NaN where no trace runs near that path.

    `sources` and `receivers` have a row for each pick.
    """
    distance = np.linalg.norm(receivers - sources, axis=1)
    apart, other = KDTree(np.hstack([sources, receivers])).query(np.hstack([receivers, sources]))
    miss = breaks.time - breaks.time[other] - breaks.slowness * (distance - distance[other])
    # Within a quarter of the slowest wavelength, two stations see the same ground.
    reach = period / 4 / (np.quantile(breaks.slowness, 0.95) + 1e-300)
    return np.where((apart < np.minimum(reach, distance / 2)), miss, np.nan)


def pick_errors(breaks: Breaks, misses: Real, period: float) -> Real:
    """In s. A pick with no opposite path gets the usual miss of those that have one."""
    paired = np.isfinite(misses)
    usual = np.median(np.abs(misses[paired])) if paired.any() else 0.0
    opposite = np.where(paired, misses, usual)
    return np.sqrt((period / STEPS / 2) ** 2 + breaks.scatter**2 + opposite**2 / 2)
