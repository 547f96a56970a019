"""This module factorizes the fronts, with a few calls of level-3 BLAS for each.

A front's pivots are eliminated in panels. A panel [F₁₁ F₁₂; F₂₁ F₂₂] stores I = F₁₁⁻¹, U = −I F₁₂
and L = −F₂₁ I, row-major and in that order, and leaves F₂₂ + L F₁₂ to the next panel or to the
parent. Pivoting stays within F₁₁. Matrices are passed by their addresses, because a slice for each
of ten thousand small fronts would cost as much as BLAS.

All products are real, since BLAS has fast paths for small real matrices and none for complex ones.
A complex A, viewed as real, has the columns Re aⱼ and Im aⱼ. Multiplying it by the rows xⱼ and i xⱼ
gives A x with no extra arithmetic.
"""

import re
from importlib import import_module
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba import types
from numba.extending import get_cython_function_address

from parwri.arrays import Array, Complex, Index
from parwri.compiled import helper, kernel

# The most pivots of a panel. An inverse costs more than triangular factors, the more so the wider.
PANEL = 128
_SMALL = 48  # up to so many pivots, LAPACK's overhead exceeds its arithmetic
# The 32-bit cells of `scratch`: the numbers 0, 1 and −1, the letter N, a product's sizes and row
# lengths, LAPACK's length of work and its status, the precision, and a panel's pivots.
_ZERO, _ONE, _MINUS, _LETTER = 0, 2, 4, 12
_M, _N, _K, _ROW_A, _ROW_B, _ROW_C, _WORK, _STATUS, _SINGLE, _PIVOTS = range(13, 23)


def require_32_bits(declaration: str) -> None:
    """Raise unless the routine of this `declaration` takes the C ints that the kernels pass."""
    if not re.search(r"[( ]int \*", declaration):
        raise ImportError(f"parwri needs a SciPy whose BLAS takes 32-bit integers: {declaration}")


def _routine(library: str, name: str, arguments: int) -> Any:
    """Return SciPy's routine as a named symbol, since code that holds an address is not cached."""
    module = f"scipy.linalg.cython_{library}"
    require_32_bits(repr(import_module(module).__pyx_capi__[name]))
    address = get_cython_function_address(module, name)
    add_symbol(f"parwri_{name}", address)
    return types.ExternalFunction(f"parwri_{name}", types.void(*[types.intp] * arguments))


_dgemm, _sgemm = _routine("blas", "dgemm", 13), _routine("blas", "sgemm", 13)
_zgetrf, _zgetri = _routine("lapack", "zgetrf", 6), _routine("lapack", "zgetri", 7)
_cgetrf, _cgetri = _routine("lapack", "cgetrf", 6), _routine("lapack", "cgetri", 7)


def scratch(single: bool) -> Array:
    """Return the cells for a panel's pivots and for the arguments that Fortran takes by address."""
    cells = np.zeros(32 + PANEL, np.int32)
    numbers = cells[:6].view(np.float32)[::2] if single else cells[:6].view(float)
    numbers[:], cells[_SINGLE] = (0, 1, -1), single
    cells[_LETTER:][:1].view(np.uint8)[0] = ord("N")
    return cells


