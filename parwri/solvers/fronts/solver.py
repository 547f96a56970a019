"""The embedded solver."""

import numpy as np

from parwri.arrays import Complex, Index, Mask, Sparse
from parwri.solvers.fronts import kernels
from parwri.solvers.fronts.tree import Tree, analyse
from parwri.solvers.protocol import Loads
from parwri.solvers.superlu import SuperLU
from parwri.timing import clock

_RESIDUAL = 1e-6  # what results must agree to; sound factors give about 1e-10
_SAVING = 0.7  # of the work, from which it pays to factorize once more in full


class Fronts:
    """For matrices that join each node of a grid of `shape` to its neighbours alone.

    Sweeps visit only the fronts above the loads and the wanted rows. Fronts whose entries stay
    the same, as in fixed water, are not factorized again. A part of the grid that resonates
    makes its front lose digits, so each factorization is tried, and SuperLU takes over if it fails.
    """

    _tree: Tree | None
    _fallback: SuperLU | None
    _values: Complex | None
    _pattern: tuple[Index, ...]
    _active: Mask  # the fronts that each factorization must visit

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self.close()

    def _analyse(self, matrix: Sparse) -> None:
        self.close()
        self._pattern = matrix.indptr, matrix.indices
        if (tree := analyse(self._shape, matrix)) is not None:
            border = tree.sizes - tree.pivots
            self._offset = np.concatenate([[0], np.cumsum(tree.sizes**2 - border**2)])
            self._work = tree.sizes**3 - border**3
            self._factors = np.empty(self._offset[-1], complex)
            self._cells = kernels.scratch(tree.pivots.max())
        self._tree = tree

    def _due(self, tree: Tree, values: Complex) -> Mask:
        """The fronts to factorize. Makes room to keep what the others hand to them."""
        everything = np.ones(len(tree.parent), bool)
        changed = everything
        if self._values is not None and self._fallback is None:
            if self._active.all() and np.all(values[::97] != self._values[::97]):
                return everything  # the usual case, seen quickly
            differs = (values != self._values)[tree.entries]
            changed = tree.with_ancestors(np.logical_or.reduceat(differs, tree.first[:-1]))
            saving = self._work[changed].sum() < _SAVING * self._work[self._active].sum()
            if not (saving or (changed & ~self._active).any()):
                return self._active
        self._active = changed
        self._home, length = tree.homes(~changed & changed[tree.parent])
        self._stacks = np.empty(length, complex)
        return everything

    def _factorize(self, tree: Tree, matrix: Sparse) -> bool:
        due = self._due(tree, matrix.data)
        spare = np.empty(2 * np.max(tree.pivots * tree.sizes), complex)
        clock.counts["fronts"] += int(due.sum())
        if not kernels.factorize(
            np.ascontiguousarray(matrix.data, complex),
            *(due, tree.parent, tree.pivots, tree.start, tree.above),
            *(tree.first, tree.entries, tree.places, self._home, self._stacks),
            *(self._offset, self._factors, spare, self._cells),
        ):
            return False
        probe = np.cos(np.arange(matrix.shape[0]))[:, None] + 0j
        residual = matrix @ self._sweep(tree, probe.copy(), False, None) - probe
        return bool(np.linalg.norm(residual) <= _RESIDUAL * np.linalg.norm(probe))

    def factor(self, matrix: Sparse) -> None:
        with clock.phase("factorization"):
            pattern = matrix.indptr, matrix.indices
            if not (self._pattern and all(map(np.array_equal, self._pattern, pattern))):
                self._analyse(matrix)
            elif self._values is not None and np.array_equal(matrix.data, self._values):
                return  # a batch starts by asking several things of its first model
            if self._tree is not None and self._factorize(self._tree, matrix):
                clock.counts["factorizations"] += 1
                self._fallback = None
            else:
                clock.counts["fallbacks"] += 1
                self._values, self._fallback = None, SuperLU(self._shape, 1, definite=False)
                self._fallback.factor(matrix)
            self._values = matrix.data

    def _sweep(
        self, tree: Tree, rhs: Complex | Loads, transposed: bool, wanted: Index | None
    ) -> Complex:
        live = needed = np.ones(len(tree.parent), bool)
        if wanted is not None:
            needed = tree.with_ancestors(tree.owner[wanted])
        if isinstance(rhs, Loads):
            live = tree.with_ancestors(np.append(tree.owner[rhs.nodes], -1))
            x = np.empty((len(tree.owner), rhs.values.shape[1]), complex)
            x[live[tree.owner]] = 0
            x[rhs.nodes] = rhs.values
        else:
            x = np.ascontiguousarray(rhs, complex)
        if x.size:
            buffers = np.empty((2, 2 * tree.sizes.max(), 2 * x.shape[1]))
            kernels.sweep(
                *(x.view(float), live, needed, transposed, tree.pivots, tree.start, tree.nodes),
                *(self._offset, self._factors, buffers, self._cells),
            )
        return x

    def solve(
        self, rhs: Complex | Loads, transposed: bool = False, wanted: Index | None = None
    ) -> Complex:
        if self._fallback is not None:
            return self._fallback.solve(rhs, transposed)
        assert self._tree is not None
        with clock.phase("solve"):
            x = self._sweep(self._tree, rhs, transposed, wanted)
            clock.counts["solves"] += x.shape[1]
            return x

    def close(self) -> None:
        self._tree = self._fallback = self._values = None
        self._pattern = ()
        self._active = np.zeros(0, bool)
        self._factors = self._stacks = np.zeros(0, complex)
