"""The sea floor and the topography, which are sharp interfaces that lie between the nodes.

A node of the job's grid holds the material at its own place. The jump from water to rock is put on
each mesh as a band-limited step at the floor's true depth, which scatters the waves that the mesh
carries as the sharp one does.

A free surface enters the wave equation as a potential, as density does, so the operator stays
symmetric. In the air the potential is so large that the pressure vanishes. In the first cells of
the ground it replaces the field's missing continuation above the surface, which is odd in depth.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import map_coordinates

from parwri.arrays import Array, Mask, Real, Sparse
from parwri.earth.grid import Grid
from parwri.earth.mesh import Mesh, along_axes, windowed_sinc

_CELLS = np.linspace(-5, 5, 1001)  # distances from the floor
_SPREAD, _NEAR = 4.5, 3.0  # cells on each side that hold its step, and in which stations move

# With a = ln(ρ_rock/ρ_water), the spread step delays a wave that crosses it as a layer of
# _THICKNESS a² cells would, and rounds the kink in the pressure. Stations move to make up for both.
# These numbers belong to the discretisation: they minimise the error against the exact solution
# for two half-spaces, over all angles and all places of the floor within a cell.
_THICKNESS = 0.075
_KINK_GAIN, _KINK_BAND = 1.25, 0.76

REACH = 4  # the radius, in cells, of a station's interpolation weights
_WALL = 1e4  # the potential in the air, times a cell squared. Waves enter by its inverse, in cells.
_ABOVE = 8  # the rows over which an edge's effect on B⁻¹ dies out
# Kriging assumes wavenumbers up to _BAND radians per cell, and errors of variance _ROUGH. On the
# surface the variance is greater by _SKIN, which decays at the rate _FALL per cell of depth.
_BAND, _ROUGH, _SKIN, _FALL = 1.4, 1e-4, 1e-2, 4.0
_STATIONS = 64  # the stations whose weights are computed at once


@cache
def _rise(reach: float, band: float) -> Real:
    kernel = windowed_sinc(band * _CELLS, band * reach, 4.0)
    rise = cumulative_trapezoid(kernel, initial=0)
    return rise / rise[-1]


def _step(cells: Real, reach: float, band: float = 1.0) -> Real:
    """Return a unit step at 0, with no wavenumbers beyond `band` times the mesh's Nyquist."""
    return np.interp(cells, _CELLS, _rise(reach, band))


def _kink(cells: Real) -> Real:
    """Return by how much the integral of the spread step exceeds that of a sharp one."""
    excess = cumulative_trapezoid(_step(_CELLS, _NEAR, _KINK_BAND), _CELLS, initial=0)
    return np.where(
        np.abs(cells) < _NEAR, np.interp(cells, _CELLS, excess - np.maximum(_CELLS, 0)), 0
    )


def crossing_delay(contrast: Real) -> Real:
    """Return the cells by which the spread step delays a wave. `contrast` is ln(ρ_rock/ρ_water)."""
    return _THICKNESS * contrast**2


def spread_step(cells: Real, contrast: Real) -> Real:
    """Return the share of the jump in ln ρ that the mesh has, so many `cells` under the floor."""
    return _step(cells - crossing_delay(contrast) / 2, _SPREAD)


def slowness_step(step: Real, contrast: Real) -> Real:
    """Return the share of the jump in m, for which m/ρ is averaged across the `step`."""
    return step - contrast * step * (1 - step)


@dataclass(frozen=True, eq=False)
class SeaFloor:
    """The floor's `depth` (m) has a value for each column of the grid: (nx,) or (ny, nx)."""

    grid: Grid
    depth: Real

    @cached_property
    def water(self) -> Mask:
        """The nodes above the floor."""
        return np.less.outer(self.grid.coordinates(0), self.depth - 1e-6 * self.grid.spacing[0])

    @cached_property
    def difference(self) -> Real:
        """This is +1 at the first node of rock under water, and −1 at the node above that."""
        rock = 1.0 - self.water
        first = np.diff(rock, axis=0, prepend=rock[:1])
        return first - np.roll(first, -1, axis=0)

    def jump(self, model: Array) -> Array:
        """Return the model's value under the floor less that above it, for each column."""
        return np.sum(self.difference * model, axis=0)

    def under(self, columns: Real, points: Real) -> Real:
        """Interpolate the values of the `columns` to the `points` (n, ndim)."""
        return map_coordinates(columns, self.grid.locate(points).T[1:], order=1, mode="nearest")

    def slopes(self, points: Real) -> Real:
        """Return ∂ depth/∂y and ∂ depth/∂x at the `points`, (n, ndim − 1)."""
        gradient = [
            np.gradient(self.depth, h, axis=axis) for axis, h in enumerate(self.grid.spacing[1:])
        ]
        return np.stack([self.under(slope, points) for slope in gradient], axis=1)

    def below(self, points: Real) -> Mask:
        """Return which `points` lie in the rock. The floor itself counts as water."""
        return points[:, 0] > self.under(self.depth, points) + 1e-3 * self.grid.spacing[0]

    def sample(self, model: Real, points: Real) -> Real:
        """Return the model at `points`, each from its own side of the floor."""
        jump = self.jump(model)
        joined = self.grid.sample(model - jump * ~self.water, points)
        return joined + self.below(points) * self.under(jump, points)


