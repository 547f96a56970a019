"""The rays of a wavefront, as rows of a sparse matrix."""

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Index, Real, Sparse
from parwri.compiled import helper, kernel
from parwri.methods.tomography.marching import Wavefront

_STEP = 1.0  # cells, along a ray
_LONGEST = 3  # times the sum of the grid's sides


@helper
def _corners(index: Real, offset: Real, shape: Index, nodes: Index, weights: Real) -> None:
    """Fills in those of the cell at index + offset, and their weights in linear interpolation."""
    nodes[0], weights[0], known = 0, 1.0, 1
    for axis in range(len(shape)):
        x = min(max(index[axis] + offset[axis], 0.0), shape[axis] - 1.000001)
        low = int(x)
        for corner in range(known):
            nodes[corner] = nodes[corner] * shape[axis] + low
            nodes[known + corner] = nodes[corner] + 1
            weights[known + corner] = weights[corner] * (x - low)
            weights[corner] *= 1 - (x - low)
        known *= 2


@kernel(
    "i8(f8[:, ::1], i8[::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], i8[::1], i4[::1], f8[::1])",
    lazy=True,
)
def _descend(
    fields: Real,
    shape: Index,
    h: Real,
    source: Real,
    offset: Real,
    ends: Real,
    starts: Index,
    nodes: Index,
    lengths: Real,
) -> int:
    """From each of the `ends` to the `source`, as rows `starts`, `nodes` and `lengths` (m).

    `fields` (nodes, 2 + ndim) holds the wavefront's factor, its lean and the factor's gradient.
    Returns how many rays the arrays had room for.
    """
    ndim, step = len(h), _STEP * h.min()
    corners, weights = np.empty(2**ndim, np.int64), np.empty(2**ndim)
    local, half, slot = np.empty(2 + ndim), np.empty(ndim), np.full(len(fields), -1)
    most, count = int(_LONGEST * np.sum(shape * h) / step), 0
    for ray in range(len(ends)):
        if count + 2**ndim * (most + 1) > len(nodes):
            return ray
        index = ends[ray].copy()
        for left in range(most, -1, -1):
            _corners(index, offset, shape, corners, weights)
            local[:] = 0  # the `fields` at this place
            distance, size, length = 0.0, 1e-300, 0.0  # all squared
            for corner in range(2**ndim):
                for i in range(2 + ndim):
                    local[i] += weights[corner] * fields[corners[corner], i]
            for a in range(ndim):
                distance += ((index[a] - source[a]) * h[a]) ** 2
            for a in range(ndim):  # down the gradient of the time, factor × distance
                half[a] = -local[2 + a] * distance - local[0] * (index[a] - source[a]) * h[a]
                if a > 0:
                    half[a] *= local[1]
                size += half[a] ** 2
            ended = distance <= step**2 or left == 0
            for a in range(ndim):
                ahead = index[a] + step * half[a] / (np.sqrt(size) * h[a])
                ahead = source[a] if ended else min(max(ahead, 0), shape[a] - 1)
                half[a] = (ahead - index[a]) / 2
                length += (2 * half[a] * h[a]) ** 2
            _corners(index, half, shape, corners, weights)  # the step counts at its middle
            for corner in range(2**ndim):
                node = corners[corner]
                if slot[node] < starts[ray]:
                    slot[node], nodes[count], lengths[count] = count, node, 0.0
                    count += 1
                lengths[slot[node]] += weights[corner] * np.sqrt(length)
            if ended:
                break
            for a in range(ndim):
                index[a] += 2 * half[a]
        starts[ray + 1] = count
    return len(ends)


def trace(front: Wavefront, receivers: Real) -> Sparse:
    """(n, nodes): the length (m) of each receiver's ray at each node."""
    grid, ends = front.grid, front.grid.locate(receivers)
    h, shape = np.array(grid.spacing), np.array(grid.shape)
    lean = np.ones(grid.shape) if front.lean is None else front.lean
    fields = np.stack([front.factor, lean, *np.gradient(front.factor, *h)], axis=-1)
    fields, parts = fields.reshape(grid.size, -1), []
    room = 2**grid.ndim * int(_LONGEST * np.sum(shape * h) / (_STEP * h.min()) + 1) + 2**20
    nodes, lengths = np.empty(room, np.int32), np.empty(room)
    while len(ends):
        starts = np.zeros(len(ends) + 1, int)
        done = _descend(fields, shape, h, front.source, front.offset, ends, starts, nodes, lengths)
        used = starts[done]
        rows = lengths[:used].copy(), nodes[:used].copy(), starts[: done + 1].astype(np.int32)
        parts.append(sp.csr_array(rows, (done, grid.size)))
        ends = ends[done:]
    return parts[0] if len(parts) == 1 else sp.csr_array(sp.vstack(parts))
