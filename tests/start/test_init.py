"""`parwri init` on records from the benchmarks' time-domain modeller."""

import tomllib

import numpy as np
import pytest
from benchmarks import timedomain
from helpers import cli, relative
from scipy.ndimage import map_coordinates

import parwri
from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor
from parwri.io.traces.write import write_traces
from parwri.survey.geometry import Survey

Z, X = 25.0 * np.indices((37, 101))
ROCK = 1750 + 1.1 * Z + 350 * np.exp(-(((X - 1200) / 350) ** 2) - ((Z - 420) / 110) ** 2)


def line(z, x):
    return np.column_stack(np.broadcast_arrays(z, x))


def guess(folder, earth, sources, receivers, floor=None, kinds=("pressure", "pressure")):
    traces = timedomain.record(earth, sources, receivers, 2.6, 6.0)
    survey = Survey.of_mask(sources, receivers, kinds=kinds)
    path = folder / 'shot "7" é.sgy'
    write_traces(path, survey, timedomain.INTERVAL, traces, floor)
    assert cli("init", path, "--output", folder / "jobs/job.toml") == 0
    return tomllib.loads((folder / "jobs/job.toml").read_text("utf-8"))


@pytest.mark.parametrize("sounded", [False, True])
def test_a_marine_job_from_nothing(tmp_path, sounded, capsys):
    water = Z < 212.5
    true = np.where(water, 1500.0, ROCK)
    earth = timedomain.Earth(25.0, true, np.where(water, 1e3, 310 * true**0.25), free_surface=True)
    floor = SeaFloor(Grid(Z.shape, (25.0, 25.0), (0.0, 0.0)), np.full(101, 212.5))
    stations = line(25.0, np.arange(100, 2500, 325.0)), line(50.0, np.arange(50, 2500, 50.0))
    job = guess(tmp_path, earth, *stations, floor if sounded else None)
    model = job["model"]
    assert job["grid"]["free_surface"] and model["density"] == "gardner"
    assert model["sea_floor"] == ("headers" if sounded else pytest.approx(212.5, abs=5))
    assert np.interp(500, *np.transpose(model["start"]["profile"])) == pytest.approx(2350, rel=0.08)
    assert "Guessed: a start" in capsys.readouterr().out
    if not sounded:
        assert cli("run", tmp_path / "jobs/job.toml", "--output", tmp_path / "out") == 0
        result = parwri.load_result(tmp_path / "out")
        axes = zip(result.origin, result.spacing, np.indices(result.velocity.shape), strict=True)
        true = map_coordinates(
            true, [(a + h * i) / 25 for a, h, i in axes], order=1, mode="nearest"
        )
        before = relative(result.arrays["start/velocity"], true)
        assert relative(result.velocity, true) < 0.8 * before


def test_two_wells_have_no_sea_and_no_free_surface(tmp_path):
    earth, depths = timedomain.Earth(25.0, 3000 - 0.4 * Z[:, :41]), np.arange(100, 900, 50.0)
    job = guess(tmp_path, earth, line(depths[::3], 50.0), line(depths, 950.0))
    assert not job["grid"]["free_surface"] and "sea_floor" not in job["model"]
    start = np.interp([200, 700], *np.transpose(job["model"]["start"]["profile"]))
    assert start == pytest.approx([2920, 2720], rel=0.04)


def test_geophones_are_put_on_the_ground(tmp_path):
    earth = timedomain.Earth(25.0, 1750 + 1.1 * Z, free_surface=True)
    stations = line(25.0, np.arange(100, 2500, 750.0)), line(25.0, np.arange(50, 2500, 50.0))
    job = guess(tmp_path, earth, *stations, kinds=("vertical", "vertical"))
    assert job["grid"]["surface"] == "stations" and job["survey"]["component"] == "vertical"
    assert np.interp(300, *np.transpose(job["model"]["start"]["profile"])) == pytest.approx(
        2080, rel=0.05
    )


def test_nothing_is_overwritten_and_bad_input_is_named(tmp_path, capsys):
    (job := tmp_path / "job.toml").write_text("mine")
    assert cli("init", "shots.sgy", "--output", job) == 2 and job.read_text() == "mine"
    survey = Survey.of_mask(line(10.0, [0.0]), line(10.0, 50.0 * np.arange(1, 9)))
    write_traces(tmp_path / "zero.sgy", survey, 0.004, np.zeros((1, 8, 200)))
    for arguments, cause in (
        (["lost.sgy"], "does not exist"),
        ([tmp_path / "zero.sgy"], "all traces are zero"),
        ([tmp_path / "zero.sgy", "--set", "data.snp=1"], "snap"),
    ):
        assert cli("init", *arguments, "--output", tmp_path / "new.toml") == 2
        assert cause in capsys.readouterr().err and not (tmp_path / "new.toml").exists()
