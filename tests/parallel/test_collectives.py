"""pytest-mpi tests. test_launched.py runs them under mpirun."""

import os
import time
from pathlib import Path

import numpy as np
import pytest
import records
import scipy.sparse as sp
from helpers import (
    as_if_huge,
    blob,
    carpet_job,
    elastic_job,
    faulty_carpet,
    land_job,
    lapse_jobs,
    long_job,
    on_petsc,
    relative,
    salt_job,
    small_job,
    small_job_3d,
    stencil,
    towed_job,
)
from taylor import CASES, born_orders, orders

import parwri
from parwri import tuning
from parwri.optimizers.lbfgs import LBFGS
from parwri.parallel import comm, sharing, slabs
from parwri.parallel.comm import Comm
from parwri.parallel.cores import Cores
from parwri.planning import planner
from parwri.priors.domain import DecomposedDomain, Domain
from parwri.priors.tv import LaggedTV
from parwri.solvers import mumps
from parwri.solvers.fronts import solver as fronts
from parwri.solvers.fronts.solver import Fronts
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.mumps import Mumps
from parwri.solvers.protocol import Loads, dense
from parwri.timing import clock
from parwri.workflow import side_by_side

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def mpi():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def assert_same_as_alone(mpi, job, **solver):
    world = Comm(mpi)
    alone = world.on_root(lambda: parwri.invert(job))
    together = parwri.invert(job | {"solver": job.get("solver", {}) | solver}, comm=mpi)
    assert relative(alone.velocity, alone.arrays["start/velocity"]) > 1e-3
    assert relative(together.velocity, alone.velocity) < 1e-8
    if "start/density" in alone.arrays:
        found, start = alone.arrays["density"], alone.arrays["start/density"]
        assert relative(together.arrays["density"] - start, found - start) < 1e-5
    if alone.vs is not None:
        assert relative(together.vs, alone.vs) < 1e-8
    if alone.alpha is not None:
        assert relative(together.alpha, alone.alpha) < 1e-6


@pytest.mark.parametrize(
    "solver",
    [
        {"teams": 2, "group": 1},
        {"teams": 1, "group": 1, "form": "data-space"},
        on_petsc({"teams": 1, "group": 3, "form": "normal"}),
        on_petsc({"teams": 1, "group": 2, "form": "data-space"}),
        {"teams": 1, "group": 3, "name": "fronts"},
        on_petsc({"teams": 1, "group": 3, "sparse_rhs": False}),
        on_petsc({"model_step": "decomposed"}),
    ],
    ids=str,
)
def test_layouts_give_the_one_rank_model(mpi, solver):
    job = small_job(iterations=3, tv={"smoothing": 100.0})
    job["survey"]["wavelet"] = "estimate"
    job["model"] |= {"sea_floor": 60.0, "density": "gardner"}
    assert_same_as_alone(mpi, job, **solver)


@pytest.mark.parametrize(
    "stage",
    [
        {"invert": ["velocity", "attenuation"], "method": "irwri"},
        {"invert": ["complex"], "prior": "tv-magnitude-phase"},
        {"invert": ["complex"], "prior": "tv-real-imaginary"},
        {"constraints": [{"kind": "slope", "axis": "x", "min": -0.3, "max": 0.3}]},
        {"sketch": 2, "reuse": 2},
    ],
    ids=str,
)
@pytest.mark.petsc
def test_model_steps_on_a_decomposed_grid(mpi, stage):
    job = small_job(iterations=3, **stage)
    job["model"]["true_alpha"] = blob(background=0.01, peak=0.05)
    assert_same_as_alone(mpi, job, model_step="decomposed")


@pytest.mark.parametrize("solver", [{}, {"teams": 1, "group": 3, "name": "fronts"}], ids=str)
def test_the_default_with_held_out_shots_and_both_methods(mpi, solver, monkeypatch):
    monkeypatch.setattr(slabs, "_LEAST", 300 if solver else 1)  # on two of the ranks, and on all
    job = small_job(frequencies=[5.0, 6.0, 9.0], batch=2, iterations=6) | {
        "synthetic": {"snr": 15.0}
    }
    job["survey"]["sources"]["z"] = {"first": 20.0, "step": 20.0, "count": 24}
    job["survey"]["receivers"]["z"] = {"first": 10.0, "step": 8.0, "count": 60}
    job["survey"]["wavelet"] = "estimate"
    assert_same_as_alone(mpi, job, **solver)


