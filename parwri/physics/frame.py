"""Where the grid lies on the map."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parwri.arrays import Real
from parwri.physics.grid import Grid


@dataclass(frozen=True)
class MapFrame:
    """x = y = 0 lies at the `origin` (easting, northing), in m.

    x runs at the `azimuth`, in degrees clockwise from north, and y 90° to the left of it.
    """

    origin: tuple[float, float] = (0.0, 0.0)
    azimuth: float = 90.0

    @property
    def _axes(self) -> Real:
        """The directions of x and of y, a row each."""
        angle = math.radians(self.azimuth)
        east, north = round(math.sin(angle), 15), round(math.cos(angle), 15)
        return np.array([[east, north], [-north, east]])

    def to_map(self, places: Real) -> Real:
        """From rows (x, y) to rows (easting, northing)."""
        return places @ self._axes + self.origin

    def to_grid(self, places: Real) -> Real:
        """The inverse of `to_map`."""
        return (places - self.origin) @ self._axes.T

    def columns(self, grid: Grid) -> tuple[Real, Real]:
        """The easting and the northing of the grid's columns, each (nx,) or (ny, nx)."""
        y = grid.coordinates(1)[:, None] if grid.ndim == 3 else 0.0
        places = self.to_map(np.stack(np.broadcast_arrays(grid.coordinates(-1), y), axis=-1))
        return places[..., 0], places[..., 1]

    def saved(self) -> dict[str, Real]:
        """As datasets of a result or a model file."""
        return {"map/origin": np.array(self.origin), "map/azimuth": np.array(self.azimuth)}

    @classmethod
    def restored(cls, datasets: Mapping[str, Any]) -> "MapFrame | None":
        if "map/origin" not in datasets:
            return None
        east, north = datasets["map/origin"][()].tolist()
        return cls((east, north), float(datasets["map/azimuth"][()]))
