"""This module reads wavefields at the stations, and injects values there."""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Array, Complex, Index, Real, Sparse
from parwri.compiled import kernel
from parwri.earth.mesh import Separable, numbered
from parwri.parallel.comm import Comm
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.protocol import Fields, Loads

_ROWS = "u8[::1], u4[::1], f8[::1], u4[::1], u4[::1], u4[::1]"  # unsigned, so that no index wraps


@kernel(f"c16[::1]({_ROWS}, c16[:, ::1])")
def _read(
    starts: Index,
    nodes: Index,
    weights: Real,
    number: Index,
    rows: Index,
    shots: Index,
    fields: Complex,
) -> Complex:
    """Return each trace's row of a CSR matrix times its source's row of the `fields`."""
    values = np.empty(len(rows), np.complex128)
    for trace in range(len(rows)):
        row, field, real, imaginary = rows[trace], fields[shots[trace]], 0.0, 0.0
        for entry in range(starts[row], starts[row + 1]):
            value = field[number[nodes[entry]]]
            real += weights[entry] * value.real
            imaginary += weights[entry] * value.imag
        values[trace] = complex(real, imaginary)
    return values


@kernel(f"void({_ROWS}, c16[::1], c16[:, ::1])")
def _inject(
    starts: Index,
    nodes: Index,
    weights: Real,
    number: Index,
    rows: Index,
    shots: Index,
    values: Complex,
    fields: Complex,
) -> None:
    """Add the transpose of `_read` to the `fields`."""
    for trace in range(len(rows)):
        row, field = rows[trace], fields[shots[trace]]
        real, imaginary = values[trace].real, values[trace].imag
        for entry in range(starts[row], starts[row + 1]):
            weight = weights[entry]
            field[number[nodes[entry]]] += complex(weight * real, weight * imaginary)


@kernel("void(i4[::1], i4[::1], f8[::1], f8[:, ::1], f8[:, ::1], b1)")
def _multiply(
    starts: Index, columns: Index, weights: Real, fields: Real, values: Real, transposed: bool
) -> None:
    """Add S fields to the `values`, or if `transposed` Sᵀ values to the `fields`. S is CSR."""
    for row in range(len(values)):
        for entry in range(starts[row], starts[row + 1]):
            weight, column = weights[entry], np.uint64(columns[entry])
            if transposed:
                for k in range(values.shape[1]):
                    fields[column, k] += weight * values[row, k]
            else:
                for k in range(values.shape[1]):
                    values[row, k] += weight * fields[column, k]


def _real_parts(matrix: Sparse) -> list[tuple[complex, Real]]:
    """Split the entries into a real part, for hydrophones, and an imaginary one, for geophones."""
    if not np.iscomplexobj(matrix.data):
        return [(1, matrix.data)]
    parts = (1, matrix.data.real), (1j, matrix.data.imag)
    return [(factor, np.array(entries)) for factor, entries in parts if entries.any()]


class _Rows:
    """A CSR matrix whose products vectorise, where SciPy's do not."""

    def __init__(self, matrix: Sparse) -> None:
        self._shape, self._parts = matrix.shape, []
        for factor, entries in _real_parts(matrix):
            part = sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
            if not entries.all():
                part = part.copy()
                part.eliminate_zeros()
            self._parts.append((factor, part))

    def times(self, given: Complex, transposed: bool = False) -> Complex:
        found = np.zeros((self._shape[transposed], given.shape[1]), complex)
        for factor, part in self._parts:
            scaled = np.ascontiguousarray(given if factor == 1 else factor * given, complex)
            ends = (found, scaled) if transposed else (scaled, found)
            indices = (x.astype(np.int32, copy=False) for x in (part.indptr, part.indices))
            _multiply(*indices, part.data, *(x.view(float) for x in ends), transposed)
        return found


def touched(matrix: Sparse) -> Index:
    """Return the columns in which a CSR `matrix` has entries."""
    used = np.zeros(matrix.shape[1], bool)
    used[matrix.indices] = True
    return np.flatnonzero(used)


def point_loads(points: Sparse, strengths: Array) -> Loads:
    """Return the right-hand sides that `points` (m, n) make with `strengths` (m, k)."""
    nodes = touched(points)
    return Loads(nodes, np.asarray(points[:, nodes].T @ strengths, complex))


