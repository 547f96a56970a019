"""Stations' rows that are products of one short row along each axis.

In 3D such a row takes 300 bytes, and as a row of a sparse matrix 6,000.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Complex, Index, Mask, Real, Sparse
from parwri.compiled import kernel

_ROWS = "i4[:, :, ::1], f8[:, :, ::1], u4[::1]"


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
    """values += each trace's row times its source's field, or else the transpose of that."""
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
    """For each of `count` nodes, its place among the `near` ones. The others have any."""
    number = np.empty(count, np.uint32)
    number[near] = np.arange(len(near))
    return number


@dataclass(frozen=True, eq=False)
class Separable:
    """A real matrix (m, n) on a mesh of `extent` nodes. Its products are for 3D.

    steps, weights: (m, ndim, width). An entry's node is a sum of one step for each axis, and its
    value the product of their weights and of the node's `scale`.
    """

    extent: tuple[int, ...]
    steps: Index
    weights: Real
    scale: Real | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.steps), math.prod(self.extent)

    def scaled(self, rows: Real | float, nodes: Real | None) -> "Separable":
        """With a factor on each row, and on each node."""
        weights = self.weights.copy()
        weights[:, 0] *= np.reshape(rows, (-1, 1))
        return replace(self, weights=weights, scale=nodes)

    def __getitem__(self, rows: Index | slice) -> Sparse:
        """These rows, as a CSR matrix."""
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
        """The nodes that these rows reach, or all."""
        rows = np.arange(self.shape[0]) if rows is None else rows
        used = np.zeros(self.shape[1], bool)
        _mark(self.steps, self.weights, rows.astype(np.uint32), used)
        return np.flatnonzero(used)

    def read(self, rows: Index, shots: Index, near: Index, fields: Complex) -> Complex:
        """For each trace, its row times its source's field. The `fields` are (k, `near` nodes)."""
        if self.scale is not None:
            fields = fields * self.scale[near]
        number, values = numbered(near, self.shape[1]), np.zeros(len(rows), complex)
        _apply(self.steps, self.weights, rows, shots, number, fields, values, False)
        return values

    def inject(
        self, rows: Index, shots: Index, near: Index, fields: Complex, values: Complex
    ) -> None:
        """The transpose of `read`, into `fields` that are zero."""
        number = numbered(near, self.shape[1])
        _apply(self.steps, self.weights, rows, shots, number, fields, values, True)
        if self.scale is not None:
            fields *= self.scale[near]
