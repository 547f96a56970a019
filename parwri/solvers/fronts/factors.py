"""This module holds one rank's part of the LU factors, and of the residual of a solution."""

from collections.abc import Iterator

import numpy as np

from parwri.arrays import Array, Complex, Index, Mask
from parwri.compiled import kernel
from parwri.parallel.comm import Comm
from parwri.solvers.fronts import elimination, sweeps
from parwri.solvers.fronts.tree import analyse
from parwri.solvers.ordering import partition
from parwri.solvers.protocol import Fields
from parwri.timing import clock

_SAVING = 0.7  # if the work can fall below this fraction, one more full factorization pays


class Factors:
    """This holds the factors of one rank's block of the grid, which serve all right-hand sides.

    The separators between the blocks follow level by level, each on the first rank below it, so
    that no factor is stored or computed twice. Fronts whose entries stay the same, as in fixed
    water, are not factorized again.
    """

    def __init__(self, shape: tuple[int, ...], width: int, group: Comm, single: bool) -> None:
        self.tree = tree = analyse(shape, width, group.size, group.rank)
        _, self._joins = partition(shape, width, group.size) or ([], [])
        self._group, self.single = group, single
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

    def _levels(self, upwards: bool) -> Iterator[tuple[int, int, bool]]:
        """Yield this rank's role at each separator between ranks that it has a part in.

        The role is its partner, the front whose border the two share, and whether this rank owns
        the separator that follows that front.
        """
        rank, tree = self._group.rank, self.tree
        for depth in sorted({join.depth for join in self._joins}, reverse=upwards):
            for join in self._joins:
                if join.depth == depth and rank == join.owner:
                    yield join.other, tree.subtree + 2 * tree.joins.index(join), True
                    break
                if join.depth == depth and rank == join.other:
                    yield join.owner, len(tree.parent) - 1, False
                    break

    def _receive(self, partner: int, shape: tuple[int, ...]) -> Array:
        return self._group.swap({}, {partner: shape}, self.dtype)[partner]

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

    def compute(self, values: Complex, before: Complex | None) -> bool:
        """Factorize, and return False if one of this rank's fronts is singular. Collective.

        `values` are the flat stencils of the tree's rows, and `before` are those of the last call.
        """
        tree, due = self.tree, np.flatnonzero(self._fronts_to_factorize(values, before))
        stacks = np.empty(self._room, self.dtype) if self._stacks is None else self._stacks
        self._stacks = None if self._active.all() else stacks
        spare = np.empty(2 * elimination.PANEL * tree.sizes.max(), self.dtype)

        def factorize(fronts: Index) -> bool:
            clock.counts["fronts"] += len(fronts)
            return self._factorize(
                *(values, fronts, tree.first_child, tree.pivots, tree.start, tree.above),
                *(tree.first, tree.entries, tree.places, self._home, stacks),
                *(self._offset, self._factors, spare, self._cells),
            )

        regular = factorize(due[due < tree.subtree])
        for partner, f, mine in self._levels(upwards=True):
            size, own = tree.sizes[f], tree.pivots[f]
            schur = stacks[self._home[f] :][: size**2].reshape(size, size)[own:, own:]
            if mine:
                schur[:] = self._receive(partner, schur.shape)
                regular &= factorize(np.array([f + 1]))
            else:
                self._group.swap({partner: schur}, {})
        return regular

    def solve(self, x: Array, live: Mask, needed: Mask, transposed: bool) -> None:
        """Solve in place, on the tree's rows of all the group's right-hand sides. Collective.

        They are taken as zero outside the `live` fronts, and only the `needed` fronts are solved.
        Both masks must include the last front, and all separators between ranks.
        """
        tree, pairs = self.tree, x.view(x.real.dtype)
        factors = self._factors.view(pairs.dtype)

        def sweep(fronts: Index, forward: bool) -> None:
            self._sweep(
                *(pairs, fronts, needed if forward else live, forward, transposed),
                *(tree.pivots, tree.start, tree.nodes, self._offset, factors, elimination.PANEL),
            )

        sweep(np.flatnonzero(live[: tree.subtree]), True)
        for partner, f, mine in self._levels(upwards=True):
            border = tree.border(f)
            if mine:
                x[border] += self._receive(partner, (len(border), x.shape[1]))
                sweep(np.array([f + 1]), True)
            else:
                self._group.swap({partner: x[border]}, {})
        for partner, f, mine in self._levels(upwards=False):
            border = tree.border(f)
            if mine:
                sweep(np.array([f + 1]), False)
                self._group.swap({partner: x[border]}, {})
            else:
                x[border] = self._receive(partner, (len(border), x.shape[1]))
        sweep(np.flatnonzero(needed[: tree.subtree])[::-1].copy(), False)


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