def couplings(factors: Array, pivots: int, size: int) -> list[Array]:
    """Return views of a front's `factors`: each panel's Uᵀ and L, at the nodes of the border."""
    panels, views = -(-pivots // PANEL), []
    for number in range(panels):
        done, end = pivots * number // panels, pivots * (number + 1) // panels
        p, b = end - done, size - end
        upper, lower = factors[size**2 - (size - done) ** 2 + p * p :][: 2 * p * b].reshape(2, -1)
        views += [upper.reshape(p, b).T[pivots - end :], lower.reshape(b, p)[pivots - end :]]
    return views


@helper
def _address(array: Array, offset: int) -> int:
    return int(np.int64(array.ctypes.data) + array.itemsize * offset)


@helper
def _product(
    cells: Array,
    sizes: tuple[int, int, int],
    alpha: int,
    a: tuple[int, int],
    b: tuple[int, int],
    beta: int,
    c: tuple[int, int],
) -> None:
    """Set c (m, n) = α a (m, k) b (k, n) + β c. Each real matrix is (address, row length)."""
    cells[_M], cells[_N], cells[_K] = sizes
    cells[_ROW_A], cells[_ROW_B], cells[_ROW_C] = a[1], b[1], c[1]
    at = _address(cells, 0)
    # Fortran sees each matrix transposed, so it forms cᵀ = bᵀ aᵀ.
    arguments = (
        at + 4 * _LETTER, at + 4 * _LETTER, at + 4 * _N, at + 4 * _M, at + 4 * _K, at + 4 * alpha,
        b[0], at + 4 * _ROW_B, a[0], at + 4 * _ROW_A, at + 4 * beta, c[0], at + 4 * _ROW_C,
    )  # fmt: skip
    if cells[_SINGLE]:
        _sgemm(*arguments)
    else:
        _dgemm(*arguments)


@helper
def _interleave_times_i(
    to: Complex, source: Complex, first: int, shape: tuple[int, int], step: int
) -> None:
    """Write the rows xⱼ and i xⱼ of the matrix at `first` in `source`, with row stride `step`."""
    width = np.uint64(shape[1])
    for i in range(shape[0]):
        here, there = np.uint64(2 * i * shape[1]), np.uint64(first + i * step)
        for j in range(width):
            value = source[there + j]
            to[here + j], to[here + width + j] = value, complex(-value.imag, value.real)


@helper
def _invert(cells: Array, size: int, matrix: int, work: Complex) -> bool:
    cells[_N], cells[_WORK] = size, min(len(work), 128 * size)
    n, pivots, status = _address(cells, _N), _address(cells, _PIVOTS), _address(cells, _STATUS)
    decomposing = n, n, matrix, n, pivots, status
    inverting = n, matrix, n, pivots, _address(work, 0), _address(cells, _WORK), status
    if cells[_SINGLE]:
        _cgetrf(*decomposing)
        if cells[_STATUS] == 0:
            _cgetri(*inverting)
    else:
        _zgetrf(*decomposing)
        if cells[_STATUS] == 0:
            _zgetri(*inverting)
    return bool(cells[_STATUS] == 0)


@helper
def _invert_small(front: Complex, m: int, p: int, inverse: Complex, a: Array, rows: Index) -> bool:
    """Invert the p × p pivot block by Gauss-Jordan with row pivoting. Return False if singular."""
    # Real and imaginary parts are stored separately, so that the loops vectorise.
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


@helper
def _eliminate(
    front: Complex,
    step: int,
    p: int,
    b: int,
    factors: Complex,
    spare: Complex,
    cells: Array,
    small: tuple[Array, Index],
    part: tuple[int, int, int],
) -> bool:
    """Eliminate p pivots from b further nodes, at row stride `step`. Return False if singular.

    `part` is the number of those nodes that are later pivots, and the first and the end of this
    rank's share of the rest. It makes their rows of L and of the update, and their columns of U.
    """
    inverse, item = _address(factors, 0), factors.itemsize
    if p <= _SMALL:
        regular = _invert_small(front, step, p, factors, small[0], small[1])
    else:
        for i in range(p):
            for j in range(p):
                factors[i * p + j] = front[i * step + j]
        regular = _invert(cells, p, inverse, spare)
    if not (regular and b):
        return regular
    _interleave_times_i(spare, front, p, (p, b), step)
    _interleave_times_i(spare[2 * p * b :], factors, 0, (p, p), p)
    f12, square = (_address(spare, 0), 2 * b), (_address(spare, 2 * p * b), 2 * p)
    upper, lower = inverse + item * p * p, inverse + item * p * (p + b)
    later, first, end = part
    if end - first == b - later:
        later, first, end = b, 0, 0  # All is this rank's, and takes one product of each kind.
    else:
        factors[p * p : p * (p + 2 * b)] = 0
    for span in range(2):
        top, n = span * (later + first), end - first if span else later
        if n > 0:
            row = (p + top) * step
            f21, f22 = (_address(front, row), 2 * step), (_address(front, row + p), 2 * step)
            right, u = (f12[0] + item * top, 2 * b), (upper + item * top, 2 * b)
            rows = lower + item * p * top, 2 * p
            _product(cells, (p, 2 * n, 2 * p), _MINUS, (inverse, 2 * p), right, _ZERO, u)
            _product(cells, (n, 2 * p, 2 * p), _MINUS, f21, square, _ZERO, rows)
            _product(cells, (n, 2 * b, 2 * p), _ONE, rows, f12, _ONE, f22)
    return True


@helper
def _squared_norm(values: Complex) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i].real ** 2 + values[i].imag ** 2
    return total


@helper
def _extend_add(
    front: Complex, m: int, child: Complex, pivots: int, above: Array, rows: tuple[int, int, int]
) -> None:
    """Add a `child`'s Schur complement to its parent front of m nodes, at the places `above`.

    That is done in the rows before the first of the `rows`, and from the second to the third.
    """
    to = above[pivots:]
    for i in range(len(to)):
        if not (to[i] < rows[0] or rows[1] <= to[i] < rows[2]):
            continue
        source, row = np.uint64((pivots + i) * len(above) + pivots), np.uint64(to[i] * m)
        for j in range(len(to)):
            front[row + np.uint64(to[j])] += child[source + np.uint64(j)]


@kernel(
    "f8(c16[::1], i8[::1], i8[::1], i8[::1], i8[::1], i4[::1], i8[::1], i4[::1], i8[::1], i8[::1],"
    " C[::1], i8[::1], C[::1], C[::1], i4[::1], i8, i8)"
)
def factorize(
    values: Complex,
    due: Index,
    first_child: Index,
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
    top: int,
    bottom: int,
) -> float:
    """Factorize the fronts that are `due`, from the stencils' `values`.

    Return the growth, which is the largest norm of a panel's U and L, or infinity if one is
    singular or not finite. `home` gives each front's offset in `work`. The arrays of the tree are
    named as in `Tree`. Of each border, the nodes from `top` to `bottom` are this rank's share.
    """
    growth = 0.0
    small = np.empty((3, _SMALL, _SMALL)), np.empty(2 * _SMALL, np.int64)
    for f in due:
        p, m = pivots[f], start[f + 1] - start[f]
        front = work[home[f] : home[f] + m * m]
        rows = p, p + top, min(p + bottom, m)
        front[: p * m] = 0
        front[rows[1] * m : rows[2] * m] = 0
        for i in range(first[f], first[f + 1]):
            front[places[i]] += values[entries[i]]
        if first_child[f] >= 0:
            for child in (first_child[f], f - 1):
                own, nodes = pivots[child], above[start[child] : start[child + 1]]
                _extend_add(front, m, work[home[child] :], own, nodes, rows)
        panels = -(-p // PANEL)
        for number in range(panels):
            done, end = p * number // panels, p * (number + 1) // panels
            rest, kept = front[done * (m + 1) :], factors[offset[f] + m**2 - (m - done) ** 2 :]
            own, part = end - done, (p - end, top, rows[2] - p)
            regular = _eliminate(rest, m, own, m - end, kept, spare, cells, small, part)
            squares = _squared_norm(kept[own * own : own * own + 2 * own * (m - end)])
            if not (regular and squares + _squared_norm(kept[: own * own]) < np.inf):
                return np.inf
            growth = max(growth, squares)
    return float(np.sqrt(growth))
