"""The factorization and the sweeps, a few calls of level-3 BLAS for each front.

A front [F₁₁ F₁₂; F₂₁ F₂₂] keeps I = F₁₁⁻¹, Uᵀ = −(I F₁₂)ᵀ and L = −F₂₁ I, row-major and in that
order, and hands F₂₂ + L F₁₂ to its parent. Pivoting stays within F₁₁. Matrices are passed by
their addresses, because a slice for each of ten thousand small fronts would cost as much as BLAS.

Products are real ones, since BLAS has quick paths for small real matrices and none for complex
ones. A complex A, seen as real, has the columns Re aⱼ and Im aⱼ. Times the rows xⱼ and i xⱼ, that
is A x at no extra arithmetic.
"""

from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from parwri.arrays import Array, Complex, Index, Mask
from parwri.compiled import helper, kernel

_SMALL = 48  # pivots, up to which LAPACK's overhead exceeds its arithmetic


def _routine(library: str, name: str, arguments: int) -> Any:
    """SciPy's routine, by a name of our own: code that holds an address cannot be cached."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    add_symbol(f"parwri_{name}", address)
    return types.ExternalFunction(f"parwri_{name}", types.void(*[types.intp] * arguments))


_dgemm, _sgemm = _routine("blas", "dgemm", 13), _routine("blas", "sgemm", 13)
_zgetrf, _zgetri = _routine("lapack", "zgetrf", 6), _routine("lapack", "zgetri", 7)
_cgetrf, _cgetri = _routine("lapack", "cgetrf", 6), _routine("lapack", "cgetri", 7)
_ZERO, _ONE, _MINUS = 0, 1, 2
_SINGLE = 20  # the cell that says so


def scratch(largest: int, single: bool) -> Array:
    """Fortran takes every argument by address. This holds them, and a front's pivots."""
    cells = np.zeros(32 + largest, np.int32)
    numbers = cells[:6].view(np.float32)[::2] if single else cells[:6].view(float)
    numbers[:], cells[_SINGLE] = (0, 1, -1), single
    cells[12:14].view(np.uint8)[::4] = ord("N"), ord("T")
    return cells


@helper
def _address(array: Array, offset: int) -> int:
    return int(np.int64(array.ctypes.data) + array.itemsize * offset)


@helper
def _product(
    cells: Array,
    sizes: tuple[int, int, int],
    alpha: int,
    a: tuple[int, int, int],
    b: tuple[int, int],
    beta: int,
    c: tuple[int, int],
) -> None:
    """c (m, n) = α a (m, k) b (k, n) + β c, all real.

    Each is (address, row length), and a has a third entry that is 1 if it is stored transposed.
    """
    cells[14], cells[15], cells[16] = sizes
    cells[17], cells[18], cells[19] = a[1], b[1], c[1]
    at = _address(cells, 0)
    # Fortran sees each matrix transposed, so it forms cᵀ = bᵀ aᵀ.
    arguments = (
        at + 48, at + 48 + 4 * a[2], at + 60, at + 56, at + 64, at + 8 * alpha,
        b[0], at + 72, a[0], at + 68, at + 8 * beta, c[0], at + 76,
    )  # fmt: skip
    if cells[_SINGLE]:
        _sgemm(*arguments)
    else:
        _dgemm(*arguments)


@helper
def _double(to: Complex, source: Complex, first: int, shape: tuple[int, int], step: int) -> None:
    """The rows xⱼ and i xⱼ of the matrix at `first` in `source`, whose rows are `step` apart."""
    width = np.uint64(shape[1])
    for i in range(shape[0]):
        here, there = np.uint64(2 * i * shape[1]), np.uint64(first + i * step)
        for j in range(width):
            value = source[there + j]
            to[here + j], to[here + width + j] = value, complex(-value.imag, value.real)


@helper
def _transpose(array: Complex, to: int, source: int, shape: tuple[int, int]) -> None:
    for tile in range(0, shape[0], 16):
        for j in range(shape[1]):
            for i in range(tile, min(tile + 16, shape[0])):
                array[np.uint64(to + j * shape[0] + i)] = array[
                    np.uint64(source + i * shape[1] + j)
                ]


