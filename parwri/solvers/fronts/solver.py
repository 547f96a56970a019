"""The embedded solver."""

import math

import numpy as np

from parwri.arrays import Complex, Index, Sparse, energy
from parwri.parallel.comm import Comm
from parwri.solvers.fronts.factors import Factors
from parwri.solvers.fronts.transposition import BlockFields, Transposition
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.ordering import share_out
from parwri.solvers.protocol import Fields, Loads, Solver, dense
from parwri.solvers.superlu import SuperLU
from parwri.timing import clock

# The relative error that a solution may have, in double and in single precision. Sound factors
# give about 1e-11 in double. In single they give 1e-5 in 3D, and 1e-3 on large 2D grids.
_ACCURACY = 1e-6, 1e-4
_REFINABLE = 0.03  # a larger error would take too many refinements


class Fronts(Solver):
    """For matrices that join each node of a grid of `shape` to those up to two nodes away.

    Sweeps visit only the fronts above the loads and the wanted rows. A part of the grid that
    resonates makes its front lose digits, so each factorization is tried on a known solution.
    Where it falls short, solves are refined. Where it fails, double precision takes over from
    `single`, and SuperLU from that.
    """

    _factors: Factors | None
    _fallback: SuperLU | None
    _values: Complex | None
    _width: int
    _matrix: Sparse | None  # to refine with

    def __init__(
        self, shape: tuple[int, ...], group: Comm | None = None, single: bool = False
    ) -> None:
        self._shape, self._single = shape, single
        shared = group is not None and all(share_out(shape, w, group.size) for w in (1, 2))
        self._group = group if group is not None and shared else Comm()
        self.close()

    def _error(self, factors: Factors, matrix: GridMatrix, values: Complex) -> float:
        """This rank's part of the mean square error, where the solution is a plane wave."""
        tree = factors.tree
        wave = np.exp(1j * tree.rows[: tree.owned])
        x = np.zeros((len(tree.rows), 1), factors.dtype)
        x[: tree.owned, 0] = wave * (values[: tree.owned] @ np.exp(1j * matrix.offsets))
        everything = np.ones(len(tree.parent), bool)
        factors.solve(x, everything, everything, False)
        return energy(x[: tree.owned, 0] - wave) / math.prod(self._shape)

    def _factorize(self, matrix: GridMatrix) -> bool:
        group = self._group
        if self._factors is None or self._width != matrix.width:
            self.close()
            self._factors = Factors(self._shape, matrix.width, group, self._single)
            self._width = matrix.width
            self._ranks = Transposition(self._factors.tree, group) if group.size > 1 else None
        values, before = matrix.stencils(self._factors.tree.rows), self._values
        if before is not None and all(group.gather(np.array_equal(values, before))):
            return True  # a batch starts by asking several things of its first model
        self._values = values
        regular = self._factors.compute(values.ravel(), None if before is None else before.ravel())
        error = self._error(self._factors, matrix, values)
        error, allowed = (
            sum(group.gather(error if regular else np.inf)) ** 0.5,
            _ACCURACY[self._single],
        )
        if not error <= (_REFINABLE if self._single else allowed):
            self._values = None
            return False
        self._refinements = 0 if error <= allowed else math.ceil(math.log(allowed, error)) - 1
        self._matrix = matrix.sparse() if self._refinements else None
        clock.counts["factorizations"] += 1
        return True

    def factor(self, matrix: GridMatrix | Sparse) -> None:
        with clock.phase("factorization"):
            self._fallback = None
            stencils = (
                matrix
                if isinstance(matrix, GridMatrix)
                else GridMatrix.from_sparse(self._shape, matrix)
            )
            if stencils is not None and self._factorize(stencils):
                return
            clock.counts["fallbacks"] += 1
            if self._single:
                clock.counts["fallbacks to double"] += 1
                self._single, self._factors = False, None
                return self.factor(matrix)
            self._fallback = SuperLU(self._shape, stencils.width if stencils else 2, definite=False)
            self._fallback.factor(matrix)

    def _sweep(
        self, rhs: Complex | Loads | Fields, transposed: bool, wanted: Index | None
    ) -> Fields:
        assert self._factors is not None
        tree, dtype, ranks = self._factors.tree, self._factors.dtype, self._ranks
        values = rhs.values if isinstance(rhs, Loads | Fields) else rhs
        counts = rhs.counts if isinstance(rhs, BlockFields) else self._group.gather(values.shape[1])
        live = needed = np.ones(len(tree.parent), bool)
        always = np.arange(tree.subtree - 1, len(tree.parent))
        if wanted is not None:
            needed = tree.with_ancestors(
                np.append(tree.owner[ranks.own(wanted) if ranks else wanted], always)
            )
        if isinstance(rhs, Loads):
            parts = ranks.loads(rhs) if ranks else [rhs]
            live = tree.with_ancestors(
                np.concatenate([always, *(tree.owner[p.nodes] for p in parts)])
            )
            x = np.empty((len(tree.rows), sum(counts)), dtype)
            x[live[tree.owner]] = 0
            for (nodes, values), end in zip(parts, np.cumsum(counts), strict=True):
                x[nodes, end - values.shape[1] : end] = values
        elif ranks and not isinstance(rhs, BlockFields):
            x = np.zeros((len(tree.rows), sum(counts)), dtype)
            ranks.spread(values.astype(dtype, copy=False), counts, x)
        else:
            x = np.ascontiguousarray(values, dtype)
            x[tree.owned :] = 0
        if x.size:
            self._factors.solve(x, live, needed, transposed)
        clock.counts["solves"] += counts[self._group.rank]
        found = np.asarray(x, complex)
        return BlockFields(found, ranks, counts) if ranks else Fields(found)

    def hold(
        self, rhs: Loads | Fields, transposed: bool = False, wanted: Index | None = None
    ) -> Fields:
        if self._fallback is not None or self._matrix is not None:
            return super().hold(rhs, transposed, wanted)
        with clock.phase("solve"):
            return self._sweep(rhs, transposed, wanted)

    def solve(
        self, rhs: Complex | Loads, transposed: bool = False, wanted: Index | None = None
    ) -> Complex:
        if self._fallback is not None:
            return self._fallback.solve(rhs, transposed)
        with clock.phase("solve"):
            wanted = wanted if self._matrix is None else None
            x = self._sweep(rhs, transposed, wanted).at(wanted)
            if self._matrix is not None:
                matrix, b = self._matrix.T if transposed else self._matrix, dense(rhs, len(x))
                for _ in range(self._refinements):
                    x += self._sweep(b - matrix @ x, transposed, None).at(None)
            return x

    def close(self) -> None:
        self._factors = self._fallback = self._values = self._matrix = None
        self._width = 0
