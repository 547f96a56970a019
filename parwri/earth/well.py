"""This module holds the velocity log of a well, at its positions in the grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parwri.arrays import Array, Real
from parwri.earth.grid import Grid


@dataclass(frozen=True, eq=False)
class Well:
    """This holds `points` (n, ndim) along a well, and the cell-averaged `velocity` (m/s) there."""

    name: str
    points: Real
    velocity: Real

    def miss(self, grid: Grid, velocity: Real) -> float:
        """Return the rms of a model's relative difference from the log."""
        shares = grid.sample(velocity, self.points) / self.velocity - 1
        return float(np.sqrt(np.mean(shares**2)))


def saved(wells: Sequence[Well]) -> dict[str, Array]:
    """Return the wells as datasets of a result."""
    arrays = {}
    for number, well in enumerate(wells, 1):
        arrays[f"wells/{number}/name"] = np.frombuffer(well.name.encode(errors="replace"), np.uint8)
        arrays[f"wells/{number}/points"] = well.points
        arrays[f"wells/{number}/velocity"] = well.velocity
    return arrays


def restored(arrays: Mapping[str, Array]) -> list[Well]:
    wells: list[Well] = []
    while f"{(group := f'wells/{len(wells) + 1}')}/name" in arrays:
        name = arrays[f"{group}/name"].tobytes().decode()
        wells.append(Well(name, arrays[f"{group}/points"], arrays[f"{group}/velocity"]))
    return wells
