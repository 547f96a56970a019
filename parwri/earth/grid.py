"""This module defines the user's regular grid, for any number of axes, and its place on the map."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from parwri.arrays import Mask, Real


def axis_names(ndim: int) -> str:
    """Return the axis letters in array order: "zx" in 2D, and "zyx" in 3D."""
    return "zx" if ndim == 2 else "zyx"


@dataclass(frozen=True)
class Grid:
    """This holds the node counts, the spacing (m) and node 0's position (m), each depth first."""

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
        """Return the position of the last node (m)."""
        return tuple(float(self.coordinates(axis)[-1]) for axis in range(self.ndim))

    def coordinates(self, axis: int) -> Real:
        return self.origin[axis] + self.spacing[axis] * np.arange(self.shape[axis], dtype=float)

    def cropped(self, box: tuple[slice, ...]) -> "Grid":
        """Return the grid of the nodes in a `box`."""
        axes = [self.coordinates(axis)[part] for axis, part in enumerate(box)]
        return Grid(tuple(map(len, axes)), self.spacing, tuple(float(x[0]) for x in axes))

    def locate(self, points: Real) -> Real:
        """Return the fractional node indices of `points` (n, ndim)."""
        return (points - np.array(self.origin)) / np.array(self.spacing)

    def sample(self, model: Real, points: Real) -> Real:
        """Return a model at `points` (n, ndim), by linear interpolation."""
        return map_coordinates(model, self.locate(points).T, order=1, mode="nearest")

    def contains(self, points: Real) -> Mask:
        """Return which `points` (n, ndim) lie on the grid, up to the rounding of trace headers."""
        index = self.locate(points)
        return np.all((index > -1e-2) & (index < np.array(self.shape) - 1 + 1e-2), axis=1)


def describe_extent(low: Real | tuple[float, ...], high: Real | tuple[float, ...]) -> str:
    """Return a box in words, x first: "x 0 to 6000 m, z 0 to 1750 m"."""
    parts = zip(axis_names(len(low)), low, high, strict=True)
    return ", ".join(f"{name} {a:.10g} to {b:.10g} m" for name, a, b in reversed(list(parts)))


@dataclass(frozen=True)
class MapFrame:
    """This places the grid on the map, with x = y = 0 at the `origin` (easting, northing), in m.

    x runs at the `azimuth`, in degrees clockwise from north, and y runs 90° to the left of it.
    """

    origin: tuple[float, float] = (0.0, 0.0)
    azimuth: float = 90.0

    @property
    def _axes(self) -> Real:
        """Return the directions of x and of y, as rows."""
        angle = math.radians(self.azimuth)
        east, north = round(math.sin(angle), 15), round(math.cos(angle), 15)
        return np.array([[east, north], [-north, east]])

    def to_map(self, places: Real) -> Real:
        """Convert rows (x, y) to rows (easting, northing)."""
        return places @ self._axes + self.origin

    def to_grid(self, places: Real) -> Real:
        """Convert rows (easting, northing) to rows (x, y)."""
        return (places - self.origin) @ self._axes.T

    def columns(self, grid: Grid) -> tuple[Real, Real]:
        """Return the easting and the northing of the grid's columns, each (nx,) or (ny, nx)."""
        y = grid.coordinates(1)[:, None] if grid.ndim == 3 else 0.0
        places = self.to_map(np.stack(np.broadcast_arrays(grid.coordinates(-1), y), axis=-1))
        return places[..., 0], places[..., 1]

    def saved(self) -> dict[str, Real]:
        """Return the frame as datasets of a result or a model file."""
        return {"map/origin": np.array(self.origin), "map/azimuth": np.array(self.azimuth)}

    @classmethod
    def restored(cls, datasets: Mapping[str, Any]) -> "MapFrame | None":
        if "map/origin" not in datasets:
            return None
        east, north = datasets["map/origin"][()].tolist()
        return cls((east, north), float(datasets["map/azimuth"][()]))
