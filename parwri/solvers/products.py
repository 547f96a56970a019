"""Sums of products of grid matrices, whose rows are made when they are asked for."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parwri.arrays import Complex, Index
from parwri.compiled import kernel
from parwri.solvers.matrix import GridMatrix, neighbours, pieces


class Product(NamedTuple):
    """Fᵀ diag(`weight`) G, for matrices F and G that reach one node each way."""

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
    """Adds the `nodes`' part of Fᵀ diag(weight) G, from their stencils in F and G.

    `number` is each node's row in `out`, or −1.
    `columns`[a, b] is the column for the step from a node's neighbour a to its b.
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
    """The sum of the `products`. It reaches two nodes each way, and has no tables of its own."""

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