def denoising(shape, world):
    """An L-BFGS, and a step of it with TV that is stiff enough to use up the halos."""
    random, cut = np.random.default_rng(0), slabs.Slabs.of_grid(shape, world)
    data, light = (cut.part(random.random((2, *shape)) + shift) for shift in (0, 0.01))

    def misfit(x):
        return cut.dot(light, (x - data) ** 2), 2 * light * (x - data)

    def step():
        optimizer.prior = LaggedTV(optimizer.x, cut, Domain([1] * len(shape)), 0.1, 0.0, 0.01)
        assert optimizer.step() is None

    optimizer = LBFGS(misfit, 0.5 * data, 0.1, 0.45, cut)
    return optimizer, step


@pytest.mark.parametrize("shape", [(90, 170), (9, 11, 43), (5, 7)], ids=str)  # 7, 2 and 1 blocks
def test_lbfgs_takes_the_same_steps_to_the_bit_with_few_reductions(mpi, shape, monkeypatch):
    (alone, step_alone), (together, step) = (denoising(shape, w) for w in (None, Comm(mpi)))
    for _ in range(8):
        step_alone(), step()
    for name, expected in alone.state().items():
        assert np.array_equal(together.state()[name], expected)
    joins, join = [], Comm.join
    monkeypatch.setattr(Comm, "join", lambda *given: joins.append(1) or join(*given))
    together._direction(together.gradient)
    assert len(together._pairs) == 8 and len(joins) == 2


@pytest.mark.parametrize(
    "stage",
    [
        {"optimizer": "cg"},
        {"constraints": [{"kind": "slope", "axis": "x", "min": -0.3, "max": 0.3}]},
        {"bregman": {"weight": 0.3, "inner": 2}},
        {"method": "auto", "invert": ["velocity", "attenuation"]},
    ],
    ids=str,
)
def test_every_optimizer_works_on_slabs(mpi, stage, monkeypatch):
    monkeypatch.setattr(slabs, "_LEAST", 1)
    job = small_job(**{"method": "fwi", "iterations": 5} | stage)
    job["model"]["true_alpha"] = blob(background=0.01, peak=0.05)
    assert_same_as_alone(mpi, job)


def test_rounds_of_flooding_and_irwri(mpi, monkeypatch):
    monkeypatch.setattr(tuning, "FAST_BODY", 1.1)  # so that a few iterations find the salt
    assert_same_as_alone(mpi, salt_job(frequencies=[5.0, 6.0, 7.0], batch=2, iterations=6))


def test_strategies_side_by_side_give_the_model_and_the_history_of_one_rank(
    mpi, monkeypatch, tmp_path
):
    monkeypatch.setattr(tuning, "FAST_BODY", 1.1)
    monkeypatch.setattr(side_by_side, "_WORTHWHILE", 100.0)
    job, world = salt_job(frequencies=[5.0, 6.0, 7.0], batch=2, iterations=6), Comm(mpi)
    folder = world.broadcast(tmp_path)
    alone = world.on_root(lambda: parwri.invert(job))
    together = parwri.invert(job, output=folder, comm=mpi)
    assert world.on_root(lambda: "side by side" in (folder / "run.log").read_text())
    assert relative(together.velocity, alone.velocity) < 1e-8
    assert [row["path"] for row in together.batches] == [row["path"] for row in alone.batches]
    residuals = ([row["data_residual"] for row in each.history] for each in (together, alone))
    assert next(residuals) == pytest.approx(next(residuals), rel=1e-5)
    assert np.all(np.diff([row["solves"] for row in together.history]) >= 0)


@pytest.mark.parametrize(
    ("method", "solver"),
    [
        ("auto", {}),
        ("auto", {"teams": 1, "group": 2, "name": "fronts"}),
        ("irwri", {"teams": 1, "group": 3, "name": "fronts"}),
        on_petsc("fwi", {"teams": 1, "group": 2, "name": "mumps"}),
    ],
    ids=str,
)
def test_windows_give_the_one_rank_model(mpi, method, solver):
    job = long_job(method=method, iterations=2) | {"solver": {"precision": "double"}}
    assert_same_as_alone(mpi, job, **solver)


@pytest.mark.parametrize(
    ("method", "solver"),
    [
        ("auto", {"teams": 1, "group": 3, "name": "fronts"}),
        ("irwri", {"teams": 2, "group": 1}),
        on_petsc("fwi", {"teams": 1, "group": 2, "name": "mumps"}),
    ],
    ids=str,
)
def test_shear_waves_give_the_one_rank_model(mpi, method, solver):
    assert_same_as_alone(mpi, elastic_job(True, method=method, iterations=2), **solver)


