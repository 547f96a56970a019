"""This module holds matrices that join grid nodes to their neighbours, and make rows on demand."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Array, Complex, Index, Sparse
from parwri.compiled import kernel
from parwri.solvers.elements import ElementMatrix

_PIECE = 2048  # rows whose stencils are held at once


def pieces(rows: Index) -> list[Index]:
    return [rows[first : first + _PIECE] for first in range(0, len(rows), _PIECE)]


def neighbours(ndim: int, width: int) -> Index:
    """Return the steps (count, ndim) to the nodes within `width` along each axis, in C order."""
    return np.array(list(itertools.product(range(-width, width + 1), repeat=ndim)))


@kernel("void(i8[::1], i4[::1], c16[:, ::1], c16[::1], c16[:, ::1])")
def _add(rows: Index, kinds: Array, table: Complex, scale: Complex, out: Complex) -> None:
    for i, row in enumerate(rows):
        for j in range(table.shape[1]):
            out[i, j] += table[kinds[row], j] * (scale[row] if len(scale) else 1)


@kernel("void(i8[::1], i8[::1], c16[:, ::1], c16[:, ::1], c16[:, ::1], b1)")
def _apply(
    rows: Index, offsets: Index, stencils: Complex, fields: Complex, own: Complex, transposed: bool
) -> None:
    """Add S fields to `own`, or if `transposed` add Sᵀ own to `fields`, for these `rows` of S."""
    for i, row in enumerate(rows):
        for entry in range(len(offsets)):
            weight = stencils[i, entry]
            if weight != 0:  # a neighbour off the grid has zero weight
                here, there = own[i], fields[row + offsets[entry]]
                source, target = (here, there) if transposed else (there, here)
                for j in range(len(target)):
                    target[j] += weight * source[j]


@dataclass(frozen=True, eq=False)
class GridMatrix:
    """Row i of this matrix has the stencil Σ scale[i] × table[kinds[i]], over `scales`, `tables`.

    A table has a column for each of the `neighbours`, with zeros for those off the grid. Most nodes
    are of one kind, so a matrix takes little more memory than a model. Missing `scales` are 1. With
    `left`, the rows are those of leftᵀ × A, for a matrix A that is not sparse itself.
    """

    shape: tuple[int, ...]
    width: int
    kinds: Array
    tables: tuple[Complex, ...]
    scales: tuple[Complex, ...] = ()
    left: "GridMatrix | None" = None

    @classmethod
    def diagonal(cls, shape: tuple[int, ...], values: Array | None = None) -> "GridMatrix":
        """Return the diagonal matrix of these `values`, or else the identity."""
        kinds, table = np.zeros(math.prod(shape), np.int32), np.ones((1, 1), complex)
        return cls(shape, 0, kinds, (table,), () if values is None else (values.astype(complex),))

    @classmethod
    def from_sparse(cls, shape: tuple[int, ...], matrix: Sparse) -> "GridMatrix | None":
        """Convert a sparse `matrix`, or return None if it reaches further than two nodes."""
        matrix, n = sp.csr_array(matrix), math.prod(shape)
        rows, places = np.repeat(np.arange(n), np.diff(matrix.indptr)), np.indices(shape, np.int32)
        steps = [index[matrix.indices] - index[rows] for index in places.reshape(len(shape), -1)]
        if (width := max(int(np.abs(step).max(initial=1)) for step in steps)) > 2:
            return None
        box = (2 * width + 1,) * len(shape)
        table = np.zeros((n, math.prod(box)), complex)
        table[rows, np.ravel_multi_index([step + width for step in steps], box)] = matrix.data
        return cls(shape, width, np.arange(n, dtype=np.int32), (table,))

    @cached_property
    def offsets(self) -> Index:
        """Return the differences between the numbers of a node's neighbours and its own."""
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        return neighbours(len(self.shape), self.width) @ np.array(strides)

    def stencils(self, rows: Index) -> Complex:
        """Return the stencils of these rows, (len(rows), neighbours)."""
        out = np.zeros((len(rows), len(self.offsets)), complex)
        for table, scale in itertools.zip_longest(self.tables, self.scales, fillvalue=out[:0, 0]):
            _add(rows, self.kinds, table, scale, out)
        return out

    def times(self, fields: Complex, rows: Index | None = None) -> Complex:
        """Return these `rows`, or all rows, times the `fields` (n, k)."""
        rows = np.arange(len(self.kinds)) if rows is None else rows
        fields = np.ascontiguousarray(fields, complex)
        out = np.zeros((len(rows), fields.shape[1]), complex)
        for some, own in zip(pieces(rows), pieces(out), strict=True):
            _apply(some, self.offsets, self.stencils(some), fields, own, False)
        return out

    def transposed_times(self, values: Complex, rows: Index | None = None) -> Complex:
        """Apply the transpose of `times`."""
        rows = np.arange(len(self.kinds)) if rows is None else rows
        values = np.ascontiguousarray(values, complex)
        out = np.zeros((len(self.kinds), values.shape[1]), complex)
        for some, own in zip(pieces(rows), pieces(values), strict=True):
            _apply(some, self.offsets, self.stencils(some), out, own, True)
        return out

    def sparse(self, rows: Index | None = None) -> Sparse:
        """Return these `rows`, or all, as a CSR matrix whose pattern ignores the values."""
        rows = np.arange(len(self.kinds)) if rows is None else rows
        steps, present = neighbours(len(self.shape), self.width).T.astype(np.int32), np.True_
        indices = np.unravel_index(rows, self.shape)
        for index, step, n in zip(indices, steps, self.shape, strict=True):
            present = present & (step >= -index[:, None]) & (step < n - index[:, None])
        indptr = np.concatenate([[0], np.cumsum(present.sum(axis=1))]).astype(np.int32)
        columns = (rows.astype(np.int32)[:, None] + self.offsets.astype(np.int32))[present]
        values = self.stencils(rows)[present]
        return sp.csr_array((values, columns, indptr), (len(rows), len(self.kinds)))


