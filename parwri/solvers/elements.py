"""This module holds the symmetric matrices of finite elements that lie in rows and columns.

They are kept as the elements' dense blocks, which the embedded solver takes as they are.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import sliding_window_view

from parwri.arrays import Complex, Index, Sparse

if TYPE_CHECKING:
    from parwri.solvers.matrix import GridMatrix


class Strip(NamedTuple):
    """Each element in one `row` of elements has a block for `height` rows of unknowns from `first`.

    A row of elements may have several strips, whose blocks add up.
    """

    row: int
    first: int
    height: int


@dataclass(frozen=True)
class ElementPattern:
    """The unknowns form a table, with a column for each node along x.

    A row of nodes has a row of the table for each of its fields.
    edges: the first row and the end of the unknowns on each horizontal edge, from the top down.
    columns: the number of elements in a row. Each has `order` + 1 nodes along x.
    """

    edges: tuple[tuple[int, int], ...]
    columns: int
    order: int
    strips: tuple[Strip, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.edges[-1][1], self.columns * self.order + 1

    @property
    def elements(self) -> tuple[int, int]:
        return len(self.edges) - 1, self.columns

    @cached_property
    def starts(self) -> Index:
        """This is where each strip's blocks begin among a matrix's values, and where they end."""
        sizes = [self.columns * (strip.height * (self.order + 1)) ** 2 for strip in self.strips]
        return np.cumsum([0, *sizes])

    def blocks(self, values: Complex) -> Iterator[tuple[Strip, Complex]]:
        """Yield each strip with a view of its blocks (columns, m, m) among the flat `values`."""
        for strip, part in zip(self.strips, np.split(values, self.starts[1:-1]), strict=True):
            size = strip.height * (self.order + 1)
            yield strip, part.reshape(self.columns, size, size)

    def gathered(self, strip: Strip, fields: Complex) -> Complex:
        """Return the `fields` (n, k) at the unknowns of a strip's blocks, (columns, m, k)."""
        count = fields.shape[1]
        rows = fields.reshape(*self.shape, count)[strip.first : strip.first + strip.height]
        windows = sliding_window_view(rows, self.order + 1, axis=1)[:, :: self.order]
        size = strip.height * (self.order + 1)
        return windows.transpose(1, 0, 3, 2).reshape(self.columns, size, count)

    def add(self, strip: Strip, parts: Complex, fields: Complex) -> None:
        """Add the transpose of `gathered` to the `fields`."""
        count, order = fields.shape[1], self.order
        rows = fields.reshape(*self.shape, count)[strip.first : strip.first + strip.height]
        parts = parts.reshape(self.columns, strip.height, order + 1, count)
        for node in range(order + 1):
            rows[:, node::order][:, : self.columns] += parts[:, :, node].swapaxes(0, 1)

    def correlate(self, z: Complex, w: Complex, total: Complex) -> None:
        """Add the derivative of Σ zᵀ M w by the values of M to the `total`, for fields (n, k)."""
        for strip, blocks in self.blocks(total):
            blocks += self.gathered(strip, z) @ self.gathered(strip, w).swapaxes(1, 2)


@lru_cache(maxsize=2)
def _assembly(pattern: ElementPattern) -> tuple[Sparse, Index]:
    """Return the pattern as a CSR matrix, and the entry of it to which each value adds."""
    size = math.prod(pattern.shape)
    numbers = np.arange(size)[:, None]
    unknowns = [pattern.gathered(strip, numbers) for strip in pattern.strips]
    keys = np.concatenate([(own * size + own.swapaxes(1, 2)).ravel() for own in unknowns])
    keys, places = np.unique(keys, return_inverse=True)
    starts = np.searchsorted(keys, size * np.arange(size + 1)).astype(np.int32)
    entries = np.ones(len(keys), bool), (keys % size).astype(np.int32), starts
    return sp.csr_array(entries, (size, size)), places.astype(np.int32)


@dataclass(frozen=True, eq=False)
class ElementMatrix:
    """This matrix is the sum of symmetric blocks, whose flat `values` follow the `pattern`.

    As for a `GridMatrix`, it may be leftᵀ × A.
    """

    pattern: ElementPattern
    values: Complex
    left: "GridMatrix | None" = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    def times(self, fields: Complex) -> Complex:
        """Return the matrix times the `fields` (n, k)."""
        pattern, product = self.pattern, np.zeros(fields.shape, complex)
        for strip, blocks in pattern.blocks(self.values):
            if blocks.any():  # The difference of two models' matrices is zero in the sea.
                pattern.add(strip, blocks @ pattern.gathered(strip, fields), product)
        return product

    def part(self, entries: Index) -> "ElementMatrix":
        """Return the matrix of only these `entries` among the values."""
        if len(entries) == len(self.values):
            return self
        values = np.zeros_like(self.values)
        values[entries] = self.values[entries]
        return ElementMatrix(self.pattern, values)

    def sparse(self) -> Sparse:
        """Return it as a CSR matrix whose pattern ignores the values."""
        structure, places = _assembly(self.pattern)
        values = np.zeros(structure.nnz, complex)
        np.add.at(values, places, self.values)
        return sp.csr_array((values, structure.indices, structure.indptr), structure.shape)
