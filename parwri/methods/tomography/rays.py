"""First arrivals by factored fast marching (Treister and Haber, 2016), and their rays."""

import numpy as np
import scipy.sparse as sp
from eikonalfm import factored_fast_marching
from scipy.ndimage import map_coordinates, shift

from parwri.arrays import Index, Real, Sparse
from parwri.compiled import helper, kernel
from parwri.physics.grid import Grid

_STEP = 0.5  # cells, along a ray


@helper
def _corner(index: Real, offset: Real, shape: Index, corner: int) -> tuple[int, float]:
    """A node of the cell at index + offset, and its weight in a linear interpolation."""
    node, weight = 0, 1.0
    for axis in range(len(shape)):
        x = min(max(index[axis] + offset[axis], 0.0), shape[axis] - 1.000001)
        side = corner >> axis & 1
        node, weight = node * shape[axis] + int(x) + side, weight * (x % 1 if side else 1 - x % 1)
    return node, weight


@kernel("i8(f8[:, ::1], i8[::1], f8[::1], f8[:, ::1], f8[::1], f8, i8[::1], f8[::1])", lazy=True)
def _descend(
    fields: Real,
    shape: Index,
    h: Real,
    places: Real,
    index: Real,
    step: float,
    nodes: Index,
    lengths: Real,
) -> int:
    """From `index` down the times to the source. Fills `nodes` and `lengths`, and counts them.

    `fields` holds the time over the distance, and its gradient. `places` holds the source's index,
    and the fields' offset.
    """
    ndim, count, local, down = len(h), 0, np.empty(len(fields)), np.empty(len(h))
    while True:
        local[:], distance, size = 0, 0.0, 1e-300
        for corner in range(2**ndim):
            node, weight = _corner(index, places[1], shape, corner)
            for i in range(len(local)):
                local[i] += weight * fields[i, node]
        for a in range(ndim):
            distance += ((index[a] - places[0, a]) * h[a]) ** 2
        for a in range(ndim):
            down[a] = -local[1 + a] * distance - local[0] * (index[a] - places[0, a]) * h[a]
            size += down[a] ** 2
        ended, length = distance <= step**2 or count + 2 ** (ndim + 1) > len(nodes), 0.0
        for a in range(ndim):
            ahead = min(max(index[a] + step * down[a] / (size**0.5 * h[a]), 0), shape[a] - 1)
            down[a] = ((places[0, a] if ended else ahead) - index[a]) / 2
            length += (2 * down[a] * h[a]) ** 2
        for corner in range(2**ndim):
            nodes[count], weight = _corner(index, down, shape, corner)
            lengths[count], count = weight * length**0.5, count + 1
        if ended:
            return count
        for a in range(ndim):
            index[a] += 2 * down[a]


def trace(grid: Grid, slowness: Real, source: Real, receivers: Real) -> tuple[Real, Sparse]:
    """The times (s) at the `receivers`, and the rays' lengths (m) at each node, (n, nodes)."""
    h, shape, ends = np.array(grid.spacing), np.array(grid.shape), grid.locate(receivers)
    start, step = np.clip(grid.locate(source), 0, shape - 1), _STEP * h.min()
    # The marching starts from a node, so the grid moves to put one on the source.
    node = np.rint(start).astype(int)
    factor = factored_fast_marching(
        1 / shift(slowness, node - start, order=1, mode="nearest"), node, h, 2
    )
    times = map_coordinates(factor, (ends + node - start).T, order=1, mode="nearest")
    fields, places = (
        np.reshape([factor, *np.gradient(factor, *h)], (-1, grid.size)),
        np.array([start, node - start]),
    )
    room = 2**grid.ndim * int(3 * np.sum(shape * h) / step)
    nodes, lengths, rays = np.empty(room, int), np.empty(room), []
    for end in ends:
        count = _descend(fields, shape, h, places, end.copy(), step, nodes, lengths)
        rays.append((nodes[:count].copy(), lengths[:count].copy()))
    starts, (nodes, lengths) = (
        np.cumsum([0, *(len(n) for n, _ in rays)]),
        map(np.concatenate, zip(*rays, strict=True)),
    )
    matrix = sp.csr_array((lengths, nodes, starts), (len(ends), grid.size))
    matrix.sum_duplicates()
    return times * np.linalg.norm(receivers - source, axis=1), matrix
