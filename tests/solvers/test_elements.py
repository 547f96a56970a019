"""Matrices of finite elements, in every solver and in groups of threads."""

import math

import numpy as np
import pytest
from helpers import on_petsc, relative
from threads import on_ranks

from parwri.parallel.comm import Comm
from parwri.solvers.choice import choose_backend
from parwri.solvers.elements import ElementMatrix, ElementPattern, Strip
from parwri.solvers.fronts import solver as fronts
from parwri.solvers.fronts.solver import Fronts
from parwri.solvers.protocol import Loads, dense
from parwri.solvers.superlu import SuperLU

# Two rows with one field lie on three with two, and a further strip joins them.
EDGES = (0, 1), (2, 3), (4, 7), (9, 11), (13, 15), (17, 19)
STRIPS = (0, 0, 3), (1, 2, 3), (2, 5, 6), (3, 9, 6), (4, 13, 6), (2, 4, 3)
PATTERN = ElementPattern(EDGES, 7, 2, tuple(Strip(*strip) for strip in STRIPS))
SIZE = math.prod(PATTERN.shape)


def random_matrix(seed=0):
    values = np.random.default_rng(seed).standard_normal(2 * PATTERN.starts[-1]).view(complex)
    for _, blocks in PATTERN.blocks(values):
        blocks += blocks.swapaxes(1, 2) + 12 * np.eye(blocks.shape[1])
    return ElementMatrix(PATTERN, values)


def fields(count, seed=0):
    return np.random.default_rng(seed).standard_normal((SIZE, 2 * count)).view(complex)


def test_products_and_correlations_are_those_of_the_summed_blocks():
    matrix, whole = random_matrix(), np.zeros((SIZE, SIZE), complex)
    table = np.arange(SIZE).reshape(PATTERN.shape)
    for strip, blocks in PATTERN.blocks(matrix.values):
        for column, block in enumerate(blocks):
            own = table[strip.first : strip.first + strip.height, 2 * column : 2 * column + 3]
            whole[np.ix_(own.ravel(), own.ravel())] += block
    w, z, weights = fields(3), fields(3, 1), np.zeros_like(matrix.values)
    PATTERN.correlate(z, w, weights)
    assert relative(matrix.sparse().toarray(), whole) < 1e-13
    assert relative(matrix.times(w), whole @ w) < 1e-13
    assert weights @ matrix.values == pytest.approx(np.sum(z * (whole @ w)))


@pytest.mark.parametrize("name", ["fronts", "superlu", on_petsc("mumps")])
def test_each_solver_takes_them(name):
    solver = choose_backend(name, {}).create(Comm(), PATTERN.shape)
    for seed, transposed in enumerate((False, True)):
        solver.factor(matrix := random_matrix(seed))
        assert relative(matrix.times(solver.solve(fields(2), transposed)), fields(2)) < 1e-10
    if name == "mumps":
        assert solver._pc.getType() == "cholesky"
    solver.close()


@pytest.mark.parametrize(("ranks", "single"), [(2, False), (5, False), (1, True), (3, True)])
def test_a_group_shares_their_fronts(ranks, single, monkeypatch):
    monkeypatch.delattr(SuperLU, "factor")
    monkeypatch.setattr(fronts, "_ACCURACY", (1e-6, 1e-9))  # so that single precision is refined
    matrix = random_matrix()

    def work(group):
        solver = Fronts(PATTERN.shape, group, single)
        solver.factor(matrix)
        loads = Loads(np.array([3, SIZE // 2]), fields(1 + group.rank)[:2])
        return relative(matrix.times(solver.solve(loads)), dense(loads, SIZE))

    assert max(on_ranks(ranks, work)) < (1e-6 if single else 1e-10)