def test_wavefields_in_windows_resume_on_another_count_of_ranks(mpi, tmp_path):
    job, world = long_job(method="irwri", iterations=3, reuse=2), Comm(mpi)
    job["solver"], folder = {"precision": "double"}, world.broadcast(tmp_path)
    with pytest.raises(parwri.Stopped):
        parwri.invert(job | {"run": {"wall_time": 1e-3, "figures": False}}, output=folder, comm=mpi)
    resumed = world.on_root(lambda: parwri.invert(job, output=folder, resume=True))
    assert relative(resumed.velocity, parwri.invert(job, comm=mpi).velocity) < 1e-8


def test_screening_and_robust_weights(mpi):
    job = small_job(iterations=2)
    job["survey"]["receivers"]["z"] = {"first": 10.0, "step": 16.0, "count": 31}
    data = parwri.simulate(job)
    data.values[:, :, 7] *= -1
    data.values[:, 2, 20] *= -2
    alone, together = (parwri.invert(job, data, comm=ranks) for ranks in (None, mpi))
    assert len(alone.warnings) == 2 and together.warnings == alone.warnings
    assert relative(together.velocity, alone.velocity) < 1e-8


def test_uneven_receivers_get_the_same_factors(mpi):
    job = small_job(iterations=2) | {"solver": {"reciprocity": False}}
    job["survey"]["sources"]["z"] = {"first": 20.0, "step": 50.0, "count": 10}
    job["survey"]["receivers"]["z"] = {"first": 10.0, "step": 16.0, "count": 31}
    data = parwri.simulate(job)
    data.values[:] *= np.random.default_rng(0).lognormal(0, 0.2, 31)
    alone, together = (parwri.invert(job, data, comm=ranks) for ranks in (None, mpi))
    factors = alone.arrays["survey/receiver_factors"]
    assert np.ptp(factors) > 0.3 and (together.arrays["survey/receiver_factors"] == factors).all()
    assert relative(together.velocity, alone.velocity) < 1e-8


@pytest.mark.parametrize(
    "solver", [{"teams": 2, "group": 1}, {"teams": 1, "group": 3, "name": "fronts"}], ids=str
)
def test_a_moving_spread_from_a_list_of_traces(mpi, solver, monkeypatch):
    job = towed_job(iterations=2) | {"synthetic": {"listed": True, "snr": 20.0}}
    data = parwri.simulate(job, comm=mpi)
    assert relative(data.values, parwri.simulate(job).values) < 1e-10
    alone = parwri.invert(job, data)
    together = parwri.invert(job | {"solver": solver}, data, comm=mpi)
    assert relative(together.velocity, alone.velocity) < 1e-8
    assert relative(*(r.arrays["traces/start_phase"] for r in (together, alone))) < 1e-6


@pytest.mark.parametrize("solver", [{}, {"teams": 1, "group": 3, "name": "fronts"}], ids=str)
def test_point_sources_and_a_measured_setting(mpi, solver, monkeypatch):
    monkeypatch.setattr(tuning, "STALE", 0.0)
    job = towed_job(20, iterations=5, batch=1)
    job["model"] |= {"start": job["model"]["true"] * 0.995}
    true = {"true_alpha": 0.05}
    made = job | {"model": job["model"] | true, "survey": job["survey"] | {"point_sources": True}}
    data = parwri.simulate(made, comm=mpi)
    assert relative(data.values, parwri.simulate(made).values) < 1e-10
    alone, together = (
        parwri.invert(job, data),
        parwri.invert(job | {"solver": solver}, data, comm=mpi),
    )
    assert together.arrays["setting/point_sources"] and together.arrays["setting/alpha"] > 0.03
    assert relative(together.alpha, alone.alpha) < 1e-8
    assert relative(together.velocity, alone.velocity) < 1e-8


def test_a_carpet_with_its_filter_and_iterations(mpi):
    assert_same_as_alone(mpi, carpet_job(method="irwri"), group=2, name="fronts")


@pytest.mark.parametrize("solver", [{}, {"teams": 1, "group": 3, "name": "fronts"}], ids=str)
def test_anisotropy_topography_and_geophones(mpi, solver):
    assert_same_as_alone(mpi, land_job(iterations=2), **solver)


@pytest.mark.petsc
def test_fwi(mpi):
    assert_same_as_alone(mpi, small_job(method="fwi", iterations=3), teams=1, group=2)