Matrix = GridMatrix | ElementMatrix


def sparse_rows(matrix: Matrix | Sparse, rows: slice = slice(None)) -> Sparse:
    if isinstance(matrix, GridMatrix):
        return matrix.sparse(np.arange(len(matrix.kinds))[rows])
    return (matrix.sparse() if isinstance(matrix, ElementMatrix) else matrix)[rows]


def size_of(matrix: Matrix | Sparse) -> int:
    return math.prod(matrix.shape) if isinstance(matrix, Matrix) else int(matrix.shape[0])


class Product(NamedTuple):
    """This is Fᵀ diag(`weight`) G, for matrices F and G that reach one node each way."""

    first: GridMatrix
    weight: Complex
    second: GridMatrix


@kernel(
    "void(i8[::1], i4[::1], i8[::1], i8[:, ::1], c16[:, ::1], c16[::1], c16[:, ::1], c16[:, ::1])",
    lazy=True,
)
def _add_product(
    nodes: Index,
    number: Index,
    offsets: Index,
    columns: Index,
    first: Complex,
    weight: Complex,
    second: Complex,
    out: Complex,
) -> None:
    """Add the `nodes`' part of Fᵀ diag(weight) G to `out`, from their stencils in F and G.

    `number` is each node's row in `out`, or −1. `columns`[a, b] is the column for the step from a
    node's neighbour a to its neighbour b.
    """
    for i, node in enumerate(nodes):
        for a in range(len(offsets)):
            factor = first[i, a] * weight[node]
            if factor == 0 or number[node + offsets[a]] < 0:  # it is 0 off the grid
                continue
            row = out[number[node + offsets[a]]]
            for b in range(len(offsets)):
                row[np.uint64(columns[a, b])] += factor * second[i, b]


@dataclass(frozen=True, eq=False)
class ProductMatrix(GridMatrix):
    """This is the sum of the `products`. It reaches two nodes each way, and stores no tables."""

    products: tuple[Product, ...] = ()

    @classmethod
    def of(cls, products: list[Product], left: GridMatrix) -> "ProductMatrix":
        return cls(left.shape, 2, left.kinds, (), left=left, products=tuple(products))

    def stencils(self, rows: Index) -> Complex:
        ndim, size, offsets = len(self.shape), len(self.kinds), self.products[0].first.offsets
        steps = neighbours(ndim, 1)
        columns = (steps[None] - steps[:, None] + 2) @ 5 ** np.arange(ndim)[::-1]
        number, near = np.full(size, -1, np.int32), np.zeros(size, bool)
        number[rows] = np.arange(len(rows))
        for offset in offsets:
            near[np.clip(rows + offset, 0, size - 1)] = True
        out = np.zeros((len(rows), 5**ndim), complex)
        for first, weight, second in self.products:
            for nodes in pieces(np.flatnonzero(near & (weight != 0))):
                of_first = first.stencils(nodes)
                of_second = of_first if second is first else second.stencils(nodes)
                _add_product(nodes, number, offsets, columns, of_first, weight, of_second, out)
        return out

    def times(self, fields: Complex, rows: Index | None = None) -> Complex:
        total = sum(
            first.transposed_times(weight[:, None] * second.times(fields))
            for first, weight, second in self.products
        )
        return np.asarray(total)[slice(None) if rows is None else rows]
