"""Topography: a free surface that lies between the nodes.

It enters the wave equation as a potential, as density does. In the air that is so large that the
pressure vanishes. In the first cells of the ground it stands for the field's missing continuation
above the surface, which is odd in the depth below it. So the operator keeps its symmetry.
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

_WALL = 1e4  # the potential in the air, times a cell squared. Waves enter by its inverse, in cells.
_ABOVE = 8  # rows, after which B⁻¹ has forgotten an edge
REACH = 4  # cells, of a station's weights
# Near a station, the field is taken to hold wavenumbers up to so many radians a cell. Errors of the
# second variance are added, and of the third on the surface, which fall off at the fourth's rate.
_BAND, _ROUGH, _SKIN, _FALL = 1.4, 1e-4, 1e-2, 4.0
_STATIONS = 64  # at a time


def _correlation(cells: Real) -> Real:
    """Of a field whose wavenumbers fill a ball."""
    x = np.maximum(_BAND * cells, 1e-3)
    return 3 * (np.sin(x) - x * np.cos(x)) / x**3


def filled(model: Array, air: Mask) -> Array:
    """With each column's `air` holding the first value under it."""
    return np.where(air, np.take_along_axis(model, np.argmin(air, axis=0)[None], axis=0), model)


@dataclass(frozen=True, eq=False)
class Surface:
    """`depth` (m) has a value for each column of the grid: (nx,) or (ny, nx)."""

    grid: Grid
    depth: Real

    def at(self, places: Real) -> Real:
        """The depth at `places` (..., ndim − 1). Beyond the grid, the last slope goes on."""
        axes = [self.grid.coordinates(axis) for axis in range(1, self.grid.ndim)]
        between = RegularGridInterpolator(axes, self.depth, bounds_error=False, fill_value=None)
        return between(places.reshape(-1, len(axes))).reshape(places.shape[:-1])

    def below(self, points: Real) -> Real:
        """How far (m) the `points` (..., ndim) lie under the surface, vertically."""
        return points[..., 0] - self.at(points[..., 1:])

    def cover(self, grid: Grid) -> Real:
        """`below` for all nodes of a `grid`."""
        columns = np.meshgrid(*map(grid.coordinates, range(1, grid.ndim)), indexing="ij")
        return np.subtract.outer(grid.coordinates(0), self.at(np.stack(columns, axis=-1)))

    @cached_property
    def air(self) -> Mask:
        return self.cover(self.grid) < -1e-6 * self.grid.spacing[0]

    def gathered(self, field: Array) -> Array:
        """The transpose of `filled`."""
        first = np.diff(self.air, axis=0, prepend=True)
        return field * ~self.air + first * np.sum(field * self.air, axis=0)


class MeshedSurface:
    """On a `mesh` that has a free surface on its first row, which no ground lies above."""

    def __init__(self, mesh: Mesh, surface: Surface) -> None:
        self._mesh, self.surface, h = mesh, surface, np.array(mesh.spacing)
        self._corner = mesh.grid.origin + h * [mesh.nodes(axis).start for axis in range(len(h))]
        columns = Grid(mesh.shape, mesh.spacing, tuple(self._corner))
        self.cover = np.minimum(
            surface.cover(columns),
            columns.coordinates(0).reshape(-1, *[1] * (len(h) - 1)) - mesh.grid.origin[0],
        )

    def potential(self, laplacian: Callable[[Real], Real]) -> Real:
        """q (1/m²), such that the depth under the surface is a static solution.

        `laplacian` is the operator's own, for a field with more rows on top.
        """
        h, cover = self._mesh.spacing[0], self.cover
        rows = np.arange(-_ABOVE - 1, 0).reshape(-1, *[1] * (cover.ndim - 1))
        ground = np.maximum(cover, 0)
        image = -ground[np.minimum(np.arange(_ABOVE)[::-1], len(ground) - 1)]
        missing = np.concatenate([image, 0 * ground[:1], ground]) - np.concatenate(
            [cover[0] + h * rows, cover]
        )
        wall, push = _WALL / h**2, laplacian(missing)[_ABOVE + 1 :]
        return np.where(ground * wall > np.abs(push), push / np.maximum(ground, 1e-300), wall)

    def sampling(self, points: Real, axis: int | None) -> Sparse:
        """(n, nodes): reads a field at `points` near the surface, or its derivative along `axis`.

        The weights are kriging's, for a smooth field that is odd in the depth under the surface.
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
        """For the places `near` (n, count, ndim), which lie at the depths `cover`, or 0."""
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
