"""What a run says of its result, and of itself."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import blob, cli, land_job, salt_job, small_job, write_job

import parwri
from parwri import tuning
from parwri.earth.grid import Grid
from parwri.solvers.fronts import solver
from parwri.workflow.ending.diagnostics import speckle, turning_depth
from parwri.workflow.ending.report import Evidence
from parwri.workflow.ending.verdict import Circumstances, findings_of


def explained(result):
    """By the result and by the start."""
    words = result.verdict.split()
    return [float(word.strip("%,")) for word in words if "%" in word][:2]


def test_loud_traces_do_not_speak_for_the_rest():
    job = salt_job(method="fwi", frequencies=[7.0], iterations=1)
    job["model"]["true"] = np.roll(job["model"]["true"] == 4200, 2, axis=0) * 4200.0
    job["model"]["true"] = np.maximum(job["model"]["true"], job["model"]["start"])
    result = parwri.invert(job)
    by_energy = 100 * (1 - result.arrays["fit/start_misfit"][0] ** 2)
    assert explained(result)[1] < by_energy - 10 and result.verdict in result.warnings


@pytest.mark.parametrize("method", ["auto", "fwi", "irwri"])
def test_the_true_model_under_a_stated_noise_gets_no_warning(method):
    job = small_job(method=method, iterations=2) | {"synthetic": {"snr": 6.0}}
    job["model"]["start"] = blob()
    result = parwri.invert(job | {"data": {"noise": 0.45}})
    assert not result.warnings and "is noise" in result.verdict


def test_each_level_opens_the_verdict_and_is_kept_in_the_result(tmp_path):
    skipped = small_job(frequencies=[8.0], iterations=1)  # half a period early
    skipped["model"] |= {"start": 2600.0, "bounds": [2590.0, 2700.0]}
    narrow = small_job(iterations=6)
    narrow["model"]["bounds"] = [1800.0, 2100.0]
    for level, job in {"supported": small_job(), "doubtful": narrow, "failed": skipped}.items():
        parwri.invert(job, output=tmp_path / level)
        result, good = parwri.load_result(tmp_path / level), level == "supported"
        assert result.verdict_level == level and result.verdict.lower().startswith(level)
        assert (result.verdict in result.warnings) != good
        assert ('class="verdict sound"' in (tmp_path / level / "report.html").read_text()) == good


@pytest.mark.parametrize(
    ("peak", "bounds", "name"), [(300, [1500, 2100], "upper"), (-300, [1900, 2500], "lower")]
)
@pytest.mark.parametrize("method", ["auto", "fwi", "irwri"])
def test_either_bound_casts_doubt_on_any_method(peak, bounds, name, method):
    job = small_job(method=method, iterations=8)
    job["model"] |= {"true": blob(peak=peak), "bounds": bounds}
    result = parwri.invert(job)
    assert f"has reached its {name} bound" in result.verdict
    assert result.verdict_level != "supported"


def test_bounds_that_cut_the_start_keep_the_verdict_from_supporting_it():
    job = small_job(iterations=2)
    job["model"] |= {"start": blob(), "bounds": [1800.0, 2020.0]}
    result = parwri.invert(job)
    assert (
        "An earlier warning is not settled: the start is moved inside the bounds" in result.verdict
    )
    assert result.verdict_level != "supported"


def test_echoes_alone_do_not_give_velocities():
    job = small_job(iterations=3)
    job["model"]["true"] = blob((61, 31))
    job["survey"]["sources"] = {"x": {"first": 50.0, "step": 130.0, "count": 6}, "z": 25.0}
    job["survey"]["receivers"] = {"x": {"first": 25.0, "step": 25.0, "count": 29}, "z": 25.0}
    result = parwri.invert(job)
    assert result.verdict_level == "doubtful" and "Transmitted waves" in result.verdict


def test_diving_rays_turn_where_they_do_in_a_linear_gradient():
    speed, gradient, offset = 1500.0, 1.0, 4000.0
    exact = np.hypot(speed / gradient, offset / 2) - speed / gradient
    profile = speed + gradient * np.arange(3000)
    assert turning_depth(profile, 1.0, offset) == pytest.approx(exact, rel=0.06)


@pytest.mark.parametrize("epsilon", [0.0, 0.1])
def test_anisotropy_that_the_job_leaves_out_is_named(epsilon):
    job = small_job(iterations=3)
    job["model"]["true"] = blob(peak=-50.0)
    data = parwri.simulate(job | {"model": job["model"] | {"epsilon": epsilon, "delta": epsilon}})
    result = parwri.invert(job, data)
    named = "a constant ε = δ = 0.1 lowers" in result.verdict and "A well" in result.verdict
    assert named == bool(epsilon) == (result.verdict_level != "supported")


def test_waves_that_no_model_makes_leave_the_start_but_too_few_iterations_do_not():
    job = small_job(iterations=40) | {"data": {"condition": False, "measure": False}}
    data = parwri.simulate(job)
    slow = np.linalg.norm(data.sources[:, None] - data.receivers, axis=-1) / 500  # shear waves
    shear = 2 * np.abs(data.values) * np.exp(2j * np.pi * data.frequency[:, None, None] * slow)
    data = replace(data, values=data.values + shear)
    result = parwri.invert(job, data)
    assert result.verdict_level == "failed" and result.velocity == pytest.approx(2000)
    assert np.ptp(result.arrays["snapshots/velocity"]) > 100
    short = parwri.invert(job | {"stage": [job["stage"][0] | {"iterations": 1}]}, data)
    assert short.verdict_level == "failed" and np.ptp(short.velocity) > 10


def test_steps_that_never_help_the_left_out_shots_cast_doubt():
    found = Evidence(0.2, 0.05, 0.0, True, 0.0, 0.1)
    assert not findings_of(found, Circumstances(left_out=0.3))
    assert [each.level for each in findings_of(found, Circumstances(left_out=0.0))] == ["doubtful"]


def test_without_a_report_the_start_is_measured_where_the_result_is():
    job = small_job(method="fwi", frequencies=[3.0, 6.0, 12.0], batch=1, iterations=3)
    result = parwri.invert(job | {"synthetic": {"snr": 12.0}, "run": {"report": False}})
    after, before = explained(result)
    assert after > before and "did not improve" not in result.verdict


@pytest.mark.parametrize(
    "job",
    [small_job(iterations=2), land_job(iterations=1, reuse=6), small_job(method="fwi")],
    ids=["default", "a stated default", "fwi"],
)
def test_the_stored_job_runs_again_with_the_same_result(job, tmp_path):
    first = parwri.invert(write_job(tmp_path, job), output=tmp_path / "first")
    with h5py.File(tmp_path / "first/result.h5") as file:
        again = parwri.invert(json.loads(file.attrs["job"]))
    assert np.array_equal(again.velocity, first.velocity) and again.warnings == first.warnings
    assert cli("run", tmp_path / "first/result.h5", "--output", tmp_path / "second") == 0
    assert np.array_equal(parwri.load_result(tmp_path / "second").velocity, first.velocity)


def test_the_stored_job_leaves_unsaid_what_the_data_decide(tmp_path):
    job = small_job(iterations=1) | {"data": {"path": tmp_path / "data.h5"}}
    assert cli("model", write_job(tmp_path, small_job()), "--output", tmp_path / "data.h5") == 0
    parwri.invert(job, output=tmp_path / "out")
    with h5py.File(tmp_path / "out/result.h5") as file:
        stored = json.loads(file.attrs["job"])
    assert "free_surface" not in stored["grid"] and "taper" not in stored["data"]
    assert stored["stage"][0]["balance"] and stored["solver"]["name"] == "auto"


def test_the_log_says_what_selected_the_method(capsys):
    parwri.invert(small_job(iterations=1, damping=0.0), verbose=True)
    assert "irwri alone, because the stage states `damping`" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("precision", "accuracy", "words"),
    [("double", (1e-30, 1e-4), "SuperLU"), ("single", (1e-6, 1e-4), "double precision")],
)
def test_a_solver_that_takes_over_is_named_once(precision, accuracy, words, monkeypatch):
    monkeypatch.setattr(solver, "_ACCURACY", accuracy)
    monkeypatch.setattr(solver, "_REFINABLE", 1e-30)
    monkeypatch.setattr(solver, "_HARMLESS", 0)
    job = small_job(method="fwi", iterations=2) | {"solver": {"precision": precision}}
    assert sum(words in text for text in parwri.invert(job).warnings) == 1


def test_the_mesh_follows_a_model_that_slows_and_a_coarse_result_is_warned_of(capsys):
    job = small_job(frequencies=[3.0, 5.0, 8.0, 12.0, 20.0], batch=1, iterations=6, method="fwi")
    slow = 3000 - 1600 * (blob() - 2000) / np.ptp(blob())
    job["model"] = {"start": 3000.0, "true": slow, "bounds": [1200.0, 3200.0]}
    data = parwri.simulate(job | {"synthetic": {"refine": 2}})
    result = parwri.invert(job | {"data": {"measure": False}}, data, verbose=True)
    mesh = capsys.readouterr().out.partition("fwi, 12 Hz; mesh ")[2].partition(";")[0]
    columns = int(mesh.split(" × ")[1]) - 2 * 5
    assert result.arrays["snapshots/velocity"][2].min() / 12 / (750 / columns) > 4.5
    assert any("points per wavelength" in text for text in result.warnings)


@pytest.mark.parametrize("shape", [(40, 120), (20, 8, 60)])
def test_blobs_are_speckle_and_layers_and_bodies_are_not(shape):
    grid = Grid(shape, (20.0,) * len(shape), (0.0,) * len(shape))
    start, free = np.full(shape, 2000.0), np.ones(shape, bool)
    z, *_, x = np.indices(shape)
    layers = start * (1 + 0.3 * np.sin(z + x / 30))
    body = np.where((abs(x - 30) < 20) & (abs(z - 10) < 5), 4500.0, start)
    blobs = start * (1 + 0.3 * np.sin(z) * np.sin(x * 2 * np.pi / 10))
    found = [speckle(grid, start, model, free, 10.0) for model in (layers, body, blobs)]
    assert max(found[:2]) < tuning.SPECKLE / 5 and found[2] > 2 * tuning.SPECKLE


def test_fwi_that_fits_noise_with_blobs_is_not_supported():
    job = small_job(method="fwi", frequencies=[9.0, 12.0], iterations=40)
    job["model"]["bounds"] = [1500.0, 3000.0]
    result = parwri.invert(job | {"synthetic": {"snr": 6.0}})
    assert result.verdict_level != "supported" and "speckled" in result.verdict
