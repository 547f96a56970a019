"""The dense fronts against the matrices themselves."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import relative, stencil
from hypothesis import given
from hypothesis import strategies as st

from parwri.errors import RunError
from parwri.solvers.fronts.solver import Fronts
from parwri.solvers.fronts.tree import analyse
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.ordering import factor_size
from parwri.solvers.protocol import Loads, dense
from parwri.timing import clock


def residual(solver, matrix):
    b = np.random.default_rng(1).standard_normal((matrix.shape[0], 4)).view(complex)
    return relative(matrix @ solver.solve(b.copy()), b)


def counted(name, solver, matrix):
    before = clock.counts[name]
    solver.factor(matrix)
    assert residual(solver, matrix) < 1e-7
    return clock.counts[name] - before


@given(st.tuples(st.integers(1, 70), st.integers(2, 60)) | st.tuples(*[st.integers(2, 11)] * 3))
def test_any_grid_is_solved_without_help(shape):
    assert counted("fallbacks", Fronts(shape), stencil(shape)) == 0


def test_only_the_fronts_above_a_change_are_factorized_again():
    shape, counts = (40, 50), []
    solver, base = Fronts(shape), stencil(shape)
    for step, nodes in enumerate([[], [105], [105], [105, 106], [1900], [1900], range(2000), [7]]):
        change = np.zeros(2000)
        change[list(nodes)] = 1 + step
        counts.append(counted("fronts", solver, base := sp.csr_array(base + sp.diags(change))))
    assert max(counts[2], counts[5]) < counts[0] / 10 and counts[6] == counts[0]


@pytest.mark.parametrize("gap", [0.0, 1e-13])
def test_a_part_that_resonates_is_left_to_superlu(gap):
    matrix, leaf = stencil((12, 13)), np.flatnonzero(analyse((12, 13), 1).owner == 0)
    shift = np.zeros(156, complex)
    shift[leaf] = np.linalg.eigvals(matrix[leaf][:, leaf].toarray())[0] + gap
    solver = Fronts((12, 13))
    assert counted("fallbacks", solver, sp.csr_array(matrix - sp.diags(shift))) == 1
    assert counted("fallbacks", solver, matrix) == 0


@pytest.mark.parametrize("gap", 10.0 ** -np.arange(13))
def test_factors_are_tested_once_they_grow_and_long_before_they_are_wrong(gap, monkeypatch):
    matrix, leaf = stencil((12, 13)), np.flatnonzero(analyse((12, 13), 1).owner == 0)
    shift, errors, measure = np.zeros(156, complex), [], Fronts._error
    shift[leaf] = np.linalg.eigvals(matrix[leaf][:, leaf].toarray())[0] + gap
    monkeypatch.setattr(Fronts, "_error", lambda *given: errors.append(0) or measure(*given))
    solver, matrix = Fronts((12, 13)), sp.csr_array(matrix - sp.diags(shift))
    solver.factor(matrix)
    assert residual(solver, matrix) < (1e-4 if errors else 1e-7)
    assert not errors if gap > 0.05 else errors or gap > 2e-6


@pytest.mark.parametrize("shape", [(19, 30), (7, 8, 9)])
def test_a_stencil_may_reach_two_nodes_and_a_wider_one_is_left_to_superlu(shape):
    matrix = stencil(shape) + 9 * sp.eye(math.prod(shape))
    assert counted("fallbacks", Fronts(shape), sp.csr_array(matrix @ matrix)) == 0
    assert counted("fallbacks", Fronts(shape), sp.csr_array(matrix @ matrix @ matrix)) == 1


@pytest.mark.parametrize("ranks", [1, 2, 5, 8])
def test_ranks_share_the_nodes_out_and_their_size_is_predicted(ranks):
    trees = [analyse((33, 50), 1, ranks, rank) for rank in range(ranks)]
    assert sorted(np.concatenate([t.rows[: t.owned] for t in trees])) == list(range(33 * 50))
    sizes = [np.sum(t.sizes**2 - (t.sizes - t.pivots) ** 2) for t in trees]
    shared = [t.sizes[t.subtree :] ** 2 - (t.sizes - t.pivots)[t.subtree :] ** 2 for t in trees]
    holders = [[len(join.members) for join in t.joins] for t in trees]
    once = sum(np.sum(s[1::2] / n - s[1::2]) for s, n in zip(shared, holders, strict=True))
    assert sum(sizes) + once == pytest.approx(factor_size((33, 50), 1).entries)
    assert max(sizes) <= factor_size((33, 50), 1, ranks).entries <= 1.5 * max(sizes)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("gap", "refined", "fallbacks"), [(3.0, 0, 0), (3e-3, 1, 0), (1e-9, 0, 1)])
def test_single_precision_is_refined_or_given_up_as_its_error_asks(
    gap, refined, fallbacks, transposed
):
    matrix = sp.csr_array(stencil((12, 13)) + 3 * sp.eye(156))
    leaf, shift = np.flatnonzero(analyse((12, 13), 1).owner == 0), np.zeros(156, complex)
    shift[leaf] = np.linalg.eigvals(matrix[leaf][:, leaf].toarray())[0] - gap
    matrix, solver = sp.csr_array(matrix - sp.diags(shift)), Fronts((12, 13), single=True)
    before, x = clock.counts.copy(), np.random.default_rng(0).random((156, 2)) + 0j
    solver.factor(matrix)
    assert relative(solver.solve((matrix.T if transposed else matrix) @ x, transposed), x) < 2e-4
    counts = clock.counts - before
    assert (min(counts["refinements"], 1), counts["fallbacks to double"]) == (refined, fallbacks)


def test_a_singular_matrix_is_an_error():
    matrix = stencil((9, 10))
    matrix.data[:] = 0
    with pytest.raises(RunError, match="singular"):
        Fronts((9, 10)).factor(matrix)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_any_count_of_columns_is_solved_through_several_panels(single, transposed):
    shape = 17, 18, 19  # its first separator has three panels
    matrix = sp.csr_array(stencil(shape) + 12 * sp.eye(math.prod(shape)))
    solver, random = Fronts(shape, single=single), np.random.default_rng(0)
    solver.factor(matrix)
    for count in (*range(1, 20), 31, 33, 49, 67):
        x = random.standard_normal((matrix.shape[0], 2 * count)).view(complex)
        found = solver.solve((matrix.T if transposed else matrix) @ x, transposed)
        assert np.abs(found - x).max() < (1e-4 if single else 1e-12)


@pytest.mark.parametrize(("shift", "factorizations"), [(0.0, 0), (0.2, 0), (9.0, 1)])
def test_a_nearby_matrix_is_solved_with_the_factors_that_there_are(shift, factorizations):
    shape = 12, 13, 14
    n, solver = math.prod(shape), Fronts(shape, single=True)
    solver.factor(first := sp.csr_array(stencil(shape) + 12 * sp.eye(n)))
    matrix, before = sp.csr_array(first + shift * sp.eye(n)), clock.counts["factorizations"]
    loads = Loads(np.array([7, 900]), np.array([[1, 2j], [3, 0]]))
    solver.factor_or_refine(GridMatrix.from_sparse(shape, matrix), 2)
    assert relative(matrix @ solver.solve(loads), dense(loads, n)) < 1e-3
    assert clock.counts["factorizations"] - before == factorizations
    solver.factor(matrix)
    assert relative(matrix @ solver.solve(loads), dense(loads, n)) < 1e-5


def test_the_places_in_a_front_may_pass_32_bits():
    tree = analyse.__wrapped__((113, 328, 328), 1, 64, 48)
    assert tree.places.min() >= 0 and 2**31 < tree.places.max() < tree.sizes.max() ** 2
