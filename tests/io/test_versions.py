"""Files of every released format version still open whole. Each version has a folder here."""

import json
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import cli, relative

import parwri
from parwri.inputs.traces.spectra import read_stored
from parwri.io.native.data import open_data
from parwri.io.native.hdf5 import FORMAT_VERSION
from parwri.parallel.comm import Comm
from parwri.workflow import irwri_settings


def copied(version, tmp_path):
    return shutil.copytree(Path(__file__).with_name(str(version)), tmp_path / "old")


@pytest.fixture
def folder(tmp_path):
    """Version 1 has a file of every kind."""
    return copied(1, tmp_path)


def test_data(folder):
    data = open_data(folder / "data.h5")
    values = read_stored(data, list(zip(data.frequency, data.damping, strict=True)), Comm()).values
    assert data.survey.sources.tolist() == [[50, 25], [125, 25]]
    assert relative(values.ravel(), parwri.simulate(folder / "job.toml").values.ravel()) < 0.02


def test_result(folder):
    result = parwri.load_result(folder)
    assert result.spacing == (25, 25) and result.alpha.shape == result.velocity.shape == (8, 9)
    assert result.error == pytest.approx(result.history[-1]["model_error"])
    assert result.batches[0]["stop"] == "iteration limit"
    assert {"snapshots/velocity", "wavelet/values", "fit/result_phase"} <= set(result.arrays)
    assert cli("plot", folder) == 0


def test_model(folder):
    assert cli("convert", folder / "model.h5", folder / "model.npy") == 0
    assert np.array_equal(np.load(folder / "model.npy"), parwri.load_result(folder).velocity)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_checkpoint(version, tmp_path):
    folder = copied(version, tmp_path)
    result = parwri.invert(folder / "job.toml", output=folder / "stopped", resume=True)
    assert len(result.history) == 4
    # The run of version 6 had its new factors a step later than today's has.
    expected = parwri.invert(folder / "job.toml") if version == 6 else parwri.load_result(folder)
    assert relative(result.velocity - 2000, expected.velocity - 2000) < 0.01


@pytest.mark.parametrize("name", ["spg", "bregman", "early", "lapse"])
def test_every_descent_of_version_6_goes_on_to_the_model_that_it_would_have_reached(name, tmp_path):
    folder = copied(6, tmp_path)
    result = parwri.invert(folder / f"{name}.toml", output=folder / name, resume=True)
    start, whole = result.arrays["start/velocity"], np.load(folder / f"{name}.npy")
    assert len(result.history) == 4 and relative(result.velocity - start, whole - start) < 0.02


@pytest.mark.parametrize("method", ["auto", "irwri"])
def test_version_2_goes_on_with_its_own_order_of_stations_and_edits(method, tmp_path, monkeypatch):
    if method == "irwri":  # the weights that the stored model was made with
        today = irwri_settings.iteration_settings
        stored = {"leak": 0.95, "penalty": 1e-4}
        monkeypatch.setattr(
            irwri_settings, "iteration_settings", lambda *x: replace(today(*x), **stored)
        )
    folder = copied(2, tmp_path) / "shuffled"
    job, whole = folder / f"{method}.toml", np.load(folder / f"{method}.npy")
    result = parwri.invert(job, output=folder / method, resume=True)
    assert relative(result.velocity - 2000, whole - 2000) < 0.02
    assert np.flatnonzero(result.arrays["survey/receiver_factors"] < 0).tolist() == [5]


def test_a_list_of_traces(tmp_path):
    folder = copied(3, tmp_path)
    data = open_data(folder / "data.h5")
    values = read_stored(data, [(12.0, 0.0)], Comm()).values
    assert data.survey.shape == (2, 3)
    assert relative(values, parwri.simulate(folder / "job.toml").values.reshape(1, -1)) < 0.02


def test_a_later_version_is_refused(folder):
    with h5py.File(folder / "result.h5", "r+") as file:
        file.attrs["format_version"] = FORMAT_VERSION + 1
    with pytest.raises(parwri.InputError, match="upgrade parwri"):
        parwri.load_result(folder)


@pytest.mark.parametrize(("stage", "method"), [("default", "irwri"), ("fwi", "fwi")])
def test_a_batch_of_version_1_ends_with_the_method_that_began_it(folder, stage, method):
    result = parwri.invert(folder / stage / "job.toml", output=folder / stage, resume=True)
    assert result.batches[0]["method"] == method and len(result.history) == 4
    assert result.batches[0]["misfit"] < 0.5 * result.batches[0]["start_misfit"]


def test_a_run_of_version_7_on_shot_records_goes_on_undamped(tmp_path):
    folder = copied(7, tmp_path) / "records"
    whole, fresh = parwri.load_result(folder), parwri.invert(folder / "job.toml")
    result = parwri.invert(folder / "job.toml", output=folder / "stopped", resume=True)
    assert fresh.arrays["time_damping"].all() and not result.arrays["time_damping"].any()
    assert relative(result.velocity - 2000, whole.velocity - 2000) < 0.01
    assert relative(fresh.velocity - 2000, whole.velocity - 2000) > 0.03
    assert relative(result.arrays["wavelet/values"], whole.arrays["wavelet/values"]) < 0.01
    assert "that it began with: 0/s" in (folder / "stopped" / "run.log").read_text()


def test_a_result_of_version_7_is_migrated_undamped(tmp_path):
    folder = copied(7, tmp_path) / "records"
    job = tomllib.loads((folder / "job.toml").read_text())
    job["data"]["path"], job["stage"][0]["time_damping"] = str(folder / "shots.sgy"), 0.0
    parwri.invert(job, output=tmp_path / "new")
    for run in (folder, tmp_path / "new"):
        moved = f"data.path={json.dumps(job['data']['path'])}"
        assert cli("image", run, "--output", run / "image.npy", "--set", moved) == 0
    assert relative(np.load(folder / "image.npy"), np.load(tmp_path / "new" / "image.npy")) < 0.02


def test_shear_waves_and_several_components_of_version_8(tmp_path):
    folder = copied(8, tmp_path) / "elastic"
    job, data = folder / "job.toml", open_data(folder / "data.h5")
    values = read_stored(data, [(12.0, 0.0)], Comm()).values
    assert len(set(data.survey.components[1])) == 2
    assert relative(values.ravel(), parwri.simulate(job).values.ravel()) < 0.02
    resumed = parwri.invert(job, output=folder / "stopped", resume=True)
    assert relative(resumed.vs - 1000, parwri.load_result(folder).vs - 1000) < 0.02
