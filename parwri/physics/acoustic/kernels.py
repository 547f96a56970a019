"""These loops pass over a block of wavefields (n, k), and each reads its arrays once.

The solvers return w, and the wavefield is u = B w. B comes as the arrays of a `GridMatrix`.
"""

import numpy as np

from parwri.arrays import Array, Complex, Index, Mask, Real
from parwri.compiled import helper, kernel
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.protocol import Fields

_MASS, _FIELDS = "Tuple((i4[::1], i8[::1], c16[:, ::1]))", "c16[:, ::1]"
Compressed = tuple[Array, Array, Complex]


def compressed(matrix: GridMatrix) -> Compressed:
    return matrix.kinds, matrix.offsets, matrix.tables[0]


@helper
def _spread(near: Array, weights: Complex, w: Real, u: Real) -> None:
    """Compute one node's u from the rows `near` it, as pairs of real numbers.

    B is real but in the absorbing layers. A row whose weight is zero need not exist.
    """
    u[:] = 0
    for entry in range(len(near)):
        row, x, y = near[entry], weights[entry].real, weights[entry].imag
        for j in range(len(u) if x else 0):
            u[j] += x * w[row, j]
        if y:
            for j in range(len(u) // 2):
                u[2 * j] -= y * w[row, 2 * j + 1]
                u[2 * j + 1] += y * w[row, 2 * j]


@kernel(f"C[:, ::1]({_MASS}, b1[::1], i8[::1], i4[::1], i8, F[:, ::1], C[:, ::1])")
def _with_mass(
    mass: Compressed, inside: Mask, rows: Index, number: Array, owned: int, pairs: Real, u: Complex
) -> Complex:
    kinds, offsets, table = mass
    near, weights = np.empty(len(offsets), np.uint64), np.empty(len(offsets), u.dtype)
    out = u.view(pairs.dtype)
    for i, node in enumerate(rows):
        for entry in range(len(offsets)):
            weight = table[kinds[node], entry] if inside[node] else 0
            j = number[node + offsets[entry]] if weight else -1
            near[entry], weights[entry] = max(j, 0), weight * (0 <= min(i, j) < owned)
        _spread(near, weights, pairs, out[i])
    return u


def with_mass(mass: GridMatrix, inside: Mask, w: Fields) -> Fields:
    """Return u = B w at the nodes `inside`, and zero elsewhere.

    A rank takes the terms that join two of its rows, if it owns one of them.
    """
    values = np.ascontiguousarray(w.values)
    given = compressed(mass), inside, w.rows, w.number, w.owned, values.view(values.real.dtype)
    return w.parts(_with_mass.of(values.dtype)(*given, np.empty_like(values)))


@kernel("void(b1[::1], i8[::1], C[:, ::1], C[:, ::1], c16[::1])")
def _correlate(inside: Mask, rows: Index, u: Complex, z: Complex, image: Complex) -> None:
    for i, node in enumerate(rows):
        if inside[node]:
            total = 0j
            for k in range(u.shape[1]):
                total += u[i, k] * z[i, k]
            image[node] += total


def correlate(inside: Mask, u: Fields, z: Fields, image: Complex) -> None:
    """Add this rank's part of Σₖ u z to the `image` at the nodes `inside`. u is `with_mass`."""
    _correlate.of(u.values.dtype)(inside, u.rows, u.values, z.values, image)


@kernel(f"{_FIELDS}({_FIELDS}, {_FIELDS}, c16[::1], i8, i8)")
def shifted_dual(b: Complex, u: Complex, drift: Complex, first: int, count: int) -> Complex:
    """Return b − drift × u for `count` columns from `first`. An array with no rows is zero."""
    out = np.empty((max(len(b), len(drift)), count), np.complex128)
    start = np.uint64(first)
    for node in range(len(out)):
        for j in range(count):
            out[node, j] = b[node, start + np.uint64(j)] if len(b) else 0
        for j in range(count if len(drift) else 0):
            out[node, j] -= drift[node] * u[node, start + np.uint64(j)]
    return out


@kernel(
    f"f8({_MASS}, {_FIELDS}, {_FIELDS}, c16[::1], f8, i8, {_FIELDS}, {_FIELDS}, f8[::1], c16[::1])"
)
def accumulate(
    mass: Compressed,
    w: Complex,
    r: Complex,
    drift: Complex,
    early: float,
    first: int,
    stored: Complex,
    b: Complex,
    illumination: Real,
    descent: Complex,
) -> float:
    """Add Σₖ |u|² to the `illumination`, and Σₖ ū (b − (1 + early) ρ) to the `descent`.

    Here ρ = r + drift × u. Then take ρ off b and store u, in the columns from `first`. Return ‖ρ‖².
    """
    u, start, error = np.empty(w.shape[1], np.complex128), np.uint64(first), 0.0
    pairs, out = w.view(np.float64), u.view(np.float64)
    kinds, offsets, table = mass
    near = np.empty(len(offsets), np.uint64)
    for node in range(len(w)):
        for entry in range(len(near)):
            near[entry] = node + offsets[entry]
        _spread(near, table[kinds[node]], pairs, out)
        scatter = drift[node] if len(drift) else 0j
        power, total = 0.0, 0j
        for j in range(len(u)):
            rho = r[node, j] = r[node, j] + scatter * u[j]
            error += rho.real**2 + rho.imag**2
            power += u[j].real ** 2 + u[j].imag ** 2
            total -= (1 + early) * u[j].conjugate() * rho
        for j in range(len(u) if len(b) else 0):
            total += u[j].conjugate() * b[node, start + np.uint64(j)]
            b[node, start + np.uint64(j)] -= r[node, j]
        for j in range(len(u) if len(stored) else 0):
            stored[node, start + np.uint64(j)] = u[j]
        illumination[node] += power
        descent[node] += total
    return error


@kernel(f"void({_FIELDS}, {_FIELDS}, c16[::1], f8, i8, i8)")
def update_dual(b: Complex, u: Complex, change: Complex, leak: float, first: int, end: int) -> None:
    """Set b to leak (b − change × u), for the sources from the `first` to before the `end`."""
    for node in range(len(b)):
        for j in range(first, end):
            b[node, j] = leak * (b[node, j] - change[node] * u[node, j])