@pytest.mark.parametrize(
    "solver",
    [on_petsc({"group": 3, "model_step": "decomposed"}), {"group": 2, "name": "fronts"}],
    ids=str,
)
def test_three_dimensions(mpi, solver):
    assert_same_as_alone(mpi, small_job_3d() | {"run": {"report": False}}, **solver)


@pytest.mark.parametrize("case", CASES[-6:], ids=str)
def test_gradients(mpi, case):
    assert orders(*case, world=Comm(mpi)) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("shape", [(7, 11), (5, 9, 4)])
@pytest.mark.petsc
def test_halo_exchange(mpi, shape):
    spacing, random = (1.0, 2.0, 1.5)[: len(shape)], np.random.default_rng(0)
    x, p = random.random(shape), random.random((len(shape), *shape))
    whole, split = Domain(spacing), DecomposedDomain(spacing, shape, Comm(mpi))
    assert split.whole(split.gradient(split.part(x))) == pytest.approx(whole.gradient(x))
    assert split.whole(split.adjoint(split.part(p))) == pytest.approx(whole.adjoint(p))
    split.close()


def test_a_broadcasts_arrays_travel_in_pieces(mpi, monkeypatch):
    monkeypatch.setattr(comm, "_PIECE", 7)
    array, world = np.arange(24.0).reshape(4, 6), Comm(mpi)
    sent = [array, array.T, array[:, ::2], np.broadcast_to(array, (2, 4, 6)), array[:0]]
    received = world.broadcast(sent if world.rank == 0 else None)
    assert all(map(np.array_equal, sent, received))


def test_the_ranks_share_the_reading_of_a_file_and_of_its_faults(mpi, tmp_path):
    world, traces = Comm(mpi), records.pressure()
    order = np.random.default_rng(0).permutation(len(traces))
    fields = {"sx": 10 * records.SX[order], "gx": 10 * records.GX[order]}
    path = world.on_root(lambda: records.segy(tmp_path / "a.sgy", traces[order], **fields))
    job = records.job(path) | {"model": {"start": 1950.0}}
    assert_same_as_alone(mpi, job)
    last = 3 * (np.arange(len(traces)) == len(traces) - 1)
    world.on_root(lambda: records.segy(path, traces, counit=last))
    with pytest.raises(parwri.InputError, match="degrees"):
        parwri.invert(job, comm=mpi)