@helper
def _invert(cells: Array, size: int, matrix: int, work: Complex) -> bool:
    cells[14], cells[15] = size, min(len(work), 128 * size)
    at = _address(cells, 0)
    decomposing = at + 56, at + 56, matrix, at + 56, at + 128, at + 64
    inverting = at + 56, matrix, at + 56, at + 128, _address(work, 0), at + 60, at + 64
    if cells[_SINGLE]:
        _cgetrf(*decomposing)
        if cells[16] == 0:
            _cgetri(*inverting)
    else:
        _zgetrf(*decomposing)
        if cells[16] == 0:
            _zgetri(*inverting)
    return bool(cells[16] == 0)


@helper
def _invert_small(front: Complex, m: int, p: int, inverse: Complex, a: Array, rows: Index) -> bool:
    """Gauss-Jordan with row pivoting. Real and imaginary parts lie apart in `a`, to vectorise."""
    re, im, top = a[0], a[1], a[2]
    width = (p + 7) // 8 * 8
    for i in range(p):
        rows[i] = -1
        for j in range(p):
            re[i, j], im[i, j] = front[i * m + j].real, front[i * m + j].imag
        for j in range(p, width):
            re[i, j] = im[i, j] = 0
    for k in range(p):
        best, largest = 0, 0.0
        for i in range(p):
            size = re[i, k] ** 2 + im[i, k] ** 2
            if rows[i] < 0 and size > largest:
                best, largest = i, size
        if not largest > 0:
            return False
        rows[best], rows[_SMALL + k] = k, best
        x, y = re[best, k] / largest, -im[best, k] / largest
        re[best, k], im[best, k] = 1, 0
        for j in range(width):
            top[0, j] = x * re[best, j] - y * im[best, j]
            top[1, j] = x * im[best, j] + y * re[best, j]
        for i in range(p):
            x, y = re[i, k], im[i, k]
            re[i, k] = im[i, k] = 0
            for j in range(width):
                re[i, j] -= x * top[0, j] - y * top[1, j]
                im[i, j] -= x * top[1, j] + y * top[0, j]
        for j in range(width):
            re[best, j], im[best, j] = top[0, j], top[1, j]
    for i in range(p):
        for j in range(p):
            inverse[rows[i] * p + rows[_SMALL + j]] = complex(re[i, j], im[i, j])
    return True


@kernel(
    "b1(c16[::1], i8[::1], i8[::1], i8[::1], i8[::1], i4[::1], i8[::1], i4[::1], i4[::1], i8[::1],"
    " C[::1], i8[::1], C[::1], C[::1], i4[::1])"
)
def factorize(
    values: Complex,
    due: Index,
    elder: Index,
    pivots: Index,
    start: Index,
    above: Array,
    first: Index,
    entries: Array,
    places: Array,
    home: Index,
    work: Complex,
    offset: Index,
    factors: Complex,
    spare: Complex,
    cells: Array,
) -> bool:
    """The fronts that are `due`, from the stencils' `values`. False if one is singular.

    `elder` is a front's first child, or −1. Its other comes just before it.
    """
    parts, rows = np.empty((3, _SMALL, _SMALL)), np.empty(2 * _SMALL, np.int64)
    for f in due:
        p, m = pivots[f], start[f + 1] - start[f]
        b, front = m - p, work[home[f] : home[f] + m * m]
        front[:] = 0
        for i in range(first[f], first[f + 1]):
            front[places[i]] = values[entries[i]]
        for child in (elder[f], f - 1):
            if elder[f] >= 0:
                size, own = start[child + 1] - start[child], pivots[child]
                to = above[start[child] + own : start[child + 1]]
                for i in range(len(to)):
                    source = np.uint64(home[child] + (own + i) * size + own)
                    row = np.uint64(to[i] * m)
                    for j in range(len(to)):
                        front[row + np.uint64(to[j])] += work[source + np.uint64(j)]
        inverse, f11 = _address(factors, offset[f]), _address(work, home[f])
        if p <= _SMALL:
            regular = _invert_small(front, m, p, factors[offset[f] :], parts, rows)
        else:
            for i in range(p):
                for j in range(p):
                    factors[offset[f] + i * p + j] = front[i * m + j]
            regular = _invert(cells, p, inverse, spare)
        if not regular:
            return False
        if b:
            upper, item = offset[f] + p * p, factors.itemsize
            lower, f21 = _address(factors, upper + p * b), f11 + item * p * m
            doubled = _address(spare, 0)
            _double(spare, work, home[f] + p, (p, b), m)
            # U passes through L's room on the way to its transpose.
            _product(
                cells,
                (p, 2 * b, 2 * p),
                _MINUS,
                (inverse, 2 * p, 0),
                (doubled, 2 * b),
                _ZERO,
                (lower, 2 * b),
            )
            _transpose(factors, upper, upper + p * b, (p, b))
            _double(spare[2 * p * b :], factors, offset[f], (p, p), p)
            square = doubled + item * 2 * p * b, 2 * p
            _product(
                cells, (b, 2 * p, 2 * p), _MINUS, (f21, 2 * m, 0), square, _ZERO, (lower, 2 * p)
            )
            _product(
                cells,
                (b, 2 * b, 2 * p),
                _ONE,
                (lower, 2 * p, 0),
                (doubled, 2 * b),
                _ONE,
                (f21 + item * p, 2 * m),
            )
    return True


