"""The mesh that a frequency is solved on."""

import math
from dataclasses import replace

from parwri import tuning
from parwri.job.schema import Job
from parwri.physics.grid import Grid
from parwri.physics.mesh import Mesh

# Absorbing cells of a matched mesh. In 3D, two more would double a small mesh's factorization, and
# take a tenth off the error that its correction leaves.
_LAYER = {2: 6, 3: 4}


def full_mesh(job: Job, grid: Grid, refine: int = 1) -> Mesh:
    inner = tuple((n - 1) * refine + 1 for n in grid.shape)
    return Mesh(grid, inner, job.grid.pml or (10 if grid.ndim == 2 else 6), job.grid.reflecting)


def matched_nodes(grid: Grid, speed: float, frequency: float) -> tuple[int, ...]:
    """Nodes along each axis that sample this wavelength well enough."""
    step = speed / frequency / tuning.MESH_POINTS
    return tuple(
        max(math.ceil((n - 1) * h / step) + 1, min(n, 8))
        for n, h in zip(grid.shape, grid.spacing, strict=True)
    )


def matched_mesh(job: Job, grid: Grid, speed: float, frequency: float) -> Mesh:
    """The coarsest mesh that serves `frequency`, where that saves enough to be worth correcting."""
    full = full_mesh(job, grid)
    inner = tuple(map(min, matched_nodes(grid, speed, frequency), grid.shape))
    mesh = replace(full, inner=inner, pml=min(full.pml, _LAYER[grid.ndim]))
    # In 3D, the factorization's cost goes as the square of the size.
    cost = (mesh.size / full.size) ** (grid.ndim - 1)
    return mesh if mesh.coarse and cost < 0.7 else full
