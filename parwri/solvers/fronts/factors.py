"""This module holds one rank's part of the LU factors, and of the residual of a solution."""

import numpy as np

from parwri.arrays import Array, Complex, Index, Mask
from parwri.compiled import kernel
from parwri.parallel.comm import Comm
from parwri.solvers.fronts import elimination, sweeps
from parwri.solvers.fronts.shared import SharedFronts
from parwri.solvers.fronts.tree import Tree
from parwri.solvers.protocol import Fields
from parwri.timing import clock

_SAVING = 0.7  # if the work can fall below this fraction, one more full factorization pays


class Factors:
    """This holds the factors of one rank's block of the grid, which serve all right-hand sides.

    The separators above the block follow level by level, as `SharedFronts`. Fronts whose entries
    stay the same, as in fixed water, are not factorized again.
    """

    def __init__(self, tree: Tree, group: Comm, single: bool) -> None:
        self.tree = tree
        self._shared, self.single = SharedFronts(tree, group), single
        self.dtype = np.dtype(np.complex64 if single else np.complex128)
        self._factorize = elimination.factorize.of(self.dtype)
        self._sweep = sweeps.sweep.of(self.dtype)
        border = tree.sizes - tree.pivots
        self._offset = np.concatenate([[0], np.cumsum(tree.sizes**2 - border**2)])
        self._work, self._foreign = tree.sizes**3 - border**3, tree.pivots == 0
        self._factors = np.empty(self._offset[-1], self.dtype)
        self._cells = elimination.scratch(single)
        self._active = np.zeros(0, bool)  # the fronts that each factorization must visit
        self._stacks: Array | None = None
        self._growth = 0.0  # in the block's last full factorization, of which some fronts last

    def _fronts_to_factorize(self, values: Complex, before: Complex | None) -> Mask:
        """Return the fronts to factorize, and make room for the others' Schur complements."""
        tree = self.tree
        changed = everything = np.ones(len(tree.parent), bool)
        if before is not None:
            sample = values[::97]
            if self._active.all() and np.all(sample != before[::97], where=sample != 0):
                return everything  # the usual case, seen quickly
            differs = np.append((values != before)[tree.entries], False)
            changed = np.logical_or.reduceat(differs, tree.first[:-1]) | self._foreign
            changed = tree.with_ancestors(np.append(np.flatnonzero(changed), -1))
            saving = self._work[changed].sum() < _SAVING * self._work[self._active].sum()
            if not (saving or (changed & ~self._active).any()):
                return self._active
        self._active, self._stacks = changed, None
        lasting = ~changed & changed[tree.parent]  # their Schur complements are reused
        self._home, self._room = tree.homes(self._foreign | lasting)
        return everything

    def compute(self, values: Complex, before: Complex | None) -> float:
        """Factorize, and return the growth in this rank's fronts, as `factorize` does. Collective.

        `values` are those that the tree's entries index, and `before` are the last call's.
        """
        tree, due = self.tree, np.flatnonzero(self._fronts_to_factorize(values, before))
        stacks = np.empty(self._room, self.dtype) if self._stacks is None else self._stacks
        self._stacks = None if self._active.all() else stacks
        spare = np.empty(2 * elimination.PANEL * tree.sizes.max(), self.dtype)

        def factorize(fronts: Index, rows: slice) -> float:
            clock.counts["fronts"] += len(fronts)
            return self._factorize(
                *(values, fronts, tree.first_child, tree.pivots, tree.start, tree.above),
                *(tree.first, tree.entries, tree.places, self._home, stacks),
                *(self._offset, self._factors, spare, self._cells, rows.start, rows.stop),
            )

        def schur(f: int) -> Array:
            size, own = tree.sizes[f], tree.pivots[f]
            return stacks[self._home[f] :][: size**2].reshape(size, size)[own:, own:]

        growth = factorize(due[due < tree.subtree], slice(0, len(tree.assembled)))
        if len(due) == len(tree.parent):
            self._growth = growth
        for level, f in enumerate(self._shared.fronts):
            self._shared.complete_schur(level, schur(f - 2), schur(f - 1))
            growth = max(growth, factorize(np.array([f]), self._shared.share_of_border(level)))
            front = self._factors[self._offset[f] :], int(tree.pivots[f]), int(tree.sizes[f])
            self._shared.complete_factors(level, elimination.couplings(*front))
        return max(growth, self._growth)

    def solve(self, x: Array, live: Mask, needed: Mask, transposed: bool) -> None:
        """Solve in place, on the tree's rows of all the group's right-hand sides. Collective.

        They are taken as zero outside the `live` fronts, and only the `needed` fronts are solved.
        Both masks must include the block's last front, and all separators between ranks.
        """
        tree, real = self.tree, x.real.dtype
        factors = self._factors.view(real)

        def in_block(fronts: Index, forward: bool) -> None:
            self._sweep(
                *(x.view(real), fronts, needed if forward else live, forward, transposed),
                *(tree.pivots, tree.start, tree.nodes, self._offset, factors, elimination.PANEL),
            )

        def above(level: int, y: Array, forward: bool) -> None:
            f, nodes = self._shared.fronts[level], self._shared.nodes[level]
            start = np.array([0, len(nodes)])
            self._sweep(
                *(y.view(real), start[:1], live[f:], forward, transposed),
                *(tree.pivots[f:], start, nodes, self._offset[f:], factors, elimination.PANEL),
            )

        in_block(np.flatnonzero(live[: tree.subtree]), True)
        if tree.joins:
            self._shared.solve(x, above)
        in_block(np.flatnonzero(needed[: tree.subtree])[::-1].copy(), False)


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
    """Return this rank's part of b − A x or b − Aᵀ x, summed in double precision.

    A has the `stencils` at the rows of x. A rank takes each term that joins two of its rows, if it
    owns one of them.
    """
    found = b.copy()
    _subtract.of(b.dtype)(stencils, offsets, x.rows, x.number, x.owned, transposed, x.values, found)
    return found
