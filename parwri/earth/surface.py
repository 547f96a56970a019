"""This module models topography, as a free surface that lies between the nodes.

The surface enters the wave equation as a potential, as density does, so the operator stays
symmetric. In the air the potential is so large that the pressure vanishes. In the first cells of
the ground it replaces the field's missing continuation above the surface, which is odd in depth.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.interpolate import RegularGridInterpolator

from parwri.arrays import Array, Mask, Real, Sparse
from parwri.earth.grid import Grid
from parwri.earth.mesh import Mesh

REACH = 4  # the radius, in cells, of a station's interpolation weights
_WALL = 1e4  # the potential in the air, times a cell squared. Waves enter by its inverse, in cells.
_ABOVE = 8  # the rows over which an edge's effect on B⁻¹ dies out
# Kriging assumes wavenumbers up to _BAND radians per cell, and errors of variance _ROUGH. On the
# surface the variance is greater by _SKIN, which decays at the rate _FALL per cell of depth.
_BAND, _ROUGH, _SKIN, _FALL = 1.4, 1e-4, 1e-2, 4.0
_STATIONS = 64  # the stations whose weights are computed at once


def _correlation(cells: Real) -> Real:
    """Return the autocorrelation at these lags, of a field whose wavenumbers fill a ball."""
    x = np.maximum(_BAND * cells, 1e-3)
    return 3 * (np.sin(x) - x * np.cos(x)) / x**3


def filled(model: Array, air: Mask) -> Array:
    """Return the model with each column's `air` set to the first value below it."""
    return np.where(air, np.take_along_axis(model, np.argmin(air, axis=0)[None], axis=0), model)


@dataclass(frozen=True, eq=False)
class Surface:
    """This holds the surface's `depth` (m) at each column of the grid, (nx,) or (ny, nx)."""

    grid: Grid
    depth: Real

    def at(self, places: Real) -> Real:
        """Return the depth at `places` (..., ndim − 1), extrapolated linearly beyond the grid."""
        axes = [self.grid.coordinates(axis) for axis in range(1, self.grid.ndim)]
        between = RegularGridInterpolator(axes, self.depth, bounds_error=False, fill_value=None)
        return between(places.reshape(-1, len(axes))).reshape(places.shape[:-1])

    def below(self, points: Real) -> Real:
        """Return how far (m) the `points` (..., ndim) lie vertically below the surface."""
        return points[..., 0] - self.at(points[..., 1:])

    def cover(self, grid: Grid) -> Real:
        """Return how far (m) each node of a `grid` lies below the surface."""
        columns = np.meshgrid(*map(grid.coordinates, range(1, grid.ndim)), indexing="ij")
        return np.subtract.outer(grid.coordinates(0), self.at(np.stack(columns, axis=-1)))

    @cached_property
    def air(self) -> Mask:
        return self.cover(self.grid) < -1e-6 * self.grid.spacing[0]

    def gathered(self, field: Array) -> Array:
        """Apply the transpose of `filled`."""
        first = np.diff(self.air, axis=0, prepend=True)
        return field * ~self.air + first * np.sum(field * self.air, axis=0)


class MeshedSurface:
    """This puts a surface on a `mesh` whose first row is a free surface above all the ground."""

    def __init__(self, mesh: Mesh, surface: Surface) -> None:
        self._mesh, self.surface, h = mesh, surface, np.array(mesh.spacing)
        self._corner = mesh.grid.origin + h * [mesh.nodes(axis).start for axis in range(len(h))]
        columns = Grid(mesh.shape, mesh.spacing, tuple(self._corner))
        below_top = columns.coordinates(0).reshape(-1, *[1] * (len(h) - 1)) - mesh.grid.origin[0]
        self.cover = np.minimum(surface.cover(columns), below_top)

    def potential(self, laplacian: Callable[[Real], Real]) -> Real:
        """Return the potential q (1/m²) that makes the depth below the surface a static solution.

        `laplacian` is the wave operator's own, and must accept a field with extra rows on top.
        """
        h, cover = self._mesh.spacing[0], self.cover
        rows = np.arange(-_ABOVE - 1, 0).reshape(-1, *[1] * (cover.ndim - 1))
        ground = np.maximum(cover, 0)
        image = -ground[np.minimum(np.arange(_ABOVE)[::-1], len(ground) - 1)]
        continued = np.concatenate([cover[0] + h * rows, cover])
        missing = np.concatenate([image, 0 * ground[:1], ground]) - continued
        wall, push = _WALL / h**2, laplacian(missing)[_ABOVE + 1 :]
        return np.where(ground * wall > np.abs(push), push / np.maximum(ground, 1e-300), wall)

    def sampling(self, points: Real, axis: int | None) -> Sparse:
        """Return the matrix (n, nodes) that reads a field, or its `axis` derivative, at `points`.

        The points lie near the surface. The weights come from kriging a smooth field that is odd in
        the depth below it.
        """
        mesh, h, ndim = self._mesh, np.array(self._mesh.spacing), points.shape[1]
        box = np.array(list(itertools.product(range(1 - REACH, REACH + 1), repeat=ndim)))
        box = box[np.linalg.norm(box - 0.5, axis=1) < REACH]
        nodes, weights = [], []
        for part in np.array_split(points, len(points) // _STATIONS + 1):
            near = np.floor((part - self._corner) / h).astype(int)[:, None] + box
            flat = np.ravel_multi_index(tuple(np.moveaxis(near, 2, 0)), mesh.shape, "clip")
            cover = self.cover.ravel()[flat] * np.all((near >= 0) & (near < mesh.shape), axis=2)
            nodes.append(flat)
            weights.append(self._weights(part, self._corner + near * h, np.maximum(cover, 0), axis))
        places = np.repeat(np.arange(len(points)), len(box)), np.concatenate(nodes).ravel()
        reading = sp.csr_array((np.concatenate(weights).ravel(), places), (len(points), mesh.size))
        reading.eliminate_zeros()
        return reading

    def _weights(self, points: Real, near: Real, cover: Real, axis: int | None) -> Real:
        """Return the weights of the nodes `near` (n, count, ndim), at depths `cover` (0 in air)."""
        h, surface, points = np.array(self._mesh.spacing), self.surface, points[:, None]
        steps, cell = np.diag(h), h.max()
        normal = (surface.below(points + steps) - surface.below(points - steps))[:, None] / (2 * h)
        stretch = np.linalg.norm(normal, axis=2)
        normal /= stretch[..., None]
        step = 0 * h if axis is None else 0.05 * steps[axis]
        places = np.concatenate([near, points + step, points - step], axis=1)
        depth = np.hstack([cover, surface.below(places[:, -2:])]) / (stretch * cell)
        along = (places - np.sum(places * normal, axis=2, keepdims=True) * normal) / cell
        apart = np.sum((along[:, None] - along[:, :, None]) ** 2, axis=3)
        direct, image = (
            _correlation(np.sqrt(apart + (depth[:, None] + sign * depth[:, :, None]) ** 2))
            for sign in (-1, 1)
        )
        covariance, errors = direct - image, _ROUGH + _SKIN * np.exp(-_FALL * depth[:, :-2])
        ahead, behind = covariance[:, -2, :-2], covariance[:, -1, :-2]
        wanted = ahead if axis is None else (ahead - behind) / (2 * step[axis])
        system = covariance[:, :-2, :-2] + errors[..., None] * np.eye(errors.shape[1])
        return np.linalg.solve(system, wanted[..., None])[..., 0] * (cover > 0)
