"""What a run says of its result, and of itself."""

import json

import h5py
import numpy as np
import pytest
from helpers import blob, cli, land_job, salt_job, small_job, write_job

import parwri
from parwri.solvers.fronts import solver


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


def test_without_a_report_the_start_is_measured_where_the_result_is():
    job = small_job(method="fwi", frequencies=[3.0, 6.0, 12.0], batch=1, iterations=3)
    result = parwri.invert(job | {"synthetic": {"snr": 12.0}, "run": {"report": False}})
    after, before = explained(result)
    assert after > before and "The fit improved" in result.verdict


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
