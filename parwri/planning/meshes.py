"""This module chooses the mesh on which a frequency is solved."""

import math
from dataclasses import dataclass, replace

from parwri import tuning
from parwri.earth.grid import Grid
from parwri.earth.mesh import Mesh
from parwri.inputs.earth import Earth

# Absorbing cells of a matched mesh. In 3D, two more would double a small mesh's factorization, and
# take a tenth off the error that its correction leaves.
_LAYER = {2: 6, 3: 4}


def matched_nodes(grid: Grid, speed: float, frequency: float) -> tuple[int, ...]:
    """Return the number of nodes along each axis that samples this wavelength well enough."""
    step = speed / frequency / tuning.MESH_POINTS
    return tuple(
        max(math.ceil((n - 1) * h / step) + 1, min(n, 8))
        for n, h in zip(grid.shape, grid.spacing, strict=True)
    )


@dataclass(frozen=True)
class Meshes:
    """These meshes serve waves of the `slowest` velocity (m/s). `full` has the job's spacing."""

    full: Mesh
    slowest: float
    coarsen: bool

    @classmethod
    def of(cls, earth: Earth, coarsen: bool = True) -> "Meshes":
        return cls(earth.full_mesh(), earth.slowest, coarsen)

    def matched(self, frequency: float) -> Mesh:
        """Return the coarsest mesh that serves, if it saves enough to be worth correcting."""
        full, grid = self.full, self.full.grid
        inner = tuple(map(min, matched_nodes(grid, self.slowest, frequency), grid.shape))
        mesh = replace(full, inner=inner, pml=min(full.pml, _LAYER[grid.ndim]))
        # In 3D, the factorization's cost goes as the square of the size.
        cost = (mesh.size / full.size) ** (grid.ndim - 1)
        return mesh if mesh.coarse and cost < 0.7 else full

    def allowed(self, frequency: float) -> Mesh:
        return self.matched(frequency) if self.coarsen else self.full
