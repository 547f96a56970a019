"""This module defines the computational mesh, and interpolates models and stations onto it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import i0

from parwri.arrays import Array, Complex, Index, Mask, Real, Sparse
from parwri.compiled import kernel
from parwri.earth.grid import Grid

_ROWS = "i4[:, :, ::1], f8[:, :, ::1], u4[::1]"  # the kernels' types of steps, weights and rows
# The Kaiser-windowed sinc of Hicks (2002) is accurate to 0.1% down to 4 points per wavelength.
_HALF_WIDTH, _KAISER = 4, 6.31
_RESAMPLING = 3  # the half width, in cells of the mesh, of the sinc that resamples models
Box = tuple[slice, ...]  # a part of an array on the grid


@kernel(f"void({_ROWS}, b1[::1])", lazy=True)
def _mark(steps: Index, weights: Real, rows: Index, used: Mask) -> None:
    for row in rows:
        for i in np.flatnonzero(weights[row, 0]):
            for j in range(steps.shape[2]):
                for k in range(steps.shape[2]):
                    if weights[row, 1, j] != 0 and weights[row, 2, k] != 0:
                        used[steps[row, 0, i] + steps[row, 1, j] + steps[row, 2, k]] = True


@kernel(f"void({_ROWS}, u4[::1], u4[::1], c16[:, ::1], c16[::1], b1)", lazy=True)
def _apply(
    steps: Index,
    weights: Real,
    rows: Index,
    shots: Index,
    number: Index,
    fields: Complex,
    values: Complex,
    transposed: bool,
) -> None:
    """Add each trace's row times its source's field to `values`, or apply the transpose."""
    for trace, row in enumerate(rows):
        field, value, total = fields[shots[trace]], values[trace], 0j
        for i in range(steps.shape[2]):
            for j in range(steps.shape[2]):
                outer, first = weights[row, 0, i] * weights[row, 1, j], steps[row, 0, i]
                if outer == 0:
                    continue
                for k in range(steps.shape[2]):
                    weight = outer * weights[row, 2, k]
                    if weight != 0:
                        place = number[np.uint32(first + steps[row, 1, j] + steps[row, 2, k])]
                        if transposed:
                            field[place] += complex(weight * value.real, weight * value.imag)
                        else:
                            total += complex(weight * field[place].real, weight * field[place].imag)
        values[trace] += total


def numbered(near: Index, count: int) -> Index:
    """Return each of `count` nodes' place among the `near` ones. It is undefined for the others."""
    number = np.empty(count, np.uint32)
    number[near] = np.arange(len(near))
    return number


@dataclass(frozen=True, eq=False)
class Separable:
    """This is a real matrix (m, n) whose rows are products of one short row along each axis.

    In 3D, which its products are for, a row takes 300 bytes instead of a sparse row's 6,000.
    `steps` and `weights` are (m, ndim, width). An entry's node, on a mesh of `extent` nodes, is the
    sum of one step for each axis. Its value is the product of their weights and the node's `scale`.
    """

    extent: tuple[int, ...]
    steps: Index
    weights: Real
    scale: Real | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.steps), math.prod(self.extent)

    def scaled(self, rows: Real | float, nodes: Real | None) -> "Separable":
        """Return the matrix with a factor on each row, and with `nodes` as its `scale`."""
        weights = self.weights.copy()
        weights[:, 0] *= np.reshape(rows, (-1, 1))
        return replace(self, weights=weights, scale=nodes)

    def __getitem__(self, rows: Index | slice) -> Sparse:
        """Return these rows as a CSR matrix."""
        steps, weights = self.steps[rows], self.weights[rows]
        column, weight = steps[:, 0], weights[:, 0]
        for axis in range(1, len(self.extent)):
            width = column.shape[1] * steps.shape[2]
            column = (column[:, :, None] + steps[:, axis, None, :]).reshape(-1, width)
            weight = (weight[:, :, None] * weights[:, axis, None, :]).reshape(-1, width)
        kept = weight != 0
        starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(np.int32)
        matrix = sp.csr_array((weight[kept], column[kept], starts), (len(steps), self.shape[1]))
        matrix.sum_duplicates()  # where the sinc is mirrored, or meets the mesh's edge
        if self.scale is not None:
            matrix.data *= self.scale[matrix.indices]
        return matrix

    def touched(self, rows: Index | None = None) -> Index:
        """Return the nodes that these rows reach, or that any row does."""
        rows = np.arange(self.shape[0]) if rows is None else rows
        used = np.zeros(self.shape[1], bool)
        _mark(self.steps, self.weights, rows.astype(np.uint32), used)
        return np.flatnonzero(used)

    def read(self, rows: Index, shots: Index, near: Index, fields: Complex) -> Complex:
        """Return each trace's row times its source's field. The `fields` are (k, `near` nodes)."""
        if self.scale is not None:
            fields = fields * self.scale[near]
        number, values = numbered(near, self.shape[1]), np.zeros(len(rows), complex)
        _apply(self.steps, self.weights, rows, shots, number, fields, values, False)
        return values

    def inject(
        self, rows: Index, shots: Index, near: Index, fields: Complex, values: Complex
    ) -> None:
        """Apply the transpose of `read`, into `fields` that are zero."""
        number = numbered(near, self.shape[1])
        _apply(self.steps, self.weights, rows, shots, number, fields, values, True)
        if self.scale is not None:
            fields *= self.scale[near]


