"""First arrivals from one source, by factored fast marching (Treister and Haber, 2016)."""

from dataclasses import dataclass

import numpy as np
from eikonalfm import factored_fast_marching
from scipy.ndimage import map_coordinates

from parwri.arrays import Real
from parwri.physics.acoustics import Thomsen
from parwri.physics.grid import Grid

_PASSES = 4  # with VTI. They give the times to 0.5%.


@dataclass(frozen=True, eq=False)
class Wavefront:
    """The time is `factor` (s/m) times the distance from the `source`, a fractional node index.

    The arrays lie on the grid moved by −`offset` cells, which puts a node on the source.
    lean: in VTI, the ray's horizontal slope over that of the wavefront's normal.
    """

    grid: Grid
    source: Real
    offset: Real
    factor: Real
    lean: Real | None

    def times(self, receivers: Real) -> Real:
        """In s."""
        index = self.grid.locate(receivers)
        factor = map_coordinates(self.factor, (index + self.offset).T, order=1, mode="nearest")
        return factor * np.linalg.norm((index - self.source) * self.grid.spacing, axis=1)


def _horizontal_share(factor: Real, arms: tuple[Real, ...], spacing: Real) -> Real:
    """sin² of the angle between the wavefront's normal and the vertical."""
    distance = sum(arm**2 for arm in arms)
    slopes = zip(np.gradient(factor, *spacing), arms, strict=True)
    squares = np.array([(slope * distance + factor * arm) ** 2 for slope, arm in slopes])
    return squares[1:].sum(axis=0) / (squares.sum(axis=0) + 1e-300)


def _phase_speed(epsilon: Real, delta: Real, sine: Real) -> Real:
    """Over the vertical velocity, for `sine` = sin²θ, in acoustic VTI (Alkhalifah, 2000)."""
    elliptic = 1 + 2 * epsilon * sine
    root = np.sqrt(np.maximum(elliptic**2 - 8 * (epsilon - delta) * sine * (1 - sine), 0))
    return np.sqrt((elliptic + root) / 2)


def march(grid: Grid, slowness: Real, source: Real, thomsen: Thomsen | None) -> Wavefront:
    """`slowness` (s/m) is the vertical one.

    VTI is a fixed point of isotropic solutions, each with the phase velocity in the directions of
    the one before (Waheed, Yarman and Flagg, 2015).
    """
    h, start = np.array(grid.spacing), np.clip(grid.locate(source), 0, np.array(grid.shape) - 1)
    node = np.rint(start).astype(int)

    def moved(model: Real) -> Real:
        for axis, part in enumerate(start - node):
            neighbours = np.arange(model.shape[axis]) + int(np.sign(part))
            beside = np.take(model, neighbours, axis, mode="clip")
            model = model + abs(part) * (beside - model)
        return model

    vertical = 1 / moved(slowness)
    if thomsen is None:
        factor = factored_fast_marching(vertical, node, h, 2)
        return Wavefront(grid, start, node - start, factor, None)
    epsilon, delta, factor = moved(thomsen.epsilon), moved(thomsen.delta), np.ones(grid.shape)
    arms = np.ix_(*(d * (np.arange(n) - i) for d, n, i in zip(h, grid.shape, node, strict=True)))
    for _ in range(_PASSES):
        sine = _horizontal_share(factor, arms, h)
        speed = _phase_speed(epsilon, delta, sine)
        factor = factored_fast_marching(vertical * speed, node, h, 2)
    bend = 2 * (epsilon - delta) / speed**2
    lean = (1 + 2 * epsilon - bend * (1 - sine)) / (1 - bend * sine)
    return Wavefront(grid, start, node - start, factor, lean)
