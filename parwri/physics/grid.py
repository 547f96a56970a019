"""The user's regular grid, for any number of axes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from parwri.arrays import Mask, Real


def axis_names(ndim: int) -> str:
    """Axis letters in array order: "zx" in 2D, "zyx" in 3D."""
    return "zx" if ndim == 2 else "zyx"


@dataclass(frozen=True)
class Grid:
    """Nodes, spacing (m) and position of node 0 (m), each in array order: depth first."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def names(self) -> str:
        return axis_names(self.ndim)

    @property
    def end(self) -> tuple[float, ...]:
        """Position of the last node (m)."""
        return tuple(float(self.coordinates(axis)[-1]) for axis in range(self.ndim))

    def coordinates(self, axis: int) -> Real:
        return self.origin[axis] + self.spacing[axis] * np.arange(self.shape[axis], dtype=float)

    def locate(self, points: Real) -> Real:
        """Fractional node indices of `points` (n, ndim)."""
        return (points - np.array(self.origin)) / np.array(self.spacing)

    def sample(self, model: Real, points: Real) -> Real:
        """A model at `points` (n, ndim), by linear interpolation."""
        return map_coordinates(model, self.locate(points).T, order=1, mode="nearest")

    def contains(self, points: Real) -> Mask:
        """Which of `points` (n, ndim) lie on the grid, up to the rounding of trace headers."""
        index = self.locate(points)
        return np.all((index > -1e-2) & (index < np.array(self.shape) - 1 + 1e-2), axis=1)


def describe_extent(low: Real | tuple[float, ...], high: Real | tuple[float, ...]) -> str:
    """A box in words, x first: "x 0 to 6000 m, z 0 to 1750 m"."""
    parts = zip(axis_names(len(low)), low, high, strict=True)
    return ", ".join(f"{name} {a:.10g} to {b:.10g} m" for name, a, b in reversed(list(parts)))