def windowed_sinc(x: Real, half_width: float, shape: float) -> Real:
    window = i0(shape * np.sqrt(np.maximum(1 - (x / half_width) ** 2, 0))) / i0(shape)
    weight = np.sinc(x) * window * (np.abs(x) < half_width)
    # Exact zeros keep an on-grid point to one node.
    return np.where(np.abs(weight) < 1e-9, 0, weight)


def _slope_weights(x: Real) -> Real:
    """Return weights for the derivative at 0 from nodes x (n, 8), down to 4 points a wavelength."""
    k = np.linspace(-np.pi / 2, np.pi / 2, 33)
    # A DAS fibre takes the difference of two slopes, so long waves must be right to order k².
    weight = 1 / (k**2 + 0.01)
    design = np.linalg.pinv(weight[:, None] * np.exp(1j * np.outer(k, np.arange(x.shape[1]))))
    return ((weight * 1j * k * np.exp(-1j * k * x[:, :1])) @ design.T).real


def along_axes(matrices: list[Sparse], field: Array, first: int = 0) -> Array:
    """Apply the Kronecker product of `matrices`, one for each axis from `first` on."""
    for axis, matrix in enumerate(matrices, first):
        field = np.moveaxis(field, axis, 0)
        applied = matrix @ field.reshape(len(field), -1)
        field = np.moveaxis(applied.reshape(-1, *field.shape[1:]), 0, axis)
    return field


@lru_cache(maxsize=256)
def _resampling(
    n: int, inner: int, along: range, first: float, step: float, positive: bool
) -> Sparse:
    """Return the matrix from `n` grid nodes to the mesh's nodes `along` one axis.

    The `inner` ones lie a `step` apart from the `first` on, in cells of the grid. The layers repeat
    the edge.
    """
    nodes = np.array(along)[:, None]
    centre = first + np.clip(nodes, 0, inner - 1) * step
    # A layer stands for the half-space beyond the edge, so it takes the edge's value alone.
    width = np.where((nodes < 0) | (nodes >= inner), 1, max(step, 1))
    reach = math.ceil(_RESAMPLING * width.max())
    near = np.rint(centre).astype(int) + np.arange(-reach, reach + 1)
    x = (near - centre) / width
    # A wave scatters off wavenumbers up to twice its own. On a coarser mesh a sinc keeps
    # them, where an average would weaken every reflection.
    if positive or step < 1:
        weight = np.maximum(1 - np.abs(x), 0)
    else:
        weight = windowed_sinc(x, _RESAMPLING, 3.0)
    weight[weight**2 < 1e-18] = 0
    weight /= weight.sum(axis=1, keepdims=True)
    row, entry = np.nonzero(weight)
    column = np.clip(near, 0, n - 1)[row, entry]
    return sp.csr_array((weight[row, entry], (row, column)), (len(centre), n))


