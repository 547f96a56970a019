"""Groups of many sizes, whose ranks are threads of this process."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import relative, stencil
from threads import on_ranks

from parwri.solvers.fronts import solver as fronts
from parwri.solvers.fronts.solver import Fronts
from parwri.solvers.fronts.tree import analyse
from parwri.solvers.protocol import Loads, dense
from parwri.solvers.superlu import SuperLU


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("shape", "ranks", "width"),
    [((30, 41), n, 1) for n in (2, 3, 5, 8, 13)] + [((30, 41), 6, 2), ((17, 18, 19), 7, 1)],
)
def test_a_group_solves_for_each_ranks_columns_whatever_their_count(
    shape, ranks, width, transposed, monkeypatch
):
    monkeypatch.delattr(SuperLU, "factor")
    n = math.prod(shape)
    first = sp.csr_array(stencil(shape) + 12 * sp.eye(n))
    first = first if width == 1 else sp.csr_array(first @ first)

    def work(group):
        solver, random, errors = Fronts(shape, group), np.random.default_rng(group.rank), []
        for step, count in enumerate([group.rank % 3, group.rank == 1, 5]):
            matrix = sp.csr_array(first + sp.diags(step * (np.arange(n) == 7.0), dtype=float))
            solver.factor(matrix)
            product = matrix.T if transposed else matrix
            b = random.standard_normal((n, 2 * count)).view(complex)
            errors.append(np.abs(product @ solver.solve(b.copy(), transposed) - b).max(initial=0))
            loads, wanted = Loads(np.array([3, n // 2]), b[:2]), np.arange(0, n, 97)
            x = solver.solve(loads, transposed)
            errors.append(np.abs(product @ x - dense(loads, n)).max(initial=0))
            pruned = solver.solve(loads, transposed, wanted)
            errors.append(np.abs(pruned[wanted] - x[wanted]).max(initial=0))
        return max(errors)

    assert max(on_ranks(ranks, work)) < 1e-10


def test_a_group_refines_single_precision_across_its_separators(monkeypatch):
    monkeypatch.setattr(fronts, "_ACCURACY", (1e-6, 1e-9))
    matrix = sp.csr_array(stencil(shape := (30, 41)) + 12 * sp.eye(1230))

    def work(group):
        solver, b = Fronts(shape, group, single=True), np.full((1230, 2), 1j + group.rank)
        solver.factor(matrix)
        return relative(matrix @ solver.solve(b.copy()), b)

    assert max(on_ranks(6, work)) < 3e-7


def test_all_ranks_fall_back_when_a_part_of_one_resonates():
    matrix, tree = stencil(shape := (30, 41)), analyse(shape, 1, 5, 3)
    leaf, shift = tree.rows[tree.owner == 0], np.zeros(1230, complex)
    shift[leaf] = np.linalg.eigvals(matrix[leaf][:, leaf].toarray())[0] + 1e-13
    matrix = sp.csr_array(matrix - sp.diags(shift))

    def work(group):
        solver, b = Fronts(shape, group), np.full((1230, 2), 1j + group.rank)
        solver.factor(matrix)
        return relative(matrix @ solver.solve(b.copy()), b)

    assert max(on_ranks(5, work)) < 1e-7
