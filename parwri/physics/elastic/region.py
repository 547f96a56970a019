"""The sea and the rock are regions of elements between two depths, which vary along the line.

An element's sides are vertical. Its coordinates are η downwards and ξ along x, from −1 to 1.
Arrays at the points of a quadrature are (points along η, points along ξ, elements), with the
elements counted row by row.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Array, Complex, Index, Mask, Real, Sparse
from parwri.earth.elements import ORDER, ElementMesh
from parwri.earth.interfaces import filled
from parwri.physics.elastic.basis import NODES, Quadrature, polynomials

# The absorbing layers stretch lengths by 1 + (0.3 + i) σ/ω, where σ grows as the fourth power of
# the depth into them. So it stays small until the short S waves have died, and is then large
# enough for the long P waves. Those lose so many nepers on their way in.
_DECAY, _POWER, _REAL = 5.0, 4, 0.3


def _stretch(depth: Real, thickness: float, wavenumber: complex) -> Complex:
    """Return the stretch at a relative `depth` into a layer, for the least `wavenumber`."""
    strongest = (_POWER + 1) * _DECAY / (wavenumber * thickness)
    return 1 + (_REAL + 1j) * strongest * np.maximum(depth, 0) ** _POWER


def _means(centres: Real, widths: Real, count: int) -> Sparse:
    """Return the matrix that averages a row of `count` cells over intervals, given in cells.

    No interval is shorter than a cell, which makes this a linear interpolation on a fine mesh.
    """
    half = np.maximum(widths, 1)[:, None] / 2
    reach = math.ceil(half.max() + 0.5)
    near = np.rint(centres).astype(int)[:, None] + np.arange(-reach, reach + 1)
    apart = near - centres[:, None]
    weights = (np.minimum(apart + 0.5, half) - np.maximum(apart - 0.5, -half)) / (2 * half)
    row, entry = np.nonzero(weights > 1e-12)
    columns = np.clip(near[row, entry], 0, count - 1)
    return sp.csr_array((weights[row, entry], (row, columns)), (len(centres), count))


@dataclass(frozen=True, eq=False)
class Region:
    """This lies between the depths `top` and `bottom` (m) at the grid's columns.

    edges: those of its rows of elements, from 0 at the top to 1 at the bottom.
    layers: the number of absorbing rows above and below them.
    nodes: the grid's nodes whose values it takes. They are continued upwards and downwards.
    """

    mesh: ElementMesh
    top: Real
    bottom: Real
    edges: Real
    layers: tuple[int, int]
    nodes: Mask

    @property
    def rows(self) -> int:
        return len(self.edges) - 1 + sum(self.layers)

    @cached_property
    def depths(self) -> Real:
        """These are the depths (m) of the rows' edges at each column's nodes.

        The shape is (rows + 1, columns, nodes). The absorbing layers continue the ends level.
        """
        mesh = self.mesh
        places = np.add.outer(np.arange(mesh.elements[1]) - mesh.pml, (NODES + 1) / 2)
        x = mesh.left + mesh.width * np.clip(places, 0, mesh.columns)
        top, bottom = (np.interp(x, mesh.grid.coordinates(1), z) for z in (self.top, self.bottom))
        inner = top + self.edges[:, None, None] * (bottom - top)
        first, last = (np.diff(self.edges)[[0, -1]] * (bottom - top).max()).tolist()
        above = top - first * np.arange(self.layers[0], 0, -1)[:, None, None]
        below = bottom + last * np.arange(1, self.layers[1] + 1)[:, None, None]
        return np.concatenate([above, inner, below])

    def edges_at(self, xi: Real) -> Real:
        """Return the edges' depths and their slopes by ξ, (2, len(ξ), rows + 1, columns)."""
        return np.einsum("dqi,rci->dqrc", polynomials(xi), self.depths)

    def _into_layers(self, points: Real, count: int, layers: tuple[int, int]) -> Real:
        """Return the relative depth into each end's layer, (2, len(points), `count` elements)."""
        places = np.add.outer((points + 1) / 2, np.arange(count))
        beyond = layers[0] - places, places - (count - layers[1])
        return np.array(beyond) / self.mesh.pml

    def _x_by_xi(self, points: Real, wavenumber: complex) -> Complex:
        """Return the stretched ∂x/∂ξ, (len(points), columns)."""
        mesh = self.mesh
        depth = self._into_layers(points, mesh.elements[1], (mesh.pml, mesh.pml)).max(axis=0)
        return mesh.width / 2 * _stretch(depth, mesh.pml * mesh.width, wavenumber)

    def top_normals(self, rule: Quadrature, wavenumber: complex) -> Complex:
        """Return the top's upward normal (2, points, columns), times each point's length (m)."""
        z_by_xi = self.edges_at(rule.points)[1, :, 0]
        return np.array([-self._x_by_xi(rule.points, wavenumber), z_by_xi]) * rule.weights[:, None]

    def metrics(self, rule: Quadrature, wavenumber: complex) -> tuple[Complex, Complex]:
        """Return ∂(η, ξ)/∂(z, x) (2, 2, *points) and the area (m²) that each point stands for.

        The first index is that of z or x. Both are complex in the absorbing layers, which are
        made for waves of this `wavenumber` (rad/m) and shorter ones.
        """
        mesh, points, count = self.mesh, rule.points, len(rule.points)
        depths, slopes = self.edges_at(points)
        heights, pml = np.diff(depths, axis=1), mesh.pml
        above, below = self._into_layers(points, self.rows, self.layers)[:, :, None, :, None]
        z_by_eta = heights / 2 * _stretch(above, pml * heights[0, 0, 0], wavenumber)
        z_by_eta *= _stretch(below, pml * heights[0, -1, 0], wavenumber)
        x_by_xi = self._x_by_xi(points, wavenumber)[:, None]
        lower = (points[:, None, None, None] + 1) / 2
        z_by_xi = (1 - lower) * slopes[:, :-1] + lower * slopes[:, 1:]
        inverse = np.zeros((2, 2, *z_by_eta.shape), complex)
        inverse[0, 0], inverse[1, 1] = 1 / z_by_eta, 1 / x_by_xi
        inverse[1, 0] = -z_by_xi / (x_by_xi * z_by_eta)
        area = np.outer(rule.weights, rule.weights)[:, :, None, None] * x_by_xi * z_by_eta
        return inverse.reshape(2, 2, count, count, -1), area.reshape(count, count, -1)

    def locate(self, points: Real) -> tuple[Index, Index, Real]:
        """Return the `points`' nodes as rows and columns (n, nodes²), and their weights.

        The weights (3, n, nodes²) read a field, and its derivatives by z and by x. A point above or
        below the region is taken to lie on its edge.
        """
        mesh, count = self.mesh, len(points)
        place = (points[:, 1] - mesh.left) / mesh.width
        column = np.clip(np.floor(place).astype(int), 0, mesh.columns - 1)
        across, by_xi = polynomials(2 * (place - column) - 1)
        column += mesh.pml
        depths, slopes = (np.sum(self.depths[:, column] * x, axis=2) for x in (across, by_xi))
        row = np.sum(depths < points[:, 0], axis=0) - 1
        row = np.clip(row, self.layers[0], self.rows - self.layers[1] - 1)
        upper, lower = (row, np.arange(count)), (row + 1, np.arange(count))
        height = depths[lower] - depths[upper]
        share = np.clip((points[:, 0] - depths[upper]) / height, 0, 1)
        down, by_eta = polynomials(2 * share - 1)
        z_by_xi = (1 - share) * slopes[upper] + share * slopes[lower]
        by_z = (2 / height[:, None] * by_eta)[:, :, None] * across[:, None]
        by_x = 2 / mesh.width * (down[:, :, None] * by_xi[:, None] - z_by_xi[:, None, None] * by_z)
        weights = np.array([down[:, :, None] * across[:, None], by_z, by_x]).reshape(3, count, -1)
        steps = np.indices((ORDER + 1, ORDER + 1)).reshape(2, -1)
        return ORDER * row[:, None] + steps[0], ORDER * column[:, None] + steps[1], weights