@dataclass(frozen=True)
class Mesh:
    """This mesh spans the `grid` with `inner` nodes, and adds `pml` absorbing cells on each side.

    A free surface replaces the top layer. It lies on the grid's first row, where u = 0, so that row
    holds no unknowns. With `surface_row` the row is counted all the same, to hold a model.

    margin: how far (m) beyond a shot's stations its waves must be followed.
    placed: the `corner` and the `spacing` of a `window`, whose nodes are those of a larger mesh.
    """

    grid: Grid
    inner: tuple[int, ...]
    pml: int
    free_surface: bool
    surface_row: bool = False
    margin: float = math.inf
    placed: tuple[tuple[float, ...], tuple[float, ...]] | None = None

    @property
    def corner(self) -> tuple[float, ...]:
        """This is the position (m) of the first of the `inner` nodes."""
        return self.grid.origin if self.placed is None else self.placed[0]

    @property
    def spacing(self) -> tuple[float, ...]:
        if self.placed is not None:
            return self.placed[1]
        axes = zip(self.grid.spacing, self.grid.shape, self.inner, strict=True)
        return tuple(h * ((n - 1) / (inner - 1)) for h, n, inner in axes)

    @property
    def coarse(self) -> bool:
        return any(own > h for own, h in zip(self.spacing, self.grid.spacing, strict=True))

    @property
    def near_field(self) -> float:
        """Its data are corrected by those of the job's grid, so it has none beyond that one's."""
        return 0.0

    def saved(self) -> list[Any]:
        """Return what a checkpoint keeps of it."""
        return [self.inner, self.pml]

    def restored(self, saved: list[Any]) -> "Mesh":
        """Return the `saved` mesh of the same grid."""
        return replace(self, inner=tuple(saved[0]), pml=saved[1])

    def window(self, low: tuple[float, ...], size: tuple[float, ...]) -> tuple["Mesh", Box]:
        """Return a part of this mesh with layers of its own, and the part of the grid under it.

        It has the whole depth. Along the other axes it holds at least `size` (m) from `low` (m) on,
        as far as the grid goes. Its shape depends on the `size` alone.
        """
        grid, spacing = self.grid, self.spacing
        inner, corner, box = [self.inner[0]], [grid.origin[0]], [slice(0, grid.shape[0])]
        for axis in range(1, grid.ndim):
            h, step = spacing[axis], spacing[axis] / grid.spacing[axis]
            count = min(math.ceil(size[axis - 1] / h - 1e-6) + 2, self.inner[axis])
            first = math.floor((low[axis - 1] - grid.origin[axis]) / h + 1e-6)
            first = min(max(first, 0), self.inner[axis] - count)
            reach = _RESAMPLING * max(step, 1)
            start = max(math.floor(first * step - reach), 0)
            stop = min(math.ceil((first + count - 1) * step + reach) + 1, grid.shape[axis])
            inner.append(count)
            corner.append(grid.origin[axis] + first * h)
            box.append(slice(start, stop))
        placed, under = (tuple(corner), spacing), grid.cropped(tuple(box))
        return replace(self, grid=under, inner=tuple(inner), placed=placed), tuple(box)

    def nodes(self, axis: int) -> range:
        """Return the indices of the unknowns along `axis`, where 0 is the grid's first node."""
        first = int(not self.surface_row) if self.free_surface and axis == 0 else -self.pml
        return range(first, self.inner[axis] + self.pml)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.nodes(axis)) for axis in range(self.grid.ndim))

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    def sampling(self, points: Real, slope: int | None = None) -> Sparse:
        """Return P (n, size), which reads a field at `points` (m), or its `slope` along an axis."""
        return self.separable(points, slope)[:]

    def separable(self, points: Real, slope: int | None = None) -> Separable:
        """Return the matrix of `sampling` as its factors along the axes."""
        position = (points - np.array(self.corner)) / np.array(self.spacing)
        steps = np.empty((*points.shape, 2 * _HALF_WIDTH), np.int32)
        weights = np.empty(steps.shape)
        for axis, x in enumerate(position.T):
            nodes = self.nodes(axis)
            near = np.floor(x).astype(int)[:, None] + np.arange(1 - _HALF_WIDTH, _HALF_WIDTH + 1)
            value = windowed_sinc(near - x[:, None], _HALF_WIDTH, _KAISER)
            if axis == slope:
                value = _slope_weights(near - x[:, None]) / self.spacing[axis]
            if self.free_surface and axis == 0:  # the field above is minus its mirror image
                near, value = np.abs(near), value * np.sign(near)
            index = np.clip(near - nodes.start, 0, len(nodes) - 1)
            steps[:, axis], weights[:, axis] = index * math.prod(self.shape[axis + 1 :]), value
        return Separable(self.shape, steps, weights)

    def _resampling(self, axis: int, positive: bool) -> Sparse:
        n, inner, h = self.grid.shape[axis], self.inner[axis], self.grid.spacing[axis]
        first, step = (self.corner[axis] - self.grid.origin[axis]) / h, self.spacing[axis] / h
        return _resampling(n, inner, self.nodes(axis), first, step, positive)

    @cached_property
    def extension(self) -> list[Sparse]:
        """Return the factors of E, the resampling from the grid to the mesh, one for each axis."""
        return [self._resampling(axis, positive=False) for axis in range(self.grid.ndim)]

    @cached_property
    def _lumping(self) -> list[Sparse]:
        return [self._resampling(axis, positive=True).T for axis in range(self.grid.ndim)]

    def extend(self, model: Array) -> Array:
        """Return E m: a model on the job's grid, as a flat vector on the mesh."""
        return along_axes(self.extension, model).ravel()

    def fold(self, field: Array) -> Array:
        """Return Eᵀ x: a flat vector on the mesh, summed onto the job's grid."""
        return along_axes([e.T for e in self.extension], field.reshape(self.shape))

    def lump(self, diagonal: Real) -> Real:
        """Return Eᵀ diag(x) E as a diagonal: exact at the grid's spacing, and otherwise lumped."""
        return along_axes(self._lumping, diagonal.reshape(self.shape))

    @property
    def interior(self) -> Real:
        """Return a flat vector that is 1 within the user's extent and 0 in the absorbing layers."""
        inside = np.ones(())
        for axis, inner in enumerate(self.inner):
            nodes = np.array(self.nodes(axis))
            inside = np.multiply.outer(inside, (nodes >= 0) & (nodes < inner))
        return inside.ravel()
