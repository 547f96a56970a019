"""This module holds the embedded direct solver, for one rank or for a group of ranks."""

import math
from itertools import accumulate

import numpy as np

from parwri.arrays import Array, Complex, Index, Mask, Real, Sparse, energy
from parwri.parallel.comm import Comm
from parwri.solvers.elements import ElementMatrix, ElementPattern
from parwri.solvers.fronts.factors import Factors, residual
from parwri.solvers.fronts.tree import Tree, analyse, analyse_elements
from parwri.solvers.matrix import GridMatrix, Matrix
from parwri.solvers.ordering import factor_size, partition
from parwri.solvers.protocol import Fields, Loads, Solver
from parwri.solvers.superlu import SuperLU
from parwri.timing import clock

# The relative error allowed in a solution, in double and in single precision. Stable factors give
# about 1e-11 in double. In single they give 1e-5 in 3D, and up to 0.1 on large 2D grids.
_ACCURACY = 1e-6, 1e-4
# The error of Helmholtz factors stays below the square of their growth times the rounding unit. So
# in double precision, those that have grown less than this need no test.
_HARMLESS = 1e4
_REFINABLE = 0.03  # a larger error would take too many refinements, and spoil a rough solution
# Iterative refinement with a nearby matrix's factors may leave the first error, and gives up on a
# correction above the second. It is used if a factorization costs more than so many solves.
_NEARBY_ERROR, _NEARBY_FIRST, _SOLVES_WORTH = 1e-3, 0.2, 6
_REMEMBERED = 4  # lists of wanted nodes whose fronts are kept


class Transposition:
    """This converts between a rank's own wavefields on the whole grid and all on its own block.

    `counts` are the ranks' numbers of right-hand sides. All calls are collective.
    """

    def __init__(self, tree: Tree, group: Comm) -> None:
        self.tree, self.group = tree, group
        parts = group.gather(tree.rows[: tree.owned].astype(np.int32))
        self._order, self._ends = np.concatenate(parts), np.cumsum([len(part) for part in parts])
        self._position = np.empty_like(self._order)
        self._position[self._order] = np.arange(len(self._order))
        self.number = np.full_like(self._order, -1)
        self.number[tree.rows] = np.arange(len(tree.rows))
        self._first = self._ends[group.rank] - tree.owned

    def own(self, nodes: Index) -> Index:
        """Return the tree's numbers for those of the grid's `nodes` that this rank owns."""
        found = self._position[nodes] - self._first
        return found[(found >= 0) & (found < self.tree.owned)]

    def loads(self, given: Loads) -> list[Loads]:
        """Return each rank's loads on this rank's block."""
        position = self._position[given.nodes]
        order = np.argsort(position)
        position, values = position[order], given.values[order]
        cuts, starts = [0, *np.searchsorted(position, self._ends)], [0, *self._ends]
        # Most blocks get no loads, and a count of columns pickles far quicker than empty arrays.
        parts = [
            (position[a:b] - start, values[a:b]) if a < b else values.shape[1]
            for a, b, start in zip(cuts, cuts[1:], starts, strict=False)
        ]
        return [
            Loads(*part)
            if isinstance(part, tuple)
            else Loads(order[:0], np.empty((0, part), complex))
            for part in self.group.alltoall(parts)
        ]

    def spread(self, fields: Complex, counts: list[int], x: Array) -> None:
        """Fill this block's rows of `x` from every rank's `fields`."""
        owned, parts = self.tree.owned, np.split(fields[self._order], self._ends[:-1])
        flat = self.group.exchange(parts, [owned * count for count in counts])
        for count, end in zip(counts, np.cumsum(counts), strict=True):
            part = flat[owned * (end - count) : owned * end]
            x[:owned, end - count : end] = part.reshape(owned, count)

    def collect(self, x: Array, counts: list[int], wanted: Index | None) -> Complex:
        """Return this rank's own wavefields, at the `wanted` nodes or at all nodes."""
        nodes, ends, x = self._order, self._ends, x[: self.tree.owned]
        if wanted is not None and 2 * len(wanted) < len(nodes):
            position = np.sort(self._position[wanted])
            nodes, ends = nodes[position], np.searchsorted(position, ends)
            x = x[self.own(nodes)]
        count = counts[self.group.rank]
        parts = np.split(x, np.cumsum(counts)[:-1], axis=1)
        flat = self.group.exchange(parts, (np.diff(ends, prepend=0) * count).tolist())
        if nodes is self._order:
            return flat.reshape(len(nodes), count).take(self._position, axis=0)
        fields = np.empty((len(self._order), count), x.dtype)
        fields[nodes] = flat.reshape(len(nodes), count)
        return fields


