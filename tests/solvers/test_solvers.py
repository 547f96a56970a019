import resource
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import on_petsc, relative, small_job, small_job_3d
from scipy.sparse.linalg import spsolve

import parwri
from parwri.earth.grid import Grid
from parwri.earth.mesh import Mesh
from parwri.errors import InputError, RunError
from parwri.inputs.problem import prepare
from parwri.parallel.comm import Comm
from parwri.physics.acoustic.equation import Acoustics
from parwri.physics.acoustic.helmholtz import Helmholtz
from parwri.planning.cluster import assemble
from parwri.solvers import mumps, petsc
from parwri.solvers.choice import choose_backend
from parwri.solvers.fronts.tree import elimination_order
from parwri.solvers.mumps import Mumps
from parwri.solvers.ordering import factor_size
from parwri.solvers.protocol import Loads, dense
from parwri.solvers.superlu import SuperLU
from parwri.timing import clock

MESH = Mesh(Grid((30, 41), (25.0, 25.0), (0.0, 0.0)), (30, 41), 5, False)


def matrix(speed=2000.0, wide=False):
    """A `wide` one reaches two nodes each way, as an anisotropic operator does."""
    operator = Helmholtz(Acoustics(MESH, (1500, 3000)), 60 + 0j)
    a = operator.matrix(np.full(MESH.size, speed**-2)).sparse()
    return (a.conj().T @ a).tocsr() if wide else a


def rhs(count=3):
    return np.random.default_rng(0).standard_normal((MESH.size, 2 * count)).view(complex)


def resident():
    with open("/proc/self/statm") as file:  # noqa: PTH123
        return int(file.read().split()[1]) * resource.getpagesize()


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("name", ["fronts", "superlu", on_petsc("mumps")])
def test_new_values_are_factorized_on_the_same_pattern(name, wide):
    solver = choose_backend(name, {}).create(Comm(), MESH.shape)
    for speed in (1600, 2900):
        solver.factor(a := matrix(speed, wide))
        assert relative(a @ solver.solve(rhs()), rhs()) < 1e-8
    assert solver.solve(rhs(0)).shape == (MESH.size, 0)
    solver.close()


@pytest.mark.petsc
def test_mumps_takes_a_new_pattern():
    solver = Mumps(Comm(), {})
    solver.factor(matrix())
    solver.factor(a := matrix(wide=True))
    assert relative(a @ solver.solve(rhs()), rhs()) < 1e-8


@pytest.mark.parametrize("name", ["fronts", "superlu", on_petsc("mumps")])
def test_a_singular_matrix_is_an_error(name):
    singular = sp.csr_array(matrix())
    singular.data[singular.indptr[700] : singular.indptr[701]] = 0
    with pytest.raises(RunError, match="singular"):
        choose_backend(name, {}).create(Comm(), MESH.shape).factor(singular)


@pytest.mark.petsc
def test_mumps_tries_again_with_more_workspace():
    # A tiny diagonal and strict pivoting delay pivots far beyond the analysis's estimate.
    a = matrix()
    a.data = np.random.default_rng(1).standard_normal(a.nnz) + 0j
    a.setdiag(1e-12)
    solver = Mumps(Comm(), {"mat_mumps_icntl_14": 0, "mat_mumps_cntl_1": 1.0})
    before = clock.counts["workspace_retries"]
    solver.factor(a)
    assert clock.counts["workspace_retries"] > before
    assert relative(a @ solver.solve(rhs()), rhs()) < 1e-8


@pytest.mark.petsc
def test_closing_frees_the_factors():
    a, sizes = matrix(wide=True), []
    for _ in range(30):  # 5 MB of factors each
        solver = Mumps(Comm(), {})
        solver.factor(a)
        solver.solve(rhs())
        solver.close()
        sizes.append(resident())
    assert sizes[-1] - sizes[9] < 20e6


@pytest.mark.petsc
def test_options_reach_mumps_and_leave_no_trace():
    solver = Mumps(Comm(), {"mat_mumps_icntl_7": 2})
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
    assert sorted(elimination_order((7, 9, 11), 2)) == list(range(7 * 9 * 11))
    solver = SuperLU(MESH.shape, 2)
    solver.factor(matrix(wide=True))
    assert solver._factors.nnz == pytest.approx(factor_size(MESH.shape, 2)[0], rel=0.1)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("name", ["fronts", on_petsc("mumps"), "superlu"])
def test_point_loads_and_wanted_rows(name, count, transposed):
    backend = replace(choose_backend(name, {}), sparse_rhs=True)
    solver, a = backend.create(Comm(), MESH.shape), matrix()
    solver.factor(a)
    loads, wanted = Loads(np.array([700, 3, 1500]), rhs(count)[:3]), np.array([0, 701, 1999])
    exact = spsolve((a.T if transposed else a).tocsc(), dense(loads, MESH.size)).reshape(-1, count)
    assert relative(solver.solve(loads, transposed), exact) < 1e-9
    for given in (loads, dense(loads, MESH.size)):
        assert relative(solver.solve(given, transposed, wanted)[wanted], exact[wanted]) < 1e-9