@pytest.mark.parametrize("physics", ["m", "anisotropic", "density"])
def test_a_group_shares_born_data_and_their_gradient(mpi, physics):
    assert born_orders(physics, world=Comm(mpi)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_group_refines_single_precision_and_approaches_a_nearby_matrix(
    mpi, transposed, monkeypatch
):
    monkeypatch.setattr(fronts, "_ACCURACY", (1e-6, 1e-9))
    shape, world = (12, 13, 14), Comm(mpi)
    n, solver = np.prod(shape), Fronts(shape, world, single=True)
    loads = Loads(np.array([5, n // 2]), np.array([[1.0 + world.rank], [2j]]))
    for shift, tolerance in ((12.0, 3e-7), (12.2, 1e-3)):
        matrix = sp.csr_array(stencil(shape) + shift * sp.eye(n))
        before = clock.counts["factorizations"]
        solver.factor_or_refine(GridMatrix.from_sparse(shape, matrix), 1)
        x = solver.solve(loads, transposed)
        assert relative((matrix.T if transposed else matrix) @ x, dense(loads, n)) < tolerance
        assert clock.counts["factorizations"] - before == (shift == 12)


@pytest.mark.petsc
def test_a_group_of_mumps_tests_its_low_rank_factors_in_3d(mpi, monkeypatch):
    errors, measure = [], Mumps._error
    monkeypatch.setattr(Mumps, "_error", lambda self: errors.append(measure(self)) or errors[-1])
    monkeypatch.setattr(planner, "_SINGLE_ENTRIES", 0)
    job, world = small_job_3d(method="fwi"), Comm(mpi)
    alone = world.on_root(lambda: parwri.invert(job | {"solver": {"precision": "double"}}))
    together = parwri.invert(job | {"solver": {"name": "mumps", "group": 3}}, comm=mpi)
    assert errors and max(errors) < 1e-3
    assert relative(together.velocity - 2000, alone.velocity - 2000) < 0.01


def test_a_huge_survey_gives_the_one_rank_model(mpi, monkeypatch):
    job = carpet_job(method="fwi")
    data = faulty_carpet(job)
    alone = Comm(mpi).on_root(lambda: parwri.invert(job, data))
    as_if_huge(monkeypatch)
    together = parwri.invert(job, data, comm=mpi)
    assert relative(together.velocity, alone.velocity) < 1e-8
    assert np.array_equal(together.arrays["traces/used"], alone.arrays["traces/used"])


def test_the_ranks_share_the_figures(mpi, tmp_path):
    folder = Comm(mpi).broadcast(tmp_path) / "output"
    parwri.invert(small_job(iterations=2) | {"run": {"figures": True}}, output=folder, comm=mpi)
    drawn = {path.stem for path in folder.glob("*.png")}
    assert drawn == {"velocity", "convergence", "fit", "coverage", "doubt", "spectra"}
    assert (folder / "report.html").read_text().count("<img") == len(drawn)


def test_ranks_find_the_change_that_one_does(mpi, tmp_path, monkeypatch):
    monkeypatch.setattr(slabs, "_LEAST", 1)
    world = Comm(mpi)
    first, later = lapse_jobs(folder := world.broadcast(tmp_path) / "baseline")
    first["stage"][0] |= {"iterations": 2, "method": "fwi"}
    later["stage"][0]["iterations"] = 3
    parwri.invert(first, output=folder, comm=mpi)
    alone = world.on_root(lambda: parwri.invert(later)).arrays["change"]
    assert relative(parwri.invert(later, comm=mpi).arrays["change"], alone) < 1e-6


def test_ranks_give_the_jacobian_and_the_callbacks_that_one_does(mpi):
    def products(comm):
        seen, job = [], small_job(iterations=2, method="fwi")
        parwri.invert(job, comm=comm, callback=lambda row, v: seen.append(row["model_error"] * v))
        with parwri.least_squares(job, comm=comm) as problem:
            jacobian = problem.jacobian(problem.start)
            return seen[-1], jacobian.T @ (jacobian @ problem.gradient(problem.start).ravel())

    for pair in zip(products(mpi), Comm(mpi).on_root(lambda: products(None)), strict=True):
        assert relative(*pair) < 1e-8


def test_an_input_error_reaches_every_rank(mpi):
    with pytest.raises(parwri.InputError, match="iterations"):
        parwri.invert(small_job(iterations=0), comm=mpi)


@pytest.mark.petsc
def test_a_group_solves_in_pieces_where_its_right_hand_sides_are_too_many(mpi, monkeypatch):
    monkeypatch.setattr(mumps, "at_once", lambda n, block: 2)
    assert_same_as_alone(mpi, small_job(iterations=2), teams=1, group=3)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    ("shape", "power"), [((30, 41), 1), ((30, 41), 2), ((7, 8, 9), 1), ((3, 4), 1)]
)
def test_a_group_shares_the_dense_fronts(mpi, shape, power, transposed):
    world, n = Comm(mpi), np.prod(shape)
    solver, random = Fronts(shape, world), np.random.default_rng(world.rank)
    for change in (0, 1, 2, 3):  # of one corner, so that most fronts stay as they are
        matrix = stencil(shape) + sp.diags(6.0 + change * (np.arange(n) == 0))
        solver.factor(matrix := sp.csr_array(matrix if power == 1 else matrix @ matrix))
    loads, wanted = (
        Loads(np.array([n - 1, 2, n // 2]), random.random((3, world.rank)) + 0j),
        np.array([1, n - 2]),
    )
    exact = np.linalg.solve((matrix.T if transposed else matrix).toarray(), dense(loads, n))
    assert solver.solve(dense(loads, n), transposed) == pytest.approx(exact, abs=1e-10)
    assert solver.solve(loads, transposed, wanted)[wanted] == pytest.approx(
        exact[wanted], abs=1e-10
    )
    power = world.sum(solver.solve_distributed(loads, transposed).power())
    assert power == pytest.approx(world.sum(np.sum(np.abs(exact) ** 2, axis=1)))


@pytest.mark.petsc
def test_the_options_of_the_model_step_reach_petsc(mpi):
    def velocity(**options):
        solver = {"model_step": "decomposed", "options": options}
        return parwri.invert(small_job(method="irwri") | {"solver": solver}, comm=mpi).velocity

    assert relative(velocity(model_ksp_rtol=0.7) - 2000, velocity() - 2000) > 0.01


def test_density_is_found_alike_on_any_ranks(mpi):
    job = small_job(invert=["velocity", "density"], iterations=3)
    job["model"]["density"] = "gardner"
    assert_same_as_alone(mpi, job, teams=1, group=2, name="fronts")


def test_a_sum_is_scattered_by_rows_and_a_rank_may_get_none(mpi):
    world = Comm(mpi)
    counts, table = list(range(world.size)), np.arange(world.size * (world.size - 1.0))
    mine = world.sum_scattered((world.rank + 1j) * table.reshape(-1, 2), counts)
    assert mine.shape == (world.rank, 2)
    assert np.allclose(world.join(mine, counts).ravel(), (sum(counts) + 1j * world.size) * table)


def test_a_swap_involves_only_the_ranks_that_it_names(mpi, monkeypatch):
    monkeypatch.setattr(comm, "_PIECE", 4)
    world, table = Comm(mpi), np.arange(6.0).reshape(2, 3).T
    if (rank := world.rank) < 2:
        found = world.swap({0: table + rank, 1: table - rank}, {0: (3, 2), 1: (3, 2)})
        assert np.allclose(found[0], table) and np.allclose(found[1], table + 1 - 2 * rank)
    if rank == 0:
        assert world.swap({1: 1j * table}, {}) == {}
    elif rank == 1:
        assert np.allclose(world.swap({}, {0: (3, 2)}, complex)[0], 1j * table)


@pytest.mark.parametrize("piece", [7, 1000])
def test_long_messages_of_every_kind_travel_in_pieces(mpi, monkeypatch, piece):
    monkeypatch.setattr(comm, "_PIECE", piece)
    world = Comm(mpi)
    ranks, counts = range(world.size), [3 * rank for rank in range(world.size)]

    def message(origin, target):
        return origin + 1j * np.arange(origin * target**2 * 5)

    outgoing, incoming = ([message(*(world.rank, r)[::way]) for r in ranks] for way in (1, -1))
    found = world.exchange(outgoing, list(map(len, incoming)))
    assert np.array_equal(found, np.concatenate(incoming))
    assert all(map(np.array_equal, world.alltoall(outgoing), incoming))
    table = np.arange(4.0 * sum(counts)).reshape(-1, 4)
    assert np.array_equal(
        world.join(world.sum_scattered(table, counts), counts), world.size * table
    )


def test_a_nodes_ranks_share_one_copy_of_a_large_array_and_may_still_write_to_it(mpi, monkeypatch):
    monkeypatch.setattr(sharing, "LEAST_SHARED", 100)
    world, table = Comm(mpi), np.arange(6000.0).reshape(3, -1)
    common = world.broadcast({"model": table} if world.rank == 0 else None)["model"]
    maps = Path("/proc/self/maps").read_text().splitlines()
    (inode,) = (line.split()[4] for line in maps if line.startswith(f"{common.ctypes.data:x}-"))
    assert inode != "0" and set(world.gather(inode)) == {inode}
    common[world.rank] = -1
    world.gather(None)
    assert (common < 0).any(axis=1).tolist() == [row == world.rank for row in range(3)]
    assert np.array_equal(world.shared(table + world.rank), table + world.rank)


@pytest.mark.parametrize("method", ["auto", "irwri"])
def test_time_stepping_gives_the_one_rank_model_where_a_rank_has_no_source(
    mpi, method, monkeypatch
):
    """Models are shared and cut into thin slabs, as large ones are."""
    monkeypatch.setattr(sharing, "LEAST_SHARED", 1000)
    monkeypatch.setattr(slabs, "_HEAVY", 1)
    monkeypatch.setattr(slabs, "_LEAST", 1)
    job = small_job(method=method, frequencies=[7.0], iterations=2, time_damping=4.0)
    job["survey"]["sources"]["z"] = [100.0, 400.0]
    job |= {"solver": {"name": "time"}, "run": {"figures": False, "report": False}}
    alone = Comm(mpi).on_root(lambda: parwri.invert(job).velocity)
    assert relative(parwri.invert(job, comm=mpi).velocity - 2000, alone - 2000) < 0.01


def test_ranks_without_work_lend_their_cores(mpi):
    node, allowed = Comm(mpi).node(), os.sched_getaffinity(0)
    os.sched_setaffinity(0, {sorted(allowed)[node.rank % len(allowed)]})
    cores = Cores.of(node, node.rank == 0, 1, 64)
    began = time.process_time()
    with cores.working():
        assert len(os.sched_getaffinity(0)) == cores.threads == min(len(allowed), node.size)
        time.sleep(0.4 * (node.rank == 0))
    assert time.process_time() - began < 0.2 and len(os.sched_getaffinity(0)) == 1
    os.sched_setaffinity(0, allowed)
    node.free()
