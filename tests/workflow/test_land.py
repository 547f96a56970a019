"""Inversions with topography, geophones and anisotropy, and from first breaks."""

import numpy as np
import pytest
from helpers import blob, cli, land_job, relative, write_job

import parwri
from parwri.earth.grid import Grid
from parwri.inputs.models.load import load
from parwri.inputs.problem import prepare
from parwri.job.model import ModelTable


@pytest.mark.parametrize("method", ["auto", "irwri", "fwi"])
def test_every_method_inverts_with_every_term(method):
    result = parwri.invert(land_job(method=method, iterations=8))
    air, true = result.arrays["air"].astype(bool), result.arrays["true/velocity"]
    assert air.any() and np.isfinite(result.velocity).all()
    assert result.error < 0.85 * relative(result.arrays["start/velocity"][~air], true[~air])


def test_a_stopped_run_resumes_to_the_same_model(tmp_path):
    job = land_job(invert=["velocity", "attenuation"])
    whole = parwri.invert(job)
    with pytest.raises(parwri.Stopped):
        parwri.invert(job | {"run": job["run"] | {"wall_time": 1e-3}}, output=tmp_path)
    other = job | {"model": job["model"] | {"epsilon": 0.05}}
    with pytest.raises(parwri.InputError):
        parwri.invert(other, output=tmp_path, resume=True)
    resumed = parwri.invert(job, output=tmp_path, resume=True)
    assert relative(resumed.velocity, whole.velocity) < 1e-8


@pytest.mark.parametrize("null", [np.nan, 0.0, -999.25])
def test_the_air_may_hold_anything(null):
    job = land_job()
    clean, air = parwri.simulate(job).values, 25.0 * np.arange(17)[:, None] < job["grid"]["surface"]
    job["model"]["true"] = np.where(air, null, job["model"]["true"])
    assert relative(parwri.simulate(job).values, clean) < 1e-12
    job["model"]["true"][9, 9] = null
    with pytest.raises(parwri.InputError, match=r"model\.true"):
        parwri.simulate(job)


def test_traces_carry_their_sensor_and_the_surface(tmp_path):
    job = land_job(frequencies=[7.0], iterations=1)
    job["model"] = {"start": 2000.0, "true": 2000.0}
    job["grid"] |= {"nz": 17, "nx": 31}
    job["survey"]["wavelet"] = {"ricker": 5.0}
    path = write_job(tmp_path, job | {"synthetic": {"duration": 1.2}})
    assert cli("model", path, "--output", tmp_path / "shots.sgy") == 0
    depth, job["grid"]["surface"] = job["grid"]["surface"], "stations"
    del job["survey"], job["model"]["true"]
    result = parwri.invert(job | {"data": {"path": tmp_path / "shots.sgy"}})
    assert result.arrays["surface"][2:-2] == pytest.approx(depth[2:-2], abs=1.0)
    assert result.arrays["fit/start_misfit"][0] < 0.1


def tomography(folder, times):
    """Under a flat surface, with v = 1000 + 4z."""
    x, shots = np.arange(0, 601, 20.0), np.arange(0, 601, 100.0)
    offset = abs(shots[:, None] - x)
    rows = np.c_[np.argwhere(offset >= 0) + 1, times(np.arcsinh(offset / 500).ravel() / 2)]
    np.savetxt(folder / "picks.txt", rows)
    return {
        "grid": {"dx": 10.0, "dz": 10.0, "nx": 61, "nz": 25, "free_surface": True},
        "model": {"start": {"value": 1400.0, "gradient": 1.0}, "bounds": [600.0, 3000.0]}
        | {"true": {"value": 1000.0, "gradient": 4.0}},
        "survey": {"sources": {"x": shots, "z": 0.0}, "receivers": {"x": x, "z": 0.0}}
        | {"component": "vertical"},
        "stage": [{"method": "tomography", "picks": folder / "picks.txt", "pick_error": 5e-4}],
    }


def test_tomography_finds_a_gradient_and_hands_it_on(tmp_path):
    job = tomography(tmp_path, lambda t: t)
    job["stage"].append({"frequencies": [8.0], "iterations": 2})
    result = parwri.invert(job, output=tmp_path / "out")
    picks, found = result.arrays["tomography/picks"], result.arrays["tomography/velocity"]
    assert np.std(picks[:, 2] - picks[:, 3]) < 1e-3
    assert found[[2, 6, 10], 30] == pytest.approx([1080, 1240, 1400], rel=0.04)
    assert result.batches[0]["method"] == "tomography"
    assert result.batches[1]["start_misfit"] < 0.3 and (tmp_path / "out/picks.png").exists()


def test_picks_in_the_wrong_unit_are_no_success(tmp_path):
    with pytest.raises(parwri.InputError, match=r"time \(ms\)"):
        parwri.invert(tomography(tmp_path, lambda t: 1e3 * t))
    result = parwri.invert(tomography(tmp_path, lambda t: 10 * t))
    assert "Do not trust it" in result.verdict and result.verdict in result.warnings


def test_the_surface_passes_through_a_shot_that_stands_over_a_receiver():
    job = land_job()
    job["grid"]["surface"] = "stations"
    job["survey"]["source"] = "vertical"
    job["survey"]["sources"] = {"x": [200.0, 400.0], "z": [20.0, 150.0]}
    job["survey"]["receivers"] = {"x": [100.0, 200.0, 300.0, 500.0], "z": 80.0}
    assert prepare(job, inverting=True).earth.surface.depth[[4, 8, 16]] == pytest.approx(
        [80, 20, 80]
    )


@pytest.mark.parametrize(
    ("velocity", "unit", "scale"), [(0.1, "m/ns", 1e9), (1.5, "mm/us", 1e3), (1e8, None, 1)]
)
def test_radar_and_ultrasound_keep_their_units(velocity, unit, scale, tmp_path):
    np.save(tmp_path / "v.npy", blob(background=velocity, peak=velocity / 10))
    table = ModelTable(path=str(tmp_path / "v.npy"), unit=unit)
    found = load(table, Grid((21, 31), (1.0, 1.0), (0.0, 0.0)), "velocity")
    assert found.max() == pytest.approx(1.1 * velocity * scale)


def test_tomography_leaves_a_true_anisotropic_start_alone(tmp_path):
    job = tomography(tmp_path, lambda t: np.arcsinh(np.sinh(2 * t) / 1.4**0.5) / 2)
    job["model"] |= {"start": job["model"]["true"], "epsilon": 0.2, "delta": 0.2}
    assert parwri.invert(job).velocity[[2, 6, 10], 30] == pytest.approx(
        [1080, 1240, 1400], rel=0.01
    )