def mumps_with(**table):
    """The solver that a job with these [solver] keys gets, after it has factorized."""
    problem = prepare(small_job() | {"solver": table}, inverting=True)
    with assemble(problem, Comm()) as cluster:
        solver = cluster.backend.create(Comm(), MESH.shape)
    solver.factor(matrix())
    return solver


@pytest.mark.parametrize("base", [{}, {"name": "cholmod", "form": "normal"}], ids=str)
@pytest.mark.petsc
def test_each_of_the_jobs_options_reaches_mumps(base, tmp_path):
    compressed = mumps_with(**base, low_rank=1e-3)._factors
    assert [compressed.getMumpsIcntl(i) for i in (35, 8)] == [2, 7]
    assert compressed.getMumpsCntl(7) == 1e-3
    solver = mumps_with(**base, out_of_core=str(tmp_path))
    assert list(tmp_path.iterdir())
    solver.close()
    assert mumps_with(**base, options={"mat_mumps_icntl_7": 2})._factors.getMumpsInfog(7) == 2


@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.petsc
def test_point_loads_go_to_mumps_sparse_unless_the_job_forbids_it(sparse):
    solver = mumps_with(name="mumps", sparse_rhs=sparse)
    solver.solve(Loads(np.array([5]), np.ones((1, 2), complex)))
    assert solver._factors.getMumpsIcntl(20) == sparse


@pytest.mark.petsc
def test_a_bad_option_is_refused_and_a_misspelt_one_named():
    with pytest.raises(InputError, match=r"solver.options: PETSc does not take them.*many"):
        mumps_with(options={"mat_mumps_icntl_14": "many"})
    with pytest.raises(InputError, match="PETSc does not take them"):
        mumps_with(name="cholmod", options={"mat_mumps_icntl_14": "many"})
    options = {"mat_mumps_icnt_14": 60, "-mat_mumps_icntl_14": 60}
    notes = prepare(small_job() | {"solver": {"options": options}}, inverting=True).notes
    assert any("ignore mat_mumps_icnt_14. " in note for note in notes)


def test_single_precision_gives_the_same_model():
    single, double = (
        parwri.invert(small_job_3d(method="irwri") | {"solver": {"precision": precision}})
        for precision in ("single", "double")
    )
    assert 0 < relative(single.velocity - 2000, double.velocity - 2000) < 1e-3


def cube(shape=(14, 16, 18)):
    mesh = Mesh(Grid(shape, (25.0,) * 3, (0.0,) * 3), shape, 4, False)
    return mesh, Helmholtz(Acoustics(mesh, (1500, 3000)), 70 + 0j).matrix(np.full(mesh.size, 3e-7))


@pytest.mark.petsc
@pytest.mark.parametrize("transposed", [False, True])
def test_one_rank_gives_mumps_the_order_of_the_grid(transposed):
    (mesh, a), backend = cube(), replace(choose_backend("mumps", {}), sparse_rhs=True)
    solver = backend.create(Comm(), mesh.shape)
    solver.factor(a)
    assert solver.solver._factors.getMumpsRinfog(3) < 2.4 * factor_size(mesh.shape, 1).work
    loads = Loads(np.array([4000, 17]), rhs(2)[:2])
    times, b = a.transposed_times if transposed else a.times, dense(loads, mesh.size)
    for given in (loads, b.copy()):
        assert relative(times(solver.solve(given, transposed)), b) < 1e-9
    solver.close()


@pytest.mark.petsc
def test_low_rank_factors_are_tightened_until_they_are_accurate(monkeypatch):
    monkeypatch.setattr(mumps, "_FIRST_TOLERANCE", 0.1)
    # MUMPS 5.8 compresses no front of a smaller cube.
    (mesh, a), before = cube((20, 22, 24)), clock.counts["low_rank_retries"]
    solver = Mumps(Comm(), {}, compressed=True)
    solver.factor(a)
    x = np.random.default_rng(0).random((mesh.size, 1)) + 0j
    assert clock.counts["low_rank_retries"] > before
    assert 1e-10 < relative(solver.solve(a.times(x)), x) < 3e-3
    solver.close()


@pytest.mark.parametrize(
    ("shape", "stated", "single"),
    [
        ((30, 30, 30), "auto", True),
        ((30, 30, 30), "double", False),
        ((8, 8, 8), "auto", False),
        ((900, 900), "auto", False),
        ((8, 8), "single", True),
    ],
)
def test_large_3d_jobs_are_in_single_precision_unless_they_say_otherwise(shape, stated, single):
    problem = prepare(small_job() | {"solver": {"precision": stated}}, inverting=True)
    with assemble(problem, Comm()) as cluster:
        grid = Grid(shape, (1.0,) * len(shape), (0.0,) * len(shape))
        assert cluster.planner.in_single(grid) == single
