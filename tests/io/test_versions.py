"""Files of every released format version still open whole. Each version has a folder here."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import cli, relative

import parwri
from parwri.io.native.data import read_data
from parwri.io.native.hdf5 import FORMAT_VERSION


def copied(version, tmp_path):
    return shutil.copytree(Path(__file__).with_name(str(version)), tmp_path / "old")


@pytest.fixture
def folder(tmp_path):
    """Only checkpoints have changed since version 1."""
    return copied(1, tmp_path)


def test_data(folder):
    data = read_data(folder / "data.h5")
    assert data.survey.sources.tolist() == [[50, 25], [125, 25]]
    assert relative(data.values, parwri.simulate(folder / "job.toml").values) < 0.02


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
    assert relative(result.velocity - 2000, parwri.load_result(folder).velocity - 2000) < 0.01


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
