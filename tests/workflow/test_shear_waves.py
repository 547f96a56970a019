"""Whole elastic runs, their limits and their products."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import cli, elastic_job, interrupted, long_job, on_petsc, relative, write_job

import parwri
from parwri.inputs.problem import prepare
from parwri.io.traces.formats import open_traces


def left(result, name):
    """The share of the start's error that is left."""
    found = result.velocity if name == "velocity" else result.vs
    true, start = (result.arrays[f"{x}/{name}"] for x in ("true", "start"))
    return relative(found, true) / relative(start, true)


def with_data(job):
    """Return the job without its stations, and its data."""
    data = parwri.simulate(job)
    survey = {"wavelet": "estimate"} | ({} if data.components else {"component": "vertical"})
    return job | {"survey": survey}, data


@pytest.mark.parametrize(
    ("method", "sea", "name"),
    [("auto", False, "auto"), ("irwri", True, "auto"), on_petsc("fwi", True, "mumps")],
)
def test_each_method_finds_both_velocities(method, sea, name):
    job = elastic_job(sea, method=method, iterations=10) | {"solver": {"name": name}}
    result = parwri.invert(job)
    assert left(result, "vs") < 0.7 and left(result, "velocity") < 0.8
    assert (result.vs[0] == 0).all() == sea
    assert result.history[-1]["vs_error"] < result.history[0]["vs_error"]


@pytest.mark.parametrize("method", ["auto", "irwri"])
@pytest.mark.parametrize("key", ["velocity", "vs"])
def test_a_velocity_that_is_not_inverted_for_stays(key, method):
    job, held = elastic_job(invert=[key], method=method), "_vs" * (key == "velocity")
    job["model"][f"true{held}"] = job["model"][f"start{held}"]
    result = parwri.invert(job)
    assert left(result, key) < 0.99
    assert np.allclose(result.vs if held else result.velocity, job["model"][f"start{held}"])


def test_attenuation_is_found_beside_them():
    job = elastic_job(invert=["velocity", "vs", "attenuation"], iterations=10)
    job["model"] |= {"true_alpha": 0.04, "start_alpha": 0.01}
    assert 0.028 < parwri.invert(job).alpha[3:6, 8:24].mean() < 0.05


@pytest.mark.parametrize("method", ["auto", "irwri"])
@pytest.mark.parametrize("invert", [["velocity", "vs"], ["vs"]], ids=str)
def test_the_bounds_of_vs_and_of_the_ratio_hold(method, invert):
    job = elastic_job(method=method, invert=invert)
    job["model"] |= {"vs_bounds": [975.0, 1500.0], "vp_vs_bounds": [1.89, 1.93]}
    result = parwri.invert(job)
    ratio = result.velocity / result.vs
    assert 975 - 1e-6 < result.vs.min() < 990
    assert ratio.min() > 1.89 - 1e-9 or result.vs.flat[ratio.argmin()] == pytest.approx(975)
    assert ratio.max() < 1.93 + 1e-9


@pytest.mark.parametrize("stage", [{}, {"method": "irwri", "reuse": 3}], ids=str)
def test_a_resumed_run_gives_the_same_model(tmp_path, monkeypatch, stage):
    job = elastic_job(True, batch=1, iterations=3, **stage)
    whole = parwri.invert(job)
    resumed, stops = interrupted(job, tmp_path, monkeypatch)
    assert stops > 1 and relative(resumed.vs, whole.vs) < 1e-8
    job["model"]["start_vs"] = 990.0
    with pytest.raises(parwri.InputError, match="starting Vs"):
        parwri.invert(job, output=tmp_path, resume=True)


def test_the_order_of_the_stations_and_reciprocity_change_no_data():
    job, data = with_data(elastic_job(True, iterations=2))
    job["data"], order = {"measure": False}, np.random.default_rng(0).permutation(54)
    names = np.array(data.components)[order].tolist()
    moved = {"values": data.values[..., order], "receivers": data.receivers[order]}
    shuffled = replace(data, **moved, components=names, mask=None)
    assert relative(parwri.invert(job, shuffled).vs, parwri.invert(job, data).vs) < 1e-9
    job["model"] |= {"start": job["model"]["true"], "start_vs": job["model"]["true_vs"]}
    job["solver"] = {"reciprocity": True}
    assert parwri.invert(job, data).arrays["fit/start_misfit"].max() < 0.01


