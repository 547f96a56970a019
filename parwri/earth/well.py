"""This module holds the velocity log of a well, at its positions in the grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parwri.arrays import Array, Real
from parwri.earth.grid import Grid
from parwri.result import Result


@dataclass(frozen=True, eq=False)
class Well:
    """This holds `points` (n, ndim) along a well, and the cell-averaged `velocity` (m/s) there.

    `dataset` names the result's model that it checks, which is "vs" for a log of shear waves.
    """

    name: str
    points: Real
    velocity: Real
    dataset: str = "velocity"

    def miss(self, grid: Grid, velocity: Real) -> float:
        """Return the rms of a model's relative difference from the log."""
        shares = grid.sample(velocity, self.points) / self.velocity - 1
        return float(np.sqrt(np.mean(shares**2)))

    def models(self, result: Result) -> tuple[Real, Real]:
        """Return the start and the final model that it checks."""
        final = result.arrays.get(self.dataset, result.velocity)
        return result.arrays[f"start/{self.dataset}"], final


def saved(wells: Sequence[Well]) -> dict[str, Array]:
    """Return the wells as datasets of a result."""
    arrays = {}
    for number, well in enumerate(wells, 1):
        arrays[f"wells/{number}/name"] = np.frombuffer(well.name.encode(errors="replace"), np.uint8)
        arrays[f"wells/{number}/points"] = well.points
        arrays[f"wells/{number}/{well.dataset}"] = well.velocity
    return arrays


def restored(arrays: Mapping[str, Array]) -> list[Well]:
    wells: list[Well] = []
    while f"{(group := f'wells/{len(wells) + 1}')}/name" in arrays:
        name = arrays[f"{group}/name"].tobytes().decode()
        dataset = "vs" if f"{group}/vs" in arrays else "velocity"
        wells.append(Well(name, arrays[f"{group}/points"], arrays[f"{group}/{dataset}"], dataset))
    return wells
