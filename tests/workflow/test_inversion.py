"""Whole inversions of a small model, through the Python API."""

import mmap
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import blob, on_petsc, relative, small_job, small_job_3d

import parwri
from parwri.methods.irwri.method import IRWRI
from parwri.timing import clock

START_ERROR = relative(np.full((21, 31), 2000.0), blob())


def without_truth(job):
    return job | {
        "model": {k: v for k, v in job["model"].items() if k != "true"}
        | {"start": 2000 + 0 * blob()},
        "survey": {},
    }


@pytest.fixture(scope="module")
def plain():
    return parwri.invert(small_job())


@pytest.mark.parametrize(
    "stage",
    [
        {},
        {"method": "irwri"},
        {"method": "wri"},
        {"prior": "none", "dual_step": "peaceman-rachford"},
        {"prior": "bounds", "bounds_from": 2, "damping": 0.01},
        {"time_damping": [3.0, 0.0], "iterations": 4},
        {"sketch": 3, "passes": 2, "iterations": 4},
        {"reuse": 1},
        {"method": "fwi"},
        {"method": "fwi", "prior": "tv"},
        {"method": "fwi", "optimizer": "cg"},
        {"method": "fwi", "optimizer": "spg"},
        {"method": "fwi", "bregman": {"inner": 4}},
    ],
    ids=str,
)
def test_every_method_lowers_the_error(stage):
    result = parwri.invert(small_job(**{"iterations": 8, **stage}))
    assert result.error < 0.75 * START_ERROR
    assert (result.arrays["fit/result_misfit"] < 0.3 * result.arrays["fit/start_misfit"]).all()


@pytest.mark.parametrize(
    "solver",
    [
        {"name": "superlu"},
        on_petsc({"name": "mumps"}),
        on_petsc({"name": "cholmod"}),
        {"form": "normal"},
        on_petsc({"name": "mumps", "form": "data-space", "sparse_rhs": False}),
    ],
    ids=str,
)
@pytest.mark.parametrize("method", ["auto", "irwri"])
def test_solvers_and_forms_agree(method, solver):
    job = small_job(method=method)
    first, second = (parwri.invert(job | {"solver": s}).velocity for s in ({}, solver))
    assert relative(second, first) < 1e-8


@pytest.mark.petsc
def test_out_of_core_and_low_rank_factors(plain, tmp_path):
    solver = {"out_of_core": str(tmp_path), "low_rank": 1e-9}
    assert relative(parwri.invert(small_job() | {"solver": solver}).velocity, plain.velocity) < 1e-5


def test_the_true_model_does_not_steer(plain):
    job = without_truth(small_job()) | {"survey": {"wavelet": {"ricker": 10.0}}}
    result = parwri.invert(job, parwri.simulate(small_job()))
    assert result.error is None
    assert relative(result.velocity, plain.velocity) < 1e-12


@pytest.mark.parametrize("method", ["auto", "irwri", "fwi"])
def test_amplitude_and_polarity_do_not_matter(method):
    data, job = parwri.simulate(small_job()), without_truth(small_job(method=method))
    first, second = (
        parwri.invert(job, replace(data, values=data.values * scale)) for scale in (1, -3e12)
    )
    assert relative(second.velocity, first.velocity) < 1e-8
    assert second.arrays["wavelet/values"] == pytest.approx(
        -3e12 * first.arrays["wavelet/values"], rel=1e-6
    )


def test_each_shots_wavelet_is_found():
    job = small_job()
    job["survey"]["wavelet"] = "impulse"
    data, factors = parwri.simulate(job), np.array([1, -2, 3j, 0.5, 1 + 1j])
    job = without_truth(job) | {"survey": {"wavelet": {"estimate": "each"}}}
    job["model"]["start"] = blob()
    result = parwri.invert(job, replace(data, values=data.values * factors[:, None]))
    assert result.arrays["wavelet/values"] == pytest.approx(np.tile(factors, (2, 1)), rel=0.01)


def test_dead_traces_are_masked():
    data, job = parwri.simulate(small_job()), without_truth(small_job())
    mask, broken = np.ones((5, 12), bool), data.values.copy()
    mask[1, 3] = mask[2, 4] = mask[4] = False
    broken[:, 1, 3], broken[0, 2, 4], broken[:, 4] = 0, np.nan, 0
    masked, found = (
        parwri.invert(job, d) for d in (replace(data, mask=mask), replace(data, values=broken))
    )
    assert np.array_equal(found.velocity, masked.velocity)