def test_a_component_in_another_unit_and_polarity_is_brought_into_line():
    job, data = with_data(elastic_job(True, iterations=6))
    factors = np.where(np.array(data.components) == "vertical", -3e4, 1)
    result = parwri.invert(job, replace(data, values=data.values * factors))
    assert any("the vertical traces are multiplied by -" in text for text in result.warnings)
    assert left(result, "vs") < 0.85


def test_windows_give_the_model_of_the_whole_mesh():
    job = long_job(method="fwi", iterations=2, frequencies=[6.0], time_damping=8.0)
    job["model"] |= {"start_vs": {"vp_vs": 1.6}, "true_vs": {"vp_vs": 1.6}}
    job["grid"]["pml"] = 4
    cut, whole = (parwri.invert(job | {"solver": {"windows": x}}) for x in (True, False))
    start = whole.arrays["start/vs"]
    assert "window_margin" in cut.arrays and relative(cut.vs - start, whole.vs - start) < 0.15


def test_one_ratio_is_estimated():
    job, data = with_data(elastic_job(iterations=1, frequencies=[7.0]))
    job["model"] |= {"start_vs": "estimate", "vp_vs_bounds": [1.5, 2.6]}
    result = parwri.invert(job, data)
    assert result.arrays["setting/vp_vs"] == pytest.approx(1.9, abs=0.08)
    assert np.allclose(result.arrays["start/vs"], 1900 / result.arrays["setting/vp_vs"])


def test_a_well_checks_and_ties_both_velocities(tmp_path):
    (log := tmp_path / "hole.csv").write_text("depth,vp,dts (us/m)\n30,1850,1050\n90,1850,1050\n")
    job = elastic_job(iterations=1) | {"well": [{"log": str(log), "x": 150.0, "tie": 0.01}]}
    result = parwri.invert(job | {"run": {}}, output=tmp_path / "out")
    assert result.arrays["wells/2/vs"] == pytest.approx(1e6 / 1050)
    assert result.vs[4:9, 15] == pytest.approx(1e6 / 1050, rel=0.0101)
    assert "difference from well hole (Vs)" in (tmp_path / "out/run.log").read_text()


@pytest.mark.parametrize("waveforms", [False, True])
def test_a_stated_ratio_follows_the_tomogram(tmp_path, waveforms):
    job = elastic_job(iterations=1)
    survey = prepare(job, inverting=True).survey
    rows = np.column_stack([1 + survey.shot, 1 + survey.receiver, survey.distances / 1850])
    np.savetxt(picks := tmp_path / "picks.csv", rows, "%g", ",", header="shot,receiver,time")
    job["stage"] = [{"method": "tomography", "picks": str(picks)}, *job["stage"][:waveforms]]
    job["model"] |= {"start": 1700.0, "start_vs": {"vp_vs": 1.9}}
    result = parwri.invert(job)
    assert result.velocity[3].mean() > 1800
    assert np.median(result.velocity[3] / result.vs[3]) == pytest.approx(1.9, abs=0.08)


def test_water_with_shear_waves_gets_a_warning():
    job = elastic_job(True)
    del job["model"]["sea_floor"], job["model"]["water_velocity"]
    job["model"]["start"] = np.where(np.indices((15, 31))[0] < 4, 1500.0, 1900)
    assert any("its water has shear waves" in x for x in prepare(job, inverting=True).notes)


def test_an_acoustic_run_on_elastic_data_says_how_to_switch():
    job, data = with_data(elastic_job(iterations=1))
    del job["model"]["start_vs"], job["model"]["true_vs"]
    result = parwri.invert(job | {"data": {"measure": False}}, data)
    assert result.verdict_level == "failed" and "`model.start_vs`" in result.verdict


