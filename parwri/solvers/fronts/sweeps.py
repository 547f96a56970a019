"""This module runs the forward and backward sweeps through the panels that `elimination` leaves.

A panel's rows lie scattered among the nodes. BLAS would need them copied out and back, and would
repack the factors at every call, which together cost as much as the arithmetic. So the product is
formed here, in vector registers, on the rows where they lie.
"""

from itertools import chain
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from parwri.arrays import Array, Complex, Index, Mask
from parwri.compiled import kernel, subroutine

# The bytes of a vector register, and how many registers go across a tile.
_CPU = binding.get_host_cpu_features()
_BYTES, _ACROSS = (64, 4) if _CPU.get("avx512f") else (32, 2) if _CPU.get("avx") else (16, 4)
_DOWN = 4  # rows of a tile. Its sums, and a row of x and of i x, fill the registers.
_DEPTH = 128  # rows of x that are taken at once, so that they stay in the L1 cache
_FUSED = ("contract",)


class _Strip:
    """This emits LLVM code for out[to[i]] (+)= Σⱼ a[i, j] x[rows[j]], in one strip of columns.

    `given` are the arguments of `_strip`, with arrays as pointers. A vector has so many `lanes` of
    real numbers, and the strip has so many `vectors`.
    """

    def __init__(self, builder: Any, given: list[Any], real: Any, lanes: int, vectors: int) -> None:
        self._builder, self._lanes = builder, lanes
        self._a, self._steps, self._x, self._rows, self._out, self._to = given[:6]
        self._counts, self._width, first, self._add = given[6:]
        self._vector = ir.VectorType(real, lanes)
        # The last vector ends with the row, and so may overlap the one before it.
        last = builder.sub(self._width, self._width.type(lanes))
        starts = (builder.add(first, first.type(lanes * v)) for v in range(vectors))
        self._starts = [self._least(start, last) for start in starts]

    def _least(self, a: Any, b: Any) -> Any:
        return self._builder.select(self._builder.icmp_signed("<", a, b), a, b)

    def _places(self, array: Any, rows: Any, index: Any) -> list[Any]:
        """Return pointers to the strip's vectors in array[rows[index]]."""
        builder = self._builder
        row = builder.sext(builder.load(builder.gep(rows, [index])), self._width.type)
        first = builder.gep(array, [builder.mul(row, self._width)])
        pointer = self._vector.as_pointer()
        return [builder.bitcast(builder.gep(first, [start]), pointer) for start in self._starts]

    def _shuffled(self, vector: Any, order: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), self._lanes), order)
        return self._builder.shuffle_vector(vector, vector, mask)

    def _times_i(self, vector: Any) -> Any:
        swapped = self._shuffled(vector, [lane ^ 1 for lane in range(self._lanes)])
        return self._builder.fmul(swapped, self._vector([-1.0, 1.0] * (self._lanes // 2)))

    def _repeated(self, pointer: Any) -> Any:
        builder = self._builder
        one = builder.insert_element(self._vector(None), builder.load(pointer), ir.IntType(32)(0))
        return self._shuffled(one, [0] * self._lanes)

    def _tile(self, rows: list[Any]) -> None:
        builder, (row_step, column_step) = self._builder, self._steps
        sums = [[cgutils.alloca_once(builder, self._vector) for _ in self._starts] for _ in rows]
        targets = [self._places(self._out, self._to, i) for i in rows]
        pairs = list(zip(chain(*sums), chain(*targets), strict=True))
        for total, _ in pairs:
            builder.store(self._vector(None), total)
        with builder.if_then(self._add):
            for total, target in pairs:
                builder.store(builder.load(target, align=1), total)
        firsts = [builder.gep(self._a, [builder.mul(i, row_step)]) for i in rows]
        with cgutils.for_range(builder, self._counts[1]) as loop:
            x = [builder.load(p, align=1) for p in self._places(self._x, self._rows, loop.index)]
            column = builder.mul(loop.index, column_step)
            for part, vectors in enumerate((x, [self._times_i(vector) for vector in x])):
                place = builder.add(column, column.type(part))
                for first, totals in zip(firsts, sums, strict=True):
                    factor = self._repeated(builder.gep(first, [place]))
                    for vector, total in zip(vectors, totals, strict=True):
                        term = builder.fmul(factor, vector, flags=_FUSED)
                        builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
        for total, target in pairs:
            builder.store(builder.load(total), target, align=1)

    def emit(self) -> None:
        """Emit the loop over the tiles. The last tile fills up by repeating the last row."""
        builder, count = self._builder, self._counts[0]
        number = count.type
        last = builder.sub(count, number(1))
        with cgutils.for_range_slice(builder, number(0), count, number(_DOWN)) as (top, _):
            self._tile([self._least(builder.add(top, number(i)), last) for i in range(_DOWN)])


@intrinsic  # type: ignore[untyped-decorator]
def _strip(typing: Any, lanes: Any, vectors: Any, arguments: Any) -> Any:
    """Compute one strip of the product, with all arrays viewed as real.

    The `arguments` are a, its row and column strides, x, rows, out, to, the lengths of `to` and
    `rows`, the length of a row of x, the strip's first column, and whether to add to `out`.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        given = cgutils.unpack_tuple(builder, values[2])
        for index, kind in enumerate(arguments):
            if isinstance(kind, types.Array):
                given[index] = context.make_array(kind)(context, builder, given[index]).data
            elif isinstance(kind, types.BaseTuple):
                given[index] = cgutils.unpack_tuple(builder, given[index])
        dtype = arguments[0].dtype
        full = 8 * _BYTES // dtype.bitwidth
        shapes = [(full, count) for count in range(1, _ACROSS + 1)]
        shapes += [(fewer, 2) for fewer in (2, 4, 8) if fewer < full]
        for shape in shapes:
            same = (
                builder.icmp_signed("==", value, value.type(number))
                for value, number in zip(values[:2], shape, strict=True)
            )
            with builder.if_then(builder.and_(*same)):
                _Strip(builder, given, context.get_value_type(dtype), *shape).emit()

    return types.void(types.intp, types.intp, arguments), generate


@subroutine
def _product(
    a: Array, transposed: bool, x: Array, rows: Array, out: Array, to: Array, add: bool
) -> None:
    """Set or add to out[to] the product a x[rows], or aᵀ x[rows]. a is row-major and complex."""
    steps = (2, 2 * len(to)) if transposed else (2 * len(rows), 2)
    width, lanes = x.shape[1], _BYTES // x.itemsize
    vectors = -(-width // lanes)
    strips = -(-vectors // _ACROSS)
    while lanes > width:
        lanes, vectors = lanes // 2, 2
    for j in range(0, len(rows), _DEPTH):
        part, some = a[j * steps[1] :], rows[j : j + _DEPTH]
        counts, adding = (len(to), len(some)), add or j > 0
        # The last strip is the widest, so that an overlap lies within it.
        for strip in range(strips):
            first, end = vectors * strip // strips, vectors * (strip + 1) // strips
            given = part, steps, x, some, out, to, counts, width, first * lanes, adding
            _strip(lanes, end - first, given)


@kernel("void(F[:, ::1], i8[::1], b1[::1], b1, b1, i8[::1], i8[::1], i4[::1], i8[::1], F[::1], i8)")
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
    panel: int,
) -> None:
    """Run one half of a solve in place, for x (n, 2k). x and the `factors` are viewed as real.

    The sweep visits the fronts that are `due`, and `both` marks those that the other half visits.
    `panel` is the most pivots that a panel has.
    """
    copy, in_order = np.empty((panel, x.shape[1]), x.dtype), np.arange(panel).astype(np.int32)
    for f in due:
        size, panels = start[f + 1] - start[f], -(-pivots[f] // panel)
        for turn in range(panels):
            number = turn if forward else panels - 1 - turn
            first, end = pivots[f] * number // panels, pivots[f] * (number + 1) // panels
            own = nodes[start[f] + first : start[f] + end]
            border = nodes[start[f] + end : start[f + 1]]
            p, b = len(own), len(border)
            inverse = factors[2 * (offset[f] + size**2 - (size - first) ** 2) :]
            lower = forward != transposed  # L lies after the inverse and U
            coupling = inverse[2 * (p * p + p * b if lower else p * p) :]
            if not forward:
                _product(coupling, transposed, x, border, x, own, both[f])
                continue
            _product(coupling, transposed, x, own, x, border, True)
            if both[f]:
                for i in range(p):
                    row = np.uint64(own[i])
                    for j in range(x.shape[1]):
                        copy[i, j] = x[row, j]
                _product(inverse, transposed, copy, in_order[:p], x, own, False)
