"""Whole runs in windows of the model."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import interrupted, long_job, on_petsc, relative

import parwri


def run(job, folder, data=None):
    return parwri.invert(job, data, output=folder), (folder / "run.log").read_text()


@pytest.mark.parametrize(
    ("method", "name"), [("auto", "auto"), ("irwri", "auto"), on_petsc("fwi", "mumps")]
)
def test_windows_find_the_model_of_the_whole_mesh(tmp_path, method, name):
    job = long_job(method=method) | {"solver": {"name": name}}
    found, log = run(job, tmp_path / "windows")
    whole, other = run(job | {"solver": {"windows": False}}, tmp_path / "whole")
    assert "windows of" in log and "windows" not in other.replace(str(tmp_path), "")
    start = whole.arrays["start/velocity"]
    assert relative(found.velocity - start, whole.velocity - start) < 0.15
    assert found.error < 0.97 * relative(start, job["model"]["true"])


def test_undamped_spectra_take_the_whole_mesh(tmp_path):
    result, log = run(long_job(time_damping=0.0, iterations=1), tmp_path)
    assert "windows of" not in log and "window_margin" not in result.arrays


def test_a_window_is_widened_where_a_wall_outside_it_reflects(tmp_path):
    job = long_job(iterations=1, time_damping=1.5)
    clear = parwri.invert(job).arrays["window_margin"]
    wall = np.tile(np.arange(241) // 5 % 5 == 0, (13, 1))
    job["model"]["start"] = np.where(wall, 6000.0, 2000.0)
    job["model"]["bounds"] = [1800.0, 6000.0]
    result, log = run(job, tmp_path)
    assert "their margin is doubled" in log and result.arrays["window_margin"] > 1.9 * clear


def test_the_order_of_the_stations_changes_nothing():
    job, random = long_job(iterations=2), np.random.default_rng(0)
    data = parwri.simulate(job)
    shots, stations = (random.permutation(len(x)) for x in (data.sources, data.receivers))
    del job["survey"]["sources"], job["survey"]["receivers"], job["survey"]["streamer"]
    shuffled = replace(
        data,
        values=data.values[:, shots][:, :, stations],
        sources=data.sources[shots],
        receivers=data.receivers[stations],
        mask=data.mask[shots][:, stations],
    )
    assert relative(parwri.invert(job, shuffled).velocity, parwri.invert(job, data).velocity) < 1e-9


@pytest.mark.parametrize("stage", [{}, {"method": "irwri", "reuse": 2}], ids=str)
def test_a_resumed_run_gives_the_same_model(tmp_path, monkeypatch, stage):
    job = long_job(iterations=4, **stage)
    expected = parwri.invert(job)
    result, stops = interrupted(job, tmp_path, monkeypatch)
    assert stops and relative(result.velocity, expected.velocity) < 1e-6


def test_a_short_fixed_spread_in_a_wide_model_has_one_window_even_with_mixed_shots(tmp_path):
    job = long_job(method="irwri", sketch=3, iterations=2)
    job["survey"] = {
        "sources": {"x": {"first": 2500.0, "step": 150.0, "count": 6}, "z": 30.0},
        "receivers": {"x": {"first": 2420.0, "step": 50.0, "count": 20}, "z": 40.0},
    }
    found, log = run(job, tmp_path)
    whole = parwri.invert(job | {"solver": {"windows": False}})
    assert "solver groups of 1 in a window of" in log
    assert relative(found.velocity - 2000, whole.velocity - 2000) < 0.15


@pytest.mark.parametrize("method", ["auto", "irwri"])
def test_tiles_in_3d_find_the_model_of_the_whole_mesh(tmp_path, method):
    job = long_job(method=method, frequencies=[8.0], iterations=2)
    job["grid"] = {"dx": 50.0, "dy": 50.0, "dz": 50.0, "pml": 4, "free_surface": True}
    job["model"]["true"] = 2000 + 100 * np.sin(np.indices((4, 9, 81))[2] / 6) ** 2
    job["survey"] = {
        "sources": {"x": np.linspace(300, 3900, 12).tolist(), "y": [130.0, 270.0], "z": 60.0},
        "receivers": {"x": [-250.0, -190.0, -130.0], "y": [-60.0, 60.0], "z": 70.0},
        "streamer": True,
    }
    for side in ("sources", "receivers"):
        job["survey"][side]["carpet"] = True
    found, log = run(job, tmp_path)
    whole = parwri.invert(job | {"solver": {"windows": False}})
    assert "windows of" in log
    assert relative(found.velocity - 2000, whole.velocity - 2000) < 0.3