def test_reciprocity_swaps_a_survey_with_fewer_receivers(plain):
    job = small_job()
    job["survey"] |= {"sources": job["survey"]["receivers"], "receivers": job["survey"]["sources"]}
    result = parwri.invert(job)
    assert relative(result.velocity, plain.velocity) < 1e-8
    assert result.arrays["fit/result_phase"].shape == (2, 12, 5)


@pytest.mark.parametrize(
    "stage",
    [{}, {"prior": "tv"}, {"prior": "none"}, {"method": "fwi"}, {"invert": ["complex"]}],
    ids=str,
)
def test_spatial_bounds_and_the_fixed_region_hold(stage):
    job, upper = small_job(**stage), np.tile(np.linspace(2001, 2100, 31), (21, 1))
    job["model"] |= {"bounds": [1995.0, upper], "fixed_above": 110.0}
    v = parwri.invert(job).velocity
    assert (
        (v >= 1995).all()
        and (v <= upper).all()
        and (v == upper).sum() + np.isclose(v, upper).sum() > 5
    )
    assert v[:5] == pytest.approx(2000, rel=1e-14) and np.ptp(v[5]) > 1


def test_relative_bounds():
    v = parwri.invert(small_job(relative_bounds=[0.999, 1.01])).velocity
    assert v.min() >= 1998 - 1e-9 and v.max() == pytest.approx(2020)


@pytest.mark.parametrize("method", ["irwri", "fwi"])
def test_constraints_hold_in_the_result(method):
    slopes = [
        {"kind": "slope", "axis": "z", "min": 0.0},
        {"kind": "slope", "axis": "x", "min": -0.2, "max": 0.2},
    ]
    v = parwri.invert(small_job(method=method, constraints=slopes)).velocity
    assert (
        np.diff(v, axis=0).min() > -1e-8
        and np.abs(np.diff(v, axis=1)).max() < 5 + 1e-8
        and np.ptp(v) > 20
    )


def test_a_coarse_mesh_gives_nearly_the_fine_grids_model():
    job = small_job(frequencies=[4.0, 6.0], iterations=6)
    job["stage"].append({"frequencies": [6.0], "iterations": 1})
    coarse, fine = (
        parwri.invert(job | {"solver": {"coarsen": flag}}).velocity - 2000 for flag in (True, False)
    )
    assert 1e-4 < relative(coarse, fine) < 0.15


def test_batches_overlap_and_stop_for_a_named_reason():
    job = small_job(frequencies=[4.0, 5.0, 6.0, 7.0], batch=3, overlap=1, iterations=1, passes=2)
    job["stage"].append(
        {"frequencies": [7.0], "iterations": 50, "tolerance": {"wave": 0.02, "data": 0.02}}
    )
    batches = parwri.invert(job).batches
    assert [b["frequencies"] for b in batches] == ["4, 5, 6 Hz", "6, 7 Hz"] * 2 + ["7 Hz"]
    assert [b["stop"] for b in batches] == ["iteration limit"] * 4 + ["tolerance"]
    assert batches[-1]["iterations"] < 50


@pytest.mark.parametrize(
    "stage",
    [
        {"invert": ["velocity", "attenuation"]},
        {"invert": ["velocity", "attenuation"], "method": "irwri"},
        {"invert": ["velocity", "attenuation"], "method": "fwi"},
        *(
            {"invert": ["complex"], "prior": p}
            for p in ("tv", "tv-real-imaginary", "tv-magnitude-phase", "tv-magnitude-smooth-phase")
        ),
    ],
    ids=str,
)
def test_attenuation_is_recovered(stage):
    job = small_job(frequencies=[9.0, 10.0], iterations=12, **stage)
    job["model"] |= {"true_alpha": blob(background=0.02, peak=0.06), "alpha_bounds": [0.0, 0.1]}
    result = parwri.invert(job)
    assert result.batches[-1]["alpha_error"] < 0.55 and result.error < 0.75 * START_ERROR
    assert result.alpha.min() >= 0 and result.alpha.max() <= 0.1
    if stage["invert"] == ["complex"]:
        assert result.arrays["complex/kolsky-futterman/alpha"] == pytest.approx(
            result.alpha, abs=1e-12
        )
        assert relative(result.arrays["complex/sls/alpha"], result.alpha) < 0.01


def test_a_known_q_is_held_fixed():
    job = small_job(iterations=8)
    job["model"] |= {"true_alpha": 0.08, "start_alpha": 0.08}
    result = parwri.invert(job)
    assert (result.alpha == 0.08).all() and result.error < 0.75 * START_ERROR


