import resource

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import relative

from parwri.errors import InputError, RunError
from parwri.parallel.comm import Comm
from parwri.physics.acoustics import Acoustics
from parwri.physics.grid import Grid
from parwri.physics.helmholtz import Helmholtz
from parwri.physics.mesh import Mesh
from parwri.solvers import petsc
from parwri.solvers.choice import choose_backend
from parwri.solvers.mumps import Mumps
from parwri.solvers.ordering import factor_size, nested_dissection
from parwri.timing import clock

MESH = Mesh(Grid((30, 41), (25.0, 25.0), (0.0, 0.0)), (30, 41), 5, False)


def matrix(speed=2000.0, normal=False):
    a = Helmholtz(Acoustics(MESH, (1500, 3000)), 60 + 0j).matrix(np.full(MESH.size, speed**-2))
    return (a.conj().T @ a).tocsr() if normal else a


def rhs(count=3):
    return np.random.default_rng(0).standard_normal((count, MESH.size, 2)).view(complex)[..., 0]


def resident():
    with open("/proc/self/statm") as file:  # noqa: PTH123
        return int(file.read().split()[1]) * resource.getpagesize()


@pytest.mark.parametrize("normal", [False, True])
@pytest.mark.parametrize("name", ["mumps", "superlu", "cholmod"])
def test_new_values_are_factorized_on_the_same_pattern(name, normal):
    solver = choose_backend(name, {}).create(Comm(), MESH.shape, normal)
    for speed in (1600, 2900):
        solver.factor(a := matrix(speed, normal))
        assert relative(a @ solver.solve(rhs()).T, rhs().T) < 1e-8
    assert solver.solve(rhs(0)).shape == (0, MESH.size)
    solver.close()


def test_mumps_takes_a_new_pattern():
    solver = Mumps(Comm(), False, {})
    solver.factor(matrix())
    solver.factor(a := matrix(normal=True))
    assert relative(a @ solver.solve(rhs()).T, rhs().T) < 1e-8


@pytest.mark.parametrize("name", ["mumps", "superlu", "cholmod"])
def test_a_singular_matrix_is_an_error(name):
    singular = sp.csr_array(matrix(normal=True))
    singular.data[:] = 0
    with pytest.raises(RunError, match="singular"):
        choose_backend(name, {}).create(Comm(), MESH.shape, True).factor(singular)


def test_mumps_tries_again_with_more_workspace():
    # A tiny diagonal and strict pivoting delay pivots far beyond the analysis's estimate.
    a = matrix()
    a.data = np.random.default_rng(1).standard_normal(a.nnz) + 0j
    a.setdiag(1e-12)
    solver = Mumps(Comm(), False, {"mat_mumps_icntl_14": 0, "mat_mumps_cntl_1": 1.0})
    before = clock.counts["workspace_retries"]
    solver.factor(a)
    assert clock.counts["workspace_retries"] > before
    assert relative(a @ solver.solve(rhs()).T, rhs().T) < 1e-8


@pytest.mark.parametrize("name", ["mumps", "cholmod"])
def test_closing_frees_the_factors(name):
    a, sizes = matrix(normal=True), []
    for _ in range(30):  # 5 MB of factors each
        solver = choose_backend(name, {}).create(Comm(), MESH.shape, True)
        solver.factor(a)
        solver.solve(rhs())
        solver.close()
        sizes.append(resident())
    assert sizes[-1] - sizes[9] < 20e6


def test_options_reach_mumps_and_leave_no_trace():
    solver = Mumps(Comm(), False, {"mat_mumps_icntl_7": 2})
    solver.factor(matrix())
    assert solver._factors.getMumpsInfog(7) == 2
    assert not petsc.load().Options().hasName("mat_mumps_icntl_7")


def test_a_real_petsc_is_named_as_the_cause(monkeypatch):
    class Real:
        ScalarType = np.float64

    monkeypatch.setattr(petsc, "load", lambda: Real)
    assert "built for real numbers" in choose_backend("auto", {}).description
    with pytest.raises(InputError, match="built for real numbers"):
        choose_backend("mumps", {})


def test_dissection_is_a_permutation_whose_fill_is_predicted():
    assert sorted(nested_dissection((7, 9, 11), 2)) == list(range(7 * 9 * 11))
    solver = choose_backend("superlu", {}).create(Comm(), MESH.shape, True)
    solver.factor(matrix(normal=True))
    assert solver._factors.nnz == pytest.approx(factor_size(MESH.shape, 2)[0], rel=0.1)