@helper
def _take(to: Array, x: Array, rows: Array, transposed: bool) -> None:
    """The `rows` of x, each followed by i times itself unless the product is `transposed`."""
    for i in range(len(rows)):
        row, place = np.uint64(rows[i]), np.uint64(i if transposed else 2 * i)
        for j in range(x.shape[1]):
            to[place, j] = x[row, j]
        place += np.uint64(1)
        for j in range(0 if transposed else x.shape[1] // 2):
            to[place, 2 * j], to[place, 2 * j + 1] = -x[row, 2 * j + 1], x[row, 2 * j]


@helper
def _put(x: Array, rows: Array, found: Array, transposed: bool, add: bool) -> None:
    """A `transposed` product has found each row in two parts, of which the second lacks its i."""
    for i in range(len(rows)):
        row, place = np.uint64(rows[i]), np.uint64(2 * i if transposed else i)
        other = place + np.uint64(1)
        for j in range(x.shape[1] // 2 if transposed else 0):
            found[place, 2 * j] -= found[other, 2 * j + 1]
            found[place, 2 * j + 1] += found[other, 2 * j]
        if add:
            for j in range(x.shape[1]):
                x[row, j] += found[place, j]
        else:
            for j in range(x.shape[1]):
                x[row, j] = found[place, j]


@helper
def _apply(
    cells: Array, matrix: int, shape: tuple[int, int], transposed: bool, ends: tuple[int, int, int]
) -> None:
    """The `shape` is that of the product's own left factor. `ends`: addresses and row length."""
    (m, k), (given, found, width) = shape, ends
    sizes = (2 * m, width, k) if transposed else (m, width, 2 * k)
    a = matrix, 2 * (m if transposed else k), int(transposed)
    _product(cells, sizes, _ONE, a, (given, width), _ZERO, (found, width))


@kernel(
    "void(F[:, ::1], i8[::1], b1[::1], b1, b1, i8[::1], i8[::1], i4[::1], i8[::1], C[::1],"
    " F[:, :, ::1], i4[::1])"
)
def sweep(
    x: Array,
    due: Index,
    both: Mask,
    forward: bool,
    transposed: bool,
    pivots: Index,
    start: Index,
    nodes: Array,
    offset: Index,
    factors: Complex,
    buffers: Array,
    cells: Array,
) -> None:
    """One half of a solve, in place, for x (n, 2k), the real view of k columns.

    It visits the fronts that are `due`. `both` marks those that the other half visits.
    Only the pivots' rows are ever doubled, since they are fewer than the border's.
    """
    given, found = buffers[0], buffers[1]
    ends = _address(given, 0), _address(found, 0), x.shape[1]
    for f in due:
        p, split = pivots[f], start[f] + pivots[f]
        own, border = nodes[start[f] : split], nodes[split : start[f + 1]]
        b, inverse = len(border), _address(factors, offset[f])
        coupling = _address(factors, offset[f] + p * p + p * b * (forward != transposed))
        if forward:
            _take(given, x, own, False)
            if b:
                _apply(cells, coupling, (b, p), False, ends)
                _put(x, border, found, False, True)
            if both[f]:
                if transposed:
                    _take(given, x, own, True)
                _apply(cells, inverse, (p, p), transposed, ends)
                _put(x, own, found, transposed, False)
        elif b:
            _take(given, x, border, True)
            _apply(cells, coupling, (p, b), True, ends)
            _put(x, own, found, True, both[f])