class SparseRows:
    """This holds P (nr, n) as a CSR matrix, and has the methods of `Separable`."""

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = matrix = sp.csr_array(matrix)
        self.shape, self._parts = matrix.shape, _real_parts(matrix)
        self._starts = matrix.indptr.astype(np.uint64)
        self._nodes = matrix.indices.astype(np.int32, copy=False).view(np.uint32)

    def __getitem__(self, rows: Index | slice) -> Sparse:
        return self._matrix[rows]

    def touched(self, rows: Index | None = None) -> Index:
        return touched(self._matrix if rows is None else self._matrix[rows])

    def read(self, rows: Index, shots: Index, near: Index, fields: Complex) -> Complex:
        number, values = numbered(near, self.shape[1]), np.zeros(len(rows), complex)
        for factor, weights in self._parts:
            values += factor * _read(
                self._starts, self._nodes, weights, number, rows, shots, fields
            )
        return values

    def inject(
        self, rows: Index, shots: Index, near: Index, fields: Complex, values: Complex
    ) -> None:
        number = numbered(near, self.shape[1])
        for factor, weights in self._parts:
            scaled = np.asarray(factor * values, complex)
            _inject(self._starts, self._nodes, weights, number, rows, shots, scaled, fields)

    @cached_property
    def compact(self) -> tuple[Index, _Rows]:
        """The nodes that P touches, and P on those alone."""
        matrix, nodes = self._matrix, self.touched()
        number = np.zeros(matrix.shape[1], np.int32)
        number[nodes] = np.arange(len(nodes))
        rows = matrix.data, number[matrix.indices], matrix.indptr
        return nodes, _Rows(sp.csr_array(rows, (matrix.shape[0], len(nodes))))


ReceiverRows = SparseRows | Separable


def receiver_rows(sampling: Sparse | Separable) -> ReceiverRows:
    return sampling if isinstance(sampling, Separable) else SparseRows(sampling)


class ShotBlock:
    """This applies P B for some consecutive `sources` of a rank, each at its own receivers.

    traces: theirs, among the rank's. rows: each trace's row of P. shots: its source in the block.
    wanted: the nodes that a solve must reach, for all ranks of the solver's `group`.
    """

    def __init__(
        self,
        sources: slice,
        traces: slice,
        rows: Index,
        shots: Index,
        sampling: ReceiverRows,
        mass: GridMatrix,
        group: Comm,
    ) -> None:
        self.sources, self.traces, self._sampling = sources, traces, sampling
        self._rows, self._shots = rows.astype(np.uint32), shots.astype(np.uint32)
        # Sources that share most receivers are read at all of them at once, which is far quicker.
        self._shape, self._tabled = (sampling.shape[0], sources.stop - sources.start), None
        shared = self._shape[1] > 1 and 2 * len(rows) > math.prod(self._shape)
        if shared and isinstance(sampling, SparseRows):
            self._near, self._tabled = sampling.compact
        else:
            self._near = sampling.touched(np.flatnonzero(np.bincount(rows)))
        spread = mass.sparse(self._near)
        self._nodes = touched(spread)
        self._mass = _Rows(spread[:, self._nodes])
        self.wanted = group.union(self._nodes, sampling.shape[1])

    def read(self, fields: Complex | Fields) -> Complex:
        """Return the traces' values, from their sources' solutions w (n, k)."""
        if isinstance(fields, Fields):
            fields = fields.at(self.wanted)
        u = self._mass.times(fields[self._nodes])
        if self._tabled:
            return self._tabled.times(u)[self._rows, self._shots]
        return self._sampling.read(self._rows, self._shots, self._near, np.ascontiguousarray(u.T))

    def loads(self, values: Complex) -> Loads:
        """Apply the transpose of `read`."""
        if self._tabled:
            table = np.zeros(self._shape, complex)
            table[self._rows, self._shots] = values
            u = self._tabled.times(table, transposed=True)
            return Loads(self._nodes, self._mass.times(u, transposed=True))
        u = np.zeros((self._shape[1], len(self._near)), complex)
        self._sampling.inject(self._rows, self._shots, self._near, u, np.array(values, complex))
        return Loads(self._nodes, self._mass.times(u.T, transposed=True))
