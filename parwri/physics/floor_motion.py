"""The rows that read the vertical motion near the sea floor."""

import math

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Index, Mask, Real, Sparse
from parwri.physics.floor_weights import NEAR, FloorColumns, vertical_weights
from parwri.physics.mesh import Mesh
from parwri.physics.rows import Factor, Rows
from parwri.physics.sea_floor import SeaFloor
from parwri.physics.surface import Surface

# The second difference, by cells. It is of fourth order, as it must cancel ω²m in a grazing wave.
_SECOND = {-2: -1 / 12, -1: 4 / 3, 0: -5 / 2, 1: 4 / 3, 2: -1 / 12}


class FloorMotion:
    """Reads F = (1/ρ) ∂p/∂z from the pressure p at the nodes of a `mesh`.

    The `density` (kg/m³), the squared slowness `m` (s²/m²) and VTI's `epsilon` are on the user's
    grid.
    """

    def __init__(
        self,
        mesh: Mesh,
        floor: SeaFloor,
        surface: Surface | None,
        density: Real,
        m: Real,
        epsilon: Real | None,
    ) -> None:
        self._mesh, self._floor, self._surface = mesh, floor, surface
        self._density = density
        self._contrast = floor.jump(np.log(density))
        self._ratio = np.exp(floor.jump(np.log(m)))
        stretch = np.ones(m.shape) if epsilon is None else 1 + 2 * epsilon
        self._stretch = np.exp(floor.jump(np.log(stretch)))
        last_of_water = np.argmin(floor.difference, axis=0)[None]
        self._m_water = np.take_along_axis(m, last_of_water, axis=0)[0]
        self._stretch_water = np.take_along_axis(stretch, last_of_water, axis=0)[0]

    def covers(self, points: Real) -> Mask:
        """Which `points` (n, ndim) lie near a floor that has water above it and rock under it."""
        floor, crossing = self._floor, self._floor.difference < 0
        if self._surface is not None:
            crossing &= ~self._surface.air
        at_sea = floor.under(np.asarray(crossing.any(axis=0), float), points) > 0.5
        gap = np.abs(points[:, 0] - floor.under(floor.depth, points))
        return at_sea & (gap < NEAR * self._mesh.spacing[0])

    def rows(self, points: Real, moved: Real) -> Rows:
        """For `points` that it `covers`. The mesh has their pressure at the places `moved`."""
        mesh, floor, cell = self._mesh, self._floor, self._mesh.spacing[0]
        columns = FloorColumns(
            self._index(points[:, 0]),
            self._index(floor.under(floor.depth, points)),
            floor.under(self._contrast, points),
            floor.under(self._ratio, points),
            floor.under(self._stretch, points),
        )
        nodes = columns.nodes
        a, b, c = vertical_weights(columns, self._usable(points, nodes))

        # From cells and the water's density to SI units, with the density at the station exact.
        density = floor.sample(self._density, points)
        water = (density * np.exp(-columns.contrast * floor.below(points)))[:, None]
        a = a / (cell * water)
        b = b * cell / water * floor.under(self._m_water, points)[:, None]
        c = c * cell / water * floor.under(self._stretch_water, points)[:, None]

        across = self._across(points)
        steady = self._product(nodes, a, across) + self._product(nodes, c, self._laplacian(points))
        mean_inverse = cell * np.sum(a * (nodes - columns.station[:, None]), axis=1)
        steady += self._along_the_floor(points, moved, 1 / density - mean_inverse)
        rows = {Factor(): steady, Factor(time=2): self._product(nodes, -b, across)}
        if mesh.grid.ndim == 2:
            rows[Factor(across=2)] = self._product(nodes, -c, across)
        return rows

    def _index(self, depth: Real) -> Real:
        return (depth - self._mesh.grid.origin[0]) / self._mesh.spacing[0]

    def _usable(self, points: Real, nodes: Index) -> Mask:
        """The `nodes` whose pressure is known. On a free surface it is zero."""
        mesh = self._mesh
        top = np.full(len(points), 0 if mesh.free_surface else mesh.nodes(0).start)
        if self._surface is not None:
            top = np.maximum(top, self._index(self._surface.at(points[:, 1:])) - 1e-6)
        return (nodes >= top[:, None]) & (nodes < mesh.nodes(0).stop)

    def _along_the_floor(self, points: Real, moved: Real, missing: Real) -> Sparse:
        """On a slope, the motion along the floor has a vertical part, which jumps with 1/ρ.

        The weights give that part a mean of both sides' 1/ρ, and leave the rest `missing`.
        """
        slopes = self._floor.slopes(points)
        steepness = np.sum(slopes**2, axis=1)
        # The vertical row of the projection onto the floor.
        projection = np.column_stack([steepness, slopes]) / (1 + steepness[:, None])
        return sum(
            sp.diags_array(missing * share) @ self._mesh.sampling(moved, axis)
            for axis, share in enumerate(projection.T)
        )

    def _across(self, points: Real) -> Sparse:
        """(n, columns): interpolates between the mesh's columns."""
        mesh, on_top = self._mesh, points.copy()
        on_top[:, 0] = mesh.grid.origin[0] + mesh.nodes(0).start * mesh.spacing[0]
        return mesh.sampling(on_top)[:, : math.prod(mesh.shape[1:])]

    def _laplacian(self, points: Real) -> Sparse:
        """(n, columns): the same for the horizontal Laplacian (1/m²)."""
        steps = np.diag(self._mesh.spacing)[1:]
        return sum(
            weight / (step @ step) * self._across(points + cells * step)
            for step in steps
            for cells, weight in _SECOND.items()
        )

    def _product(self, nodes: Index, down: Real, across: Sparse) -> Sparse:
        """(n, size): each station's weights `down` its `nodes`, times those `across`."""
        mesh, entries = self._mesh, across.tocoo()
        level = nodes[entries.row] - mesh.nodes(0).start
        kept = (level >= 0) & (level < mesh.shape[0])
        column = level * across.shape[1] + entries.col[:, None]
        row = np.broadcast_to(entries.row[:, None], column.shape)
        values = down[entries.row] * entries.data[:, None]
        places = row[kept].astype(np.int32), column[kept].astype(np.int32)
        return sp.csr_array((values[kept], places), (len(nodes), mesh.size))