def test_zeros_in_vs_show_the_sea():
    job = elastic_job(True)
    del job["model"]["sea_floor"], job["model"]["water_velocity"]
    job["model"]["start_vs"] = np.where(np.indices((15, 31))[0] < 3, 0.0, 1000)
    assert np.all(prepare(job, inverting=True).earth.floor.depth == 25)


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        ("model", {"epsilon": 0.1}, "VTI anisotropy is not supported with shear waves"),
        ("model", {"start_vs": 1800.0}, "no solid has"),
        ("model", {"start_vs": {"vp_vs": 0.55}}, "no solid has"),
        ("model", {"start_vs": 1.0}, "look like km/s"),
        ("model", {"start_vs": 0.0}, "Vs is zero"),
        ("model", {"start_vs": None}, "start_vs: is required"),
        ("model", {"true_vs": None}, "true_vs: is required"),
        ("model", {"start_vs": "estimate"}, "needs recorded data"),
        ("model", {"vs_bounds": [1500.0, 800.0]}, "not below the upper"),
        ("model", {"sea_floor": 30.0}, "a topography beside a sea is not supported"),
        ("survey", {"component": ["vertical", "crossline"]}, "crossline"),
        ("survey", {"component": ["vertical", "vertical"]}, "each of them once"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(table, keys, words):
    job = elastic_job()
    job[table] = {key: x for key, x in (job[table] | keys).items() if x is not None}
    with pytest.raises(parwri.InputError, match=words):
        prepare(job, inverting=True)


def test_three_dimensions_and_vs_without_a_start_are_refused():
    job = {
        "grid": dict.fromkeys(("dx", "dy", "dz"), 10.0) | dict.fromkeys(("nx", "ny", "nz"), 9),
        "model": {"start": 2000.0, "true": 2000.0, "start_vs": 900.0, "true_vs": 900.0},
        "survey": {"sources": np.full((1, 3), 20.0), "receivers": np.full((1, 3), 60.0)},
        "stage": [{"frequencies": [9.0], "invert": ["vs"]}],
    }
    with pytest.raises(parwri.InputError, match="3D is not supported with shear waves"):
        parwri.invert(job)
    with pytest.raises(parwri.InputError, match=r"only from a `model\.start_vs`"):
        parwri.invert(job | {"model": {"start": 2000.0, "true": 2000.0}})


@pytest.mark.parametrize("listed", [False, True])
def test_a_data_file_keeps_each_receivers_component(tmp_path, listed):
    job = elastic_job(True, iterations=1) | {"synthetic": {"listed": listed}}
    assert cli("model", write_job(tmp_path, job), "--output", tmp_path / "data.h5") == 0
    job["model"] |= {"start": job["model"]["true"], "start_vs": job["model"]["true_vs"]}
    job |= {"survey": {}, "data": {"path": str(tmp_path / "data.h5"), "measure": False}}
    result = parwri.invert(job)
    assert np.bincount(result.arrays["survey/receiver_components"]).tolist() == [18, 18, 0, 18]
    assert result.arrays["fit/start_misfit"].max() < 0.01


def test_shot_records_of_three_components_go_through_all_products(tmp_path):
    job = elastic_job(True, frequencies=[7.0, 10.0], iterations=5)
    job["survey"] |= {"wavelet": {"ricker": 6.0}, "point_sources": True}
    job["synthetic"] = {"duration": 0.9, "dt": 0.008}
    shots, out = tmp_path / "shots.sgy", tmp_path / "out"
    assert cli("model", write_job(tmp_path, job), "--output", shots) == 0
    components = job["survey"]["component"]
    job |= {"survey": {"point_sources": True}, "run": {}}
    job["data"] = {"path": "shots.sgy", "component": components, "measure": False}
    assert cli("run", write_job(tmp_path, job), "--output", out) == 0
    result = parwri.load_result(out)
    assert left(result, "vs") < 0.9 and result.verdict_level != "failed"
    assert {"vs.png", "vp_vs.png", "gather.png"} <= {path.name for path in out.iterdir()}
    assert "Shear velocity" in (out / "report.html").read_text()

    assert cli("convert", out, tmp_path / "vs.h5", "--set", "dataset=vs") == 0
    with h5py.File(tmp_path / "vs.h5") as file:
        assert np.allclose(file["vs"], result.vs)
    job["model"] |= {"start": "out/result.h5", "start_vs": "out/result.h5"}
    assert np.allclose(prepare(write_job(tmp_path, job), inverting=True).earth.start.vs, result.vs)

    assert cli("image", out, "--output", tmp_path / "image.npy", "--model", "start") == 0
    assert np.load(tmp_path / "image.npy")[5:-2, 5:-5].any(axis=1).all()

    sizes = []
    for flags in ([], ["--residual"]):
        path = tmp_path / f"predicted{len(flags)}.sgy"
        assert cli("predict", out, "--output", path, *flags) == 0
        traces = open_traces(path)
        samples = traces.read(0, traces.count).reshape(-1, 3, traces.samples)
        sizes.append(np.linalg.norm(samples.astype(float), axis=(0, 2)))
    assert (sizes[1] < 0.3 * sizes[0]).all()
