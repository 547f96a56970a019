"""`parwri init` on surveys of every shape, with exact waves of a uniform medium."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
import segyio
from arrivals import land_traces, surface_line, write
from helpers import cli

from parwri.inputs.problem import prepare
from parwri.io.traces.write import write_traces
from parwri.survey.geometry import Survey


def stations(z, y, x):
    return np.column_stack([a.ravel() for a in np.broadcast_arrays(z, y, x)]).astype(float)


def points(folder, survey, speed=2000.0, peak=8.0, ghost=True, stated=None):
    """Ricker pulses of point sources. The headers hold the positions that are `stated`."""
    t, (sources, receivers) = np.arange(400) / (32 * peak), survey.ends()

    def pulse(image):
        r = (
            np.linalg.norm(receivers - sources * [image, 1, 1], axis=1)[:, None]
            + speed / peak / 100
        )
        a = (np.pi * (peak * (t - r / speed) - 1.6)) ** 2
        return (1 - 2 * a) * np.exp(-a) / r

    traces = np.split(pulse(1) - ghost * pulse(-1), survey.starts[1:-1])
    write_traces(folder / "shots.sgy", stated or survey, t[1], traces)
    return folder / "shots.sgy"


def init(path, *settings):
    job = path.parent / "jobs/job.toml"
    assert cli("init", path, "--output", job, *(f"--set={x}" for x in settings)) == 0
    return tomllib.loads(job.read_text("utf-8")), prepare(job, inverting=True)


def test_a_turned_swath_gets_its_own_axes(tmp_path):
    north, east = np.cos(np.radians(65)), np.sin(np.radians(65))
    turn = np.array([[1, 0, 0], [0, east, -north], [0, north, east]])
    ends = (
        stations(10, [[40], [260]], [100, 1900, 3700]),
        stations(10, [[0], [150], [300]], np.arange(0, 3801, 100)),
    )
    survey = Survey.of_mask(*(p @ turn + [0, 41e4, 7e4] for p in ends))
    job, problem = init(points(tmp_path, survey))
    assert job["data"]["azimuth"] == pytest.approx(65, abs=0.1) and job["grid"]["free_surface"]
    assert np.ptp(problem.survey.receivers, axis=0) == pytest.approx([0, 300, 3800], abs=2)
    assert problem.earth.start.velocity == pytest.approx(2000, rel=0.01)


def test_a_ring_is_inverted_in_its_plane(tmp_path):
    angle = np.arange(40) * np.pi / 20
    ring = stations(0, 0.05 * np.sin(angle), 0.05 * np.cos(angle))
    path = points(tmp_path, Survey.of_mask(ring[::5], ring), 1480.0, 1e6 / 32, ghost=False)
    job, problem = init(path)
    assert "dy" not in job["grid"] and not job["grid"]["free_surface"]
    assert np.linalg.norm(problem.survey.receivers, axis=1) == pytest.approx(0.05, rel=0.01)
    assert problem.earth.start.velocity == pytest.approx(1480, rel=0.01)


def test_one_shot_claims_no_agreement(tmp_path, capsys):
    survey = Survey.of_mask(stations(12, 0, 0), stations(12, 0, np.arange(150, 1500, 30)))
    job, problem = init(points(tmp_path, survey))
    said = capsys.readouterr().out
    assert job["grid"]["free_surface"] and "cannot tell" in said and "agree with" not in said
    assert problem.earth.start.velocity == pytest.approx(2000, rel=0.01)


def test_hydrophones_with_a_blank_depth_stay_at_sea(tmp_path, capsys):
    survey = Survey.of_mask(stations(7, 0, [0, 150, 300]), stations(9, 0, np.arange(450, 1400, 25)))
    blank = replace(survey, receivers=survey.receivers * [0, 1, 1])
    job, problem = init(points(tmp_path, survey, 1500.0, stated=blank))
    assert problem.survey.kinds == ("pressure", "pressure") and job["data"]["receiver_z"] == 7
    assert "Assumed: the receivers lie 7 m under water" in capsys.readouterr().out
    assert problem.earth.start.velocity == pytest.approx(1500, rel=0.01)


def test_any_key_can_be_stated(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey = Survey.of_mask(stations(12, 0, [0, 1600]), stations(12, 0, np.arange(150, 1500, 30)))
    path = points(tmp_path, survey)
    (tmp_path / "well.csv").write_text("depth,vp\n0,1900\n900,2800\n")
    settings = "grid.dx=20", "grid.free_surface=false", "model.start=well.csv", "run.report=false"
    job, problem = init(
        path, *settings, "stage.frequencies=[4.0, 5.0, 6.0]", "stage.iterations=7", "taper=0.1"
    )
    assert job["grid"]["dz"] == 20 and problem.earth.grid.end[1] > 1600
    assert not job["grid"]["free_surface"] and not job["run"]["report"]
    assert job["stage"] == [{"frequencies": [4.0, 5.0, 6.0], "batch": 2, "iterations": 7}]
    assert job["data"]["taper"] == 0.1 and problem.earth.start.velocity[5, 0] == pytest.approx(1960)
    assert "Guessed: a start" not in capsys.readouterr().out
    for setting, cause in (("grid.dxx=3", "dx"), ("stage.iterations=0", "stage.iterations")):
        assert cli("init", path, "--output", "other.toml", "--set", setting) == 2
        assert cause in capsys.readouterr().err and not (tmp_path / "other.toml").exists()


@pytest.mark.parametrize("depth", [0.0, 9.0])
def test_land_gets_tomography_and_early_arrivals_without_its_ground_roll(tmp_path, depth):
    survey = surface_line(7, 33, depth)
    path = write(tmp_path / "shots.sgy", survey, land_traces(survey))
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        file.header = {segyio.TraceField.TraceIdentificationCode: 1}
    job, problem = init(path, "grid.dx=16.0", "stage.frequencies=[10.0, 12.0]")
    assert [stage["method"] for stage in job["stage"]] == ["tomography", "early-arrivals"]
    assert problem.survey.kinds == ("pressure" if depth else "vertical", "vertical")
    assert problem.earth.surface.below(problem.survey.sources) == pytest.approx(depth)
    assert np.interp([50, 120], *np.transpose(job["model"]["start"]["profile"])) == pytest.approx(
        [1200, 1480], rel=0.07
    )
    nearest = job["survey"]["offsets"][0]
    assert nearest / 300 + 0.1 > nearest / 1000 + 0.8 * job["data"]["window"]["after"]
    assert (tmp_path / "jobs/job-picks.png").exists() and len(problem.picks.time) > 200


def test_a_well_under_surface_shots_keeps_its_depths(tmp_path):
    ends = stations(0, 0, np.arange(100, 800, 100)), stations(np.arange(100, 700, 25), 0, 0)
    job, problem = init(
        points(tmp_path, Survey.of_mask(*ends), 2500.0, 20.0, ghost=False),
        "grid.dx=25.0",
        "stage.frequencies=12.0",
    )
    assert problem.survey.receivers[:, 0].max() == 675 and not problem.earth.surface.depth.any()
    assert job["stage"][0]["method"] == "tomography"
    assert problem.earth.start.velocity == pytest.approx(2500, rel=0.03)