class MeshedFloor:
    """This puts models on a mesh, as `Mesh.extend` does, but with their jump at the floor's depth.

    `contrast` is a = ln(ρ_rock/ρ_water) for each column.
    """

    def __init__(self, mesh: Mesh, floor: SeaFloor, contrast: Real) -> None:
        self._mesh, self.floor, self._contrast = mesh, floor, contrast
        cell = mesh.spacing[0]
        self._depth = (floor.depth - mesh.grid.origin[0]) / cell
        self._thickness = crossing_delay(contrast)
        z = np.reshape(mesh.nodes(0), (-1, *[1] * self._depth.ndim)) * 1.0
        step = self._mirrored(lambda z: spread_step(z - self._depth, contrast), z, 1)
        # What the mesh's own resampling makes of the jump is taken out, and the step put in.
        resampled = along_axes([mesh.extension[0]], 1.0 - floor.water)
        self._step = step - resampled
        self._weighted = slowness_step(step, contrast) - resampled

    def _mirrored(self, function: Callable[[Real], Real], z: Real, sign: int) -> Real:
        """Add the floor's image in a free surface."""
        return function(z) + sign * function(-z) if self._mesh.free_surface else function(z)

    def _extend(self, model: Array, step: Real) -> Array:
        down, *across = self._mesh.extension
        columns = along_axes([down], model) + step * self.floor.jump(model)
        return along_axes(across, columns, first=1).ravel()

    def extend_logarithm(self, logarithm: Real) -> Real:
        """Return ln ρ on the mesh."""
        return self._extend(logarithm, self._step)

    def extend(self, model: Array) -> Array:
        """Return a squared slowness on the mesh."""
        return self._extend(model, self._weighted)

    def _fold(self, field: Array, step: Real) -> Array:
        down, *across = (matrix.T for matrix in self._mesh.extension)
        columns = along_axes(across, field.reshape(self._mesh.shape), first=1)
        jump = np.sum(step * columns, axis=0)
        return along_axes([down], columns) + self.floor.difference * jump

    def fold(self, field: Array) -> Array:
        """Apply the transpose of `extend`."""
        return self._fold(field, self._weighted)

    def fold_logarithm(self, field: Real) -> Real:
        """Apply the transpose of `extend_logarithm`."""
        return self._fold(field, self._step)

    def lump(self, diagonal: Real) -> Real:
        """Lump as the mesh does, with all rock up to the floor in its first node."""
        lumped = self._mesh.lump(diagonal)
        share = self._weighted.sum(axis=0) * self._mesh.spacing[0] / self._mesh.grid.spacing[0]
        return lumped * (1 + (self.floor.difference > 0) * np.maximum(share, 0))

    def moved(self, points: Real) -> Real:
        """Return where the mesh's field equals the true field at `points` (n, ndim)."""
        depth, contrast, thickness = (
            self.floor.under(columns, points)
            for columns in (self._depth, self._contrast, self._thickness)
        )

        def shift(z: Real) -> Real:
            return thickness * _step(z - depth, _NEAR) - _KINK_GAIN * contrast * _kink(z - depth)

        cell, moved = self._mesh.spacing[0], points.copy()
        z = (points[:, 0] - self._mesh.grid.origin[0]) / cell
        moved[:, 0] += cell * self._mirrored(shift, z, -1)
        return moved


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
        self._corner = mesh.corner + h * [mesh.nodes(axis).start for axis in range(len(h))]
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
