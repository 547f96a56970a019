"""The residual of a solution, on the rows of one rank."""

import numpy as np

from parwri.arrays import Array, Complex, Index
from parwri.compiled import kernel
from parwri.solvers.protocol import Fields


@kernel("void(c16[:, ::1], i8[::1], i8[::1], i4[::1], i8, b1, C[:, ::1], C[:, ::1])")
def _subtract(
    stencils: Complex,
    offsets: Index,
    rows: Index,
    number: Array,
    owned: int,
    transposed: bool,
    x: Complex,
    b: Complex,
) -> None:
    total, last = np.empty(x.shape[1], np.complex128), len(offsets) - 1
    for i, node in enumerate(rows):
        for k in range(len(total)):
            total[k] = b[i, k]
        for entry in range(len(offsets)):
            neighbour = node + offsets[entry]
            j = number[neighbour] if 0 <= neighbour < len(number) else -1
            if 0 <= min(i, j) < owned:
                weight = stencils[j, last - entry] if transposed else stencils[i, entry]
                there = x[j]
                for k in range(len(total)):
                    total[k] -= weight * there[k]
        for k in range(len(total)):
            b[i, k] = total[k]


def residual(stencils: Complex, offsets: Index, transposed: bool, x: Fields, b: Complex) -> Complex:
    """This rank's part of b − A x or b − Aᵀ x, summed in double precision.

    A has the `stencils` at the rows of x. A rank takes the terms that join two of its rows, if it
    owns one of them.
    """
    found = b.copy()
    _subtract.of(b.dtype)(stencils, offsets, x.rows, x.number, x.owned, transposed, x.values, found)
    return found