class Averaging:
    """This gives each point of a `rule` in a `region` the mean of a model over its own area.

    Sampling would let a thin layer fall between the points, and leave a gradient in spots.
    """

    def __init__(self, region: Region, rule: Quadrature) -> None:
        mesh, grid, count = region.mesh, region.mesh.grid, len(rule.points)
        self._shape, self._grid = (count, count, -1), grid
        share, (dz, dx) = (rule.centres + 1) / 2, grid.spacing

        places = np.add.outer(share, np.arange(mesh.elements[1]) - mesh.pml)
        inside = np.clip(places, 0, mesh.columns)
        x = (mesh.left + mesh.width * inside - grid.origin[1]) / dx
        # A layer stands for the half-space beyond the edge, so it takes the edge's value alone.
        widths = (places == inside) * rule.weights[:, None] * mesh.width / (2 * dx)
        self._across = _means(x.ravel(), widths.ravel(), grid.shape[1])

        depths = region.edges_at(rule.centres)[0]
        heights = np.diff(depths, axis=1)
        z = depths[:, :-1] + share[:, None, None, None] * heights
        inside = np.clip(z, grid.origin[0], grid.end[0])
        widths = (z == inside) * rule.weights[:, None, None, None] * heights / (2 * dz)
        down = _means((inside - grid.origin[0]).ravel() / dz, widths.ravel(), grid.shape[0])
        line = np.broadcast_to(np.arange(x.size).reshape(count, 1, -1), z.shape).ravel()
        columns = np.repeat(line, np.diff(down.indptr)) * grid.shape[0] + down.indices
        self._down = sp.csr_array(
            (down.data, columns, down.indptr), (z.size, x.size * grid.shape[0])
        )

        numbers, outside = np.arange(grid.size).reshape(grid.shape), ~region.nodes
        continued = filled(numbers, outside) if outside[0].any() else numbers
        if outside[-1].any():
            continued = filled(numbers[::-1], outside[::-1])[::-1]
        self._taken = continued

    def __call__(self, model: Array) -> Array:
        """Return the values at the points. They are linear in the `model`."""
        lines = self._across @ model.ravel()[self._taken].T
        return (self._down @ lines.ravel()).reshape(self._shape)

    def transposed(self, values: Array) -> Array:
        lines = (self._down.T @ values.ravel()).reshape(-1, self._grid.shape[0])
        total = np.zeros(self._grid.size, values.dtype)
        np.add.at(total, self._taken.ravel(), (self._across.T @ lines).T.ravel())
        return total.reshape(self._grid.shape)