def test_a_streamer_and_growing_offsets():
    job = small_job(offset_start=250.0, offset_growth=60.0, iterations=6)
    job["survey"] |= {
        "sources": {"x": [100.0, 200.0, 300.0, 400.0], "z": 250.0},
        "receivers": {"x": {"first": 100.0, "step": 50.0, "count": 8}, "z": 225.0},
        "streamer": True,
    }
    assert parwri.simulate(job).mask.sum(axis=1).tolist() == [8, 8, 8, 6]
    arrays = parwri.invert(job).arrays
    assert (arrays["fit/result_misfit"] < 0.4 * arrays["fit/start_misfit"]).all()


def test_traces_next_to_a_source_do_little_harm(monkeypatch):
    job = small_job(method="irwri", iterations=8)
    job["survey"]["receivers"] = {
        "x": [30.0, 720.0],
        "z": {"first": 5.0, "step": 35.0, "count": 14},
        "carpet": True,
    }
    same, finer = (parwri.invert(job | {"synthetic": {"refine": r}}).error for r in (1, 3))
    monkeypatch.setattr("parwri.methods.irwri.data.repair_near_traces", lambda *_: 0)
    unrepaired = parwri.invert(job | {"synthetic": {"refine": 3}}).error
    assert finer - same < (unrepaired - same) / 2


def test_three_dimensions():
    job = small_job_3d(iterations=4)
    assert parwri.invert(job).error < 0.9 * relative(
        np.full((6, 6, 8), 2000.0), job["model"]["true"]
    )


def test_the_guard_goes_back_and_tries_again():
    result = parwri.invert(small_job(relaxation=60.0, tv={"weight": 1e-4}, iterations=8))
    assert result.batches[0]["retried"] and result.status == "finished"
    assert result.error < START_ERROR


def test_a_finite_model_that_fits_worse_is_not_kept(monkeypatch):
    result = IRWRI.result
    monkeypatch.setattr(
        IRWRI, "result", lambda self, exact: result(self, exact).having(m=blob() ** -2 / 1.3)
    )
    found = parwri.invert(small_job(method="irwri", iterations=1))
    assert found.status == "diverged" and "misfit rose" in found.batches[0]["stop"]


def test_a_run_that_diverges_twice_keeps_its_start(monkeypatch):
    step = IRWRI.step

    def poisoned(self, iteration):
        self._fields[0].b[:] = np.nan
        return step(self, iteration)

    monkeypatch.setattr(IRWRI, "step", poisoned)
    result = parwri.invert(small_job(method="irwri"))
    assert result.status == "diverged" and "finite" in result.batches[0]["stop"]
    assert result.velocity == pytest.approx(2000)


@pytest.mark.parametrize("method", ["irwri", "wri"])
def test_reused_factors_give_nearly_the_same_model(method):
    def run(reuse):
        before = clock.counts["factorizations"]
        result = parwri.invert(small_job(method=method, iterations=12, reuse=reuse))
        return result.velocity - 2000, clock.counts["factorizations"] - before

    (fresh, many), (reused, few) = run(1), run(6)
    assert relative(reused, fresh) < 0.1 and few < 0.6 * many


@pytest.mark.petsc
@pytest.mark.parametrize("solver", ["mumps", "cholmod"])
def test_memory_stays_flat(monkeypatch, solver):
    step, pages = IRWRI.step, []

    def watched(self, iteration):
        pages.append(int(Path("/proc/self/statm").read_text().split()[1]))
        return step(self, iteration)

    monkeypatch.setattr(IRWRI, "step", watched)
    job = small_job(frequencies=[8.0], iterations=200, reuse=1, tolerance={"data": 0.0})
    parwri.invert(job | {"solver": {"name": solver, "form": "normal"}})
    # One set of factors is about 2 MB.
    assert len(pages) == 200 and (pages[-1] - pages[20]) * mmap.PAGESIZE < 4e6


def test_offsets_grow_where_the_start_is_cycle_skipped(capsys):
    job = small_job(method="irwri", frequencies=[9.0], iterations=1)
    job["survey"]["receivers"] = {"x": {"first": 100.0, "step": 50.0, "count": 13}, "z": 250.0}
    for start, snr, skipped in ((2050.0, 99.0, False), (2050.0, -3.0, False), (2600.0, 99.0, True)):
        job["model"]["start"], job["synthetic"] = start, {"snr": snr}
        parwri.invert(job, verbose=True)
        assert ("first offset limit" in capsys.readouterr().out) == skipped