class BlockFields(Fields):
    """This holds all of a group's solutions on this rank's block and on the nodes around it."""

    def __init__(self, values: Complex, ranks: Transposition, counts: list[int]) -> None:
        self.values, self.counts, self._ranks = values, counts, ranks
        self.rows, self.owned, self.number = ranks.tree.rows, ranks.tree.owned, ranks.number

    def at(self, nodes: Index | None) -> Complex:
        return self._ranks.collect(self.values, self.counts, nodes)

    def power(self, weights: Array | None = None) -> Real:
        if weights is not None:
            weights = self._ranks.group.join(weights, self.counts)
        return super().power(weights)


class Fronts(Solver):
    """This solves with finite elements, and with stencils that reach up to two nodes each way.

    Sweeps visit only the fronts above the loads and the wanted rows. A resonant part of the grid
    makes its front's factors grow and lose digits. So those that have grown, and all in `single`
    precision, are tested on a known solution. A small error is removed by iterative refinement.
    After a large one, that matrix falls back from single to double precision, and then to SuperLU.
    """

    _factors: Factors | None
    _fallback: SuperLU | None
    _values: Complex | None  # the stencils or the blocks of the factorized matrix
    _nearby: tuple[GridMatrix, Complex] | None  # another matrix to solve with, and its stencils

    def __init__(
        self, shape: tuple[int, ...], group: Comm | None = None, single: bool = False
    ) -> None:
        self._shape, self._single = shape, single
        self._offered = group or Comm()
        self._pattern: int | ElementPattern | None = None  # a stencil's is its width
        self._refinements = 0
        self.close()

    def _error(self, factors: Factors, matrix: Matrix, values: Complex) -> float:
        """Return this rank's part of the mean square error, for a plane wave as the solution."""
        tree, size = factors.tree, math.prod(self._shape)
        owned = tree.rows[: tree.owned]
        wave, x = np.exp(1j * owned), np.zeros((len(tree.rows), 1), factors.dtype)
        if isinstance(matrix, ElementMatrix):
            x[: tree.owned] = matrix.times(np.exp(1j * np.arange(size))[:, None])[owned]
        else:
            x[: tree.owned, 0] = wave * (values[: tree.owned] @ np.exp(1j * self._offsets))
        factors.solve(x, self._all, self._all, False)
        return energy(x[: tree.owned, 0] - wave) / size

    def _analyse(self, matrix: Matrix) -> None:
        """Make the tree. If the mesh is too small to be cut among the ranks, each solves alone."""
        self.close()
        self._pattern, group = _pattern_of(matrix), self._offered
        if isinstance(matrix, ElementMatrix):
            group = group if partition(matrix.pattern.elements, 0, group.size) else Comm()
            self._tree = analyse_elements(matrix.pattern, group.size, group.rank)
        else:
            group = group if all(partition(self._shape, w, group.size) for w in (1, 2)) else Comm()
            self._tree = analyse(self._shape, matrix.width, group.size, group.rank)
            self._offsets = matrix.offsets
        self._group = group
        self._all = np.ones(len(self._tree.parent), bool)  # a mask of all fronts
        self._wanted: list[tuple[Index, Mask]] = []
        self._ranks = Transposition(self._tree, group) if group.size > 1 else None

    def _factorize(self, matrix: Matrix, values: Complex, single: bool) -> bool:
        """Factorize in one precision, and return whether the factors are accurate enough to use."""
        if self._factors is None or self._factors.single != single:
            self.close()
            self._factors = Factors(self._tree, self._group, single)
        before, self._values = self._values, None
        growth = self._factors.compute(values.ravel(), None if before is None else before.ravel())
        # Ranks that share a front have each measured a part of it.
        if (growth := math.hypot(*self._group.gather(growth))) == np.inf:
            return False
        error = 0.0
        if single or growth > _HARMLESS or isinstance(matrix, ElementMatrix):
            error = sum(self._group.gather(self._error(self._factors, matrix, values))) ** 0.5
        allowed = _ACCURACY[single]
        if not error <= (_REFINABLE if single else allowed):
            return False
        self._values = values
        self._refinements = 0 if error <= allowed else math.ceil(math.log(allowed, error)) - 1
        clock.counts["factorizations"] += 1
        return True

    def _factorize_if_changed(self, matrix: Matrix) -> bool:
        if self._pattern != _pattern_of(matrix):
            self._analyse(matrix)
        if isinstance(matrix, ElementMatrix):
            values = matrix.values
        else:
            values = matrix.stencils(self._tree.assembled)
        if self._values is not None and all(self._group.gather(_same(values, self._values))):
            return True  # callers often factorize the same model again
        if self._single:
            if self._factorize(matrix, values, True):
                return True
            clock.counts["fallbacks to double"] += 1
        return self._factorize(matrix, values, False)

    def factor(self, matrix: Matrix | Sparse) -> None:
        with clock.phase("factorization"):
            self._fallback = self._nearby = None
            known = matrix if isinstance(matrix, Matrix) else None
            known = known or GridMatrix.from_sparse(self._shape, matrix)
            if known is not None and self._factorize_if_changed(known):
                return
            clock.counts["fallbacks"] += 1
            width = known.width if isinstance(known, GridMatrix) else 2
            self._fallback = SuperLU(self._shape, width)
            self._fallback.factor(matrix)

    def factor_or_refine(self, matrix: Matrix, count: int) -> None:
        """Keep the present factors for iterative refinement if that is cheaper than new ones."""
        if isinstance(matrix, ElementMatrix):
            return self.factor(matrix)
        # This is for single precision only, whose last digits depend on a run's history anyway.
        size = factor_size(self._shape, matrix.width)
        costly = self._single and size.work > _SOLVES_WORTH * count * size.entries
        if not costly or self._values is None or self._fallback or self._pattern != matrix.width:
            return self.factor(matrix)
        values = matrix.stencils(self._tree.assembled)
        same = all(self._group.gather(_same(values, self._values)))
        self._nearby = None if same else (matrix, values)

    def _fronts_above(self, nodes: Index) -> Mask:
        """Return the fronts above these `nodes`, and those that every sweep must visit."""
        tree = self._tree
        return tree.with_ancestors(np.append(tree.owner[nodes], tree.subtree - 1))

    def _needed(self, wanted: Index | None) -> Mask:
        """Return the fronts above the `wanted` nodes of the grid.

        A run asks with the same few arrays again and again, which may list most of the grid.
        """
        if wanted is None:
            return self._all
        for nodes, fronts in self._wanted:
            if nodes is wanted:
                return fronts
        fronts = self._fronts_above(self._ranks.own(wanted) if self._ranks else wanted)
        self._wanted = [(wanted, fronts), *self._wanted[: _REMEMBERED - 1]]
        return fronts

    def _right_hand_sides(
        self, rhs: Complex | Loads | Fields, pruned: bool
    ) -> tuple[Complex, list[int], Mask]:
        """Return this rank's part of the right-hand sides, each rank's count, and their fronts."""
        assert self._factors is not None
        tree, dtype, ranks, live = self._tree, self._factors.dtype, self._ranks, self._all
        if isinstance(rhs, Loads):
            parts = ranks.loads(rhs) if ranks else [rhs]
            counts = [part.values.shape[1] for part in parts]
            if pruned:
                live = self._fronts_above(np.concatenate([part.nodes for part in parts]))
            x = np.empty((len(tree.rows), sum(counts)), dtype)
            x[live[tree.owner] if pruned else slice(None)] = 0
            for (nodes, values), end in zip(parts, accumulate(counts), strict=True):
                if len(nodes):
                    x[nodes, end - values.shape[1] : end] = values
            return x, counts, live
        values = rhs.values if isinstance(rhs, Fields) else rhs
        counts = rhs.counts if isinstance(rhs, BlockFields) else self._group.gather(values.shape[1])
        if ranks and not isinstance(rhs, BlockFields):
            x = np.zeros((len(tree.rows), sum(counts)), dtype)
            ranks.spread(values.astype(dtype, copy=False), counts, x)
            return x, counts, live
        x = np.ascontiguousarray(values, dtype)
        if not (isinstance(rhs, Fields) and rhs.summed):
            x[tree.owned :] = 0
        return x, counts, live

    def _residual(self, transposed: bool, x: Fields, b: Complex) -> Complex:
        """Return this rank's part of b − A x or b − Aᵀ x, for the factorized matrix."""
        assert self._values is not None
        if not isinstance(self._pattern, ElementPattern):
            return residual(self._values, self._offsets, transposed, x, b)
        whole = np.zeros((math.prod(self._shape), b.shape[1]), complex)
        whole[x.rows] = x.values
        own = ElementMatrix(self._pattern, self._values).part(self._tree.entries)
        return (b - own.times(whole)[x.rows]).astype(b.dtype)

    def _refine_towards(self, stencils: Complex, transposed: bool, x: Fields, b: Complex) -> bool:
        """Refine `x` iteratively for the matrix of these `stencils`. Return False on failure."""
        assert self._factors is not None
        owned = slice(self._tree.owned)
        whole, before = sum(self._group.gather(energy(x.values[owned]))), 1.0
        for _ in range(_SOLVES_WORTH):
            correction = residual(stencils, self._offsets, transposed, x, b)
            self._factors.solve(correction, self._all, self._all, transposed)
            x.values += correction
            size = (sum(self._group.gather(energy(correction[owned]))) / whole) ** 0.5
            if not size <= min(_NEARBY_FIRST, before):
                return False
            if 2 * size**2 / before <= _NEARBY_ERROR:  # the next would be about half as large
                return True
            before = size
        return False

    def _solve(
        self, rhs: Complex | Loads | Fields, transposed: bool, wanted: Index | None, rough: bool
    ) -> Fields:
        factors, ranks, refinements = self._factors, self._ranks, 0 if rough else self._refinements
        assert factors is not None and self._values is not None
        if self._nearby is not None and not isinstance(rhs, Loads):
            self.factor(self._nearby[0])  # a failed refinement would have overwritten the `rhs`
            return self.solve_distributed(
                rhs if isinstance(rhs, Fields) else Fields(rhs), transposed, wanted
            )
        iterating = bool(refinements or self._nearby)
        x, counts, live = self._right_hand_sides(rhs, pruned=not iterating)
        fields = BlockFields(x, ranks, counts) if ranks else Fields(x)
        clock.counts["solves"] += counts[self._group.rank]
        if not x.size:
            return fields
        needed = self._needed(wanted)
        if not iterating:
            factors.solve(x, live, needed, transposed)
            return fields
        b = x.copy()
        factors.solve(x, self._all, self._all, transposed)
        if self._nearby is not None and isinstance(rhs, Loads):
            if self._refine_towards(self._nearby[1], transposed, fields, b):
                return fields
            clock.counts["solves"] -= counts[self._group.rank]
            self.factor(self._nearby[0])
            return self.solve_distributed(rhs, transposed, wanted)
        for left in reversed(range(refinements)):
            correction = self._residual(transposed, fields, b)
            factors.solve(correction, self._all, self._all if left else needed, transposed)
            x += correction
            clock.counts["refinements"] += 1
        return fields

    def solve_distributed(
        self,
        rhs: Loads | Fields,
        transposed: bool = False,
        wanted: Index | None = None,
        rough: bool = False,
    ) -> Fields:
        if self._fallback is not None:
            return super().solve_distributed(rhs, transposed, wanted)
        with clock.phase("solve"):
            return self._solve(rhs, transposed, wanted, rough)

    def solve(
        self, rhs: Complex | Loads, transposed: bool = False, wanted: Index | None = None
    ) -> Complex:
        if self._fallback is not None:
            return self._fallback.solve(rhs, transposed)
        with clock.phase("solve"):
            return np.asarray(self._solve(rhs, transposed, wanted, False).at(wanted), complex)

    def close(self) -> None:
        self._factors = self._fallback = self._values = self._nearby = None


def _pattern_of(matrix: Matrix) -> int | ElementPattern:
    return matrix.pattern if isinstance(matrix, ElementMatrix) else matrix.width


def _same(values: Complex, before: Complex) -> bool:
    """Return whether the arrays are equal. They usually differ, which a sample shows quickly."""
    return np.array_equal(values[::97], before[::97]) and np.array_equal(values, before)
