"""How much of the model lies where transmitted waves can pass.

Reflections place interfaces, but only waves that pass through the rock measure its velocity.
"""

import numpy as np

from parwri.arrays import Mask, Real
from parwri.physics.grid import Grid
from parwri.physics.survey import Survey


def turning_depth(profile: Real, spacing: float, offset: float) -> float:
    """Return the depth (m) of the deepest ray that comes back up within this `offset` (m).

    The `profile` holds the velocities under the stations, at this `spacing` (m).
    """
    deepest = 0.0
    for row in np.flatnonzero(profile[1:] > np.maximum.accumulate(profile)[:-1]) + 1:
        sines = profile[:row] / profile[row]
        if 2 * spacing * np.sum(sines / np.sqrt(1 - sines**2)) <= offset:
            deepest = row * spacing
    return deepest


def crossed_share(
    grid: Grid, velocity: Real, free: Mask, survey: Survey, wavelength: float
) -> float:
    """Return the share of the `free` nodes that lie between the stations, or above diving rays.

    Waves also feel what lies within half their `wavelength` (m) of those.
    """
    stations = np.vstack([survey.sources, survey.receivers])
    low, high = stations.min(axis=0), stations.max(axis=0)
    top = int(np.searchsorted(grid.coordinates(0), low[0]))
    profile = 1 / np.mean(1 / velocity.reshape(len(velocity), -1), axis=1)
    offset = max(float(slab.distances.max(initial=0)) for _, slab in survey.slabs())
    high[0] = max(high[0], low[0] + turning_depth(profile[top:], grid.spacing[0], offset))
    low, high, inside = low - wavelength / 2, high + wavelength / 2, []
    for axis in range(grid.ndim):
        places = grid.coordinates(axis)
        inside.append((places >= low[axis]) & (places <= high[axis]))
    return float(free[np.ix_(*inside)].sum() / free.sum())
