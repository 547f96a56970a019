"""The dense fronts against the matrices themselves."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st

from parwri.errors import RunError
from parwri.solvers.fronts.solver import Fronts
from parwri.solvers.ordering import nested_dissection
from parwri.timing import clock


def stencil(shape, seed=0):
    """Random entries between all neighbours."""
    pattern = sp.csr_array([[1.0]])
    for n in shape:
        pattern = sp.kron(pattern, np.abs(np.subtract.outer(*[np.arange(n)] * 2)) <= 1, "csr")
    pattern.eliminate_zeros()
    matrix = sp.csr_array(pattern, dtype=complex)
    matrix.data = np.random.default_rng(seed).standard_normal(2 * matrix.nnz).view(complex)
    return sp.csr_array(matrix + 3 * sp.eye(math.prod(shape)))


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
    matrix, (order, sizes, _) = stencil((12, 13)), nested_dissection((12, 13), 1)
    leaf = order[: sizes[0]]
    shift = np.zeros(156, complex)
    shift[leaf] = np.linalg.eigvals(matrix[leaf][:, leaf].toarray())[0] + gap
    solver = Fronts((12, 13))
    assert counted("fallbacks", solver, sp.csr_array(matrix - sp.diags(shift))) == 1
    assert counted("fallbacks", solver, matrix) == 0


def test_a_wider_stencil_is_left_to_superlu():
    matrix = stencil((9, 10))
    assert counted("fallbacks", Fronts((9, 10)), sp.csr_array(matrix @ matrix)) == 1


def test_a_singular_matrix_is_an_error():
    matrix = stencil((9, 10))
    matrix.data[:] = 0
    with pytest.raises(RunError, match="singular"):
        Fronts((9, 10)).factor(matrix)
