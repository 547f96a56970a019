"""Between wavefields on the mesh and their values at stations."""

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Array, Complex, Index, Real, Sparse
from parwri.compiled import kernel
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
    """For each trace, its row of a CSR matrix times its source's row of the `fields`."""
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
    """The transpose of `_read`, added to the `fields`."""
    for trace in range(len(rows)):
        row, field = rows[trace], fields[shots[trace]]
        real, imaginary = values[trace].real, values[trace].imag
        for entry in range(starts[row], starts[row + 1]):
            weight = weights[entry]
            field[number[nodes[entry]]] += complex(weight * real, weight * imaginary)


def touched(matrix: Sparse) -> Index:
    """The columns in which a CSR `matrix` has entries."""
    used = np.zeros(matrix.shape[1], bool)
    used[matrix.indices] = True
    return np.flatnonzero(used)


def point_loads(points: Sparse, strengths: Array) -> Loads:
    """The right-hand sides that `points` (m, n) make with `strengths` (m, k)."""
    nodes = touched(points)
    return Loads(nodes, np.asarray(points[:, nodes].T @ strengths, complex))


class ReceiverRows:
    """P (nr, n), in the form that the kernels take. A real one is not copied."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix = sp.csr_array(matrix)
        self.starts = matrix.indptr.astype(np.uint64)
        self.nodes = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        # P = Σ factor × weights. Hydrophones have the real part alone, and geophones the other.
        self.parts: list[tuple[complex, Real]] = [(1, matrix.data)]
        if np.iscomplexobj(matrix.data):
            parts = (1, matrix.data.real), (1j, matrix.data.imag)
            self.parts = [(factor, np.array(x)) for factor, x in parts if x.any()]


class ShotBlock:
    """P B for some consecutive `sources` of a rank, each at its own receivers.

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
        self._near = touched(sampling.matrix[np.flatnonzero(np.bincount(rows))])
        spread = mass.sparse(self._near)
        self._nodes = touched(spread)
        self._mass = spread[:, self._nodes]
        self.wanted = np.unique(np.concatenate(group.gather(self._nodes)))

    def _rows_of_p(self, weights: Real) -> tuple[Array, ...]:
        sampling = self._sampling
        number = np.empty(sampling.matrix.shape[1], np.uint32)
        number[self._near] = np.arange(len(self._near))
        return sampling.starts, sampling.nodes, weights, number, self._rows, self._shots

    def read(self, fields: Complex | Fields) -> Complex:
        """The traces' values, from their sources' solutions w (n, k)."""
        if isinstance(fields, Fields):
            fields = fields.at(self.wanted)
        u = np.ascontiguousarray((self._mass @ fields[self._nodes]).T)
        values = np.zeros(len(self._rows), complex)
        for factor, weights in self._sampling.parts:
            values += factor * _read(*self._rows_of_p(weights), u)
        return values

    def loads(self, values: Complex) -> Loads:
        """The transpose of `read`."""
        u = np.zeros((self.sources.stop - self.sources.start, len(self._near)), complex)
        for factor, weights in self._sampling.parts:
            _inject(*self._rows_of_p(weights), np.asarray(factor * values, complex), u)
        return Loads(self._nodes, self._mass.T @ u.T)
