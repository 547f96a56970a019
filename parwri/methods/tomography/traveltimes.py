"""The first arrivals of a survey's traces, shared out among the ranks by gather."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Real, Sparse
from parwri.methods.tomography.marching import march
from parwri.methods.tomography.rays import trace
from parwri.parallel.comm import Comm, share
from parwri.physics.acoustics import Thomsen
from parwri.physics.grid import Grid
from parwri.physics.surface import Surface, filled
from parwri.physics.survey import Survey

_ASIDE, _UNDER = 0.2, 0.5  # of a gather's extent, that its rays may stray sideways and down
_AIR = 4.0  # times the ground's slowness: no ray cuts across a valley, and marching stays smooth


@dataclass(frozen=True, eq=False)
class Ground:
    """What first arrivals depend on, beside the velocity."""

    grid: Grid
    surface: Surface | None = None
    thomsen: Thomsen | None = None

    def box_around(self, stations: Real) -> tuple[slice, ...]:
        """The nodes that rays between these `stations` can pass, with room for a detour."""
        grid, reach = self.grid, np.linalg.norm(np.ptp(stations, axis=0))
        margins = reach * np.where(np.arange(grid.ndim) > 0, _ASIDE, _UNDER) / grid.spacing + 3
        index = grid.locate(stations)
        first = np.clip(index.min(axis=0) - margins, 0, np.array(grid.shape) - 3).astype(int)
        last = np.maximum(index.max(axis=0) + margins + 1, first + 3).astype(int)
        return tuple(map(slice, first, last))

    def within(self, box: tuple[slice, ...]) -> tuple[Grid, Thomsen | None]:
        axes = [self.grid.coordinates(axis)[part] for axis, part in enumerate(box)]
        grid = Grid(tuple(map(len, axes)), self.grid.spacing, tuple(float(x[0]) for x in axes))
        if self.thomsen is None:
            return grid, None
        return grid, Thomsen(self.thomsen.epsilon[box], self.thomsen.delta[box])


class Traveltimes:
    """For the `survey`'s traces, in its order. `own` lists this rank's. Collective."""

    def __init__(self, world: Comm, ground: Ground, survey: Survey) -> None:
        self._world, self._ground, self._count = world, ground, survey.count
        gathers = survey.trimmed().with_fewest_sources()
        self._local = gathers.part(share(len(gathers.sources), world.size, world.rank))
        self._nodes = np.arange(ground.grid.size, dtype=np.int32).reshape(ground.grid.shape)
        self.own = self._local.places_in(survey)

    def _slowness(self, velocity: Real) -> Real:
        grid, surface = self._ground.grid, self._ground.surface
        if surface is None:
            return 1 / velocity
        aloft = surface.cover(grid) < -1.5 * grid.spacing[0]  # stations need a cell above them
        return filled(1 / velocity, surface.air) * np.where(aloft, _AIR, 1)

    def _gather(self, shot: int, slowness: Real, with_rays: bool) -> tuple[Real, Sparse | None]:
        local, ground = self._local, self._ground
        source, receivers = local.sources[shot], local.receivers[local.receivers_of(shot)]
        box = ground.box_around(np.vstack([source, receivers]))
        (grid, thomsen), slowness = ground.within(box), np.ascontiguousarray(slowness[box])
        front = march(grid, slowness, source, thomsen)
        times = front.times(receivers)
        if not with_rays and local.aside is None:
            return times, None
        rays = trace(front, receivers)
        along = rays @ slowness.ravel() + 1e-300
        if local.aside is not None:
            # Across a 2D earth the slowness of a ray is constant. That adds y² / (2 ∫ v dl).
            square = along / (rays @ (1 / slowness).ravel() + 1e-300)
            square[times == 0] = grid.sample(slowness, source[None]) ** 2
            times = np.sqrt(times**2 + square * local.aside[local.span(slice(shot, shot + 1))] ** 2)
        rays.data *= slowness.ravel()[rays.indices] * np.repeat(times / along, np.diff(rays.indptr))
        nodes = self._nodes[box].ravel()[rays.indices]
        return times, sp.csr_array((rays.data, nodes, rays.indptr), (len(times), ground.grid.size))

    def _solve(self, velocity: Real, with_rays: bool) -> tuple[Real, list[Sparse]]:
        slowness, times, rays = self._slowness(velocity), np.zeros(self._count), []
        for shot in range(len(self._local.sources)):
            span = self._local.span(slice(shot, shot + 1))
            times[self.own[span]], rows = self._gather(shot, slowness, with_rays)
            if with_rays:
                rays.append(rows)
        return self._world.sum(times), rays

    def __call__(self, velocity: Real) -> Real:
        """In s, for the vertical `velocity` (m/s)."""
        return self._solve(velocity, False)[0]

    def with_rays(self, velocity: Real) -> tuple[Real, Sparse]:
        """Also the time (s) that each `own` ray spends at each node: ∂t/∂ ln slowness."""
        times, rays = self._solve(velocity, True)
        nothing = sp.csr_array((0, self._ground.grid.size))
        return times, sp.csr_array(sp.vstack([nothing, *rays], format="csr"))

    def imaged(self, rays: Sparse, values: Real) -> Real:
        """The `values` of the `own` traces, spread along their `rays` and summed over the ranks.

        What falls in the air goes to the ground under it, whose slowness the air has.
        """
        image = self._world.sum(rays.T @ values).reshape(self._ground.grid.shape)
        return image if self._ground.surface is None else self._ground.surface.gathered(image)
