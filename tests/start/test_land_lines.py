"""Refraction lines as crews record them: loud ground roll, bad triggers, tables and picks alone."""

import tomllib

import numpy as np
import pytest
from arrivals import hammer_line, refracted
from helpers import cli

import parwri
from parwri.inputs.picks import pick_first_breaks
from parwri.inputs.problem import prepare
from parwri.inputs.traces.consistency import _repeat_warnings
from parwri.inputs.traces.geometry import scan
from parwri.io.traces.write import write_traces
from parwri.job.data import DataTable
from parwri.parallel.comm import Comm
from parwri.plot.land import figures_of_merit
from parwri.start.surface_waves import _clipped_within
from parwri.survey.geometry import Survey
from parwri.survey.records import Records

QUICK = "--set=grid.dx=1.5", "--set=stage.frequencies=[30.0]", "--set=survey.component=vertical"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(folder, survey, traces, name="line.sgy"):
    write_traces(folder / name, survey, 5e-4, np.split(traces, survey.starts[1:-1]))
    return folder / name


def picked(survey, traces):
    return pick_first_breaks(
        Records(survey, np.arange(survey.count), traces, 5e-4, 0.0), survey, Comm()
    )


def job_of(folder):
    return tomllib.loads((folder / "job.toml").read_text())


@pytest.mark.parametrize("roll", [1.0, 30.0])
def test_stated_errors_match_real_ones_however_loud_the_ground_roll(roll):
    picks = picked(*hammer_line(roll=roll)).picks
    misses = (picks.time - refracted(picks.distances)) / picks.error
    assert len(misses) > 160 and 0.4 < np.sqrt(np.mean(misses**2)) < 2


@pytest.mark.parametrize("weak", [[0], [0, 5, 6]])
def test_a_shot_without_first_arrivals_gets_no_picks_on_its_ground_roll(weak):
    found = picked(*hammer_line(head=np.where(np.isin(np.arange(7), weak), 1e-4, 1.0)))
    late = found.picks.time - refracted(found.picks.distances) > 0.03
    assert late.mean() < 0.05 and np.sum(~late) > 20 * (7 - len(weak))
    assert "shot 1" in found.warnings[0]


def test_wrong_triggers_are_fitted_and_windows_follow_them(tmp_path, capsys):
    late = 0.02 * np.isin(np.arange(7), [1, 4])
    assert cli("init", write(tmp_path, *hammer_line(late=late)), *QUICK) == 0
    said, job = capsys.readouterr().out, job_of(tmp_path)
    assert job["stage"][0]["triggers"] and "--elastic" in said and "trigger is off" in said
    job["stage"][1]["iterations"] = 1
    result = parwri.invert(job, output=tmp_path / "out")
    assert result.arrays["tomography/triggers"] == pytest.approx(late, abs=2e-3)
    recorded, predicted, times = (
        result.arrays[f"gather/{x}"] for x in ("recorded", "predicted", "times")
    )
    assert times[-1] < 0.4 and np.sum(predicted**2) == pytest.approx(np.sum(recorded**2), rel=0.2)
    del job["stage"][0]["triggers"], job["stage"][1]
    as_they_are = parwri.invert(job)
    assert as_they_are.verdict_level != "supported" and "triggers = true" in as_they_are.verdict


@pytest.mark.parametrize("delay", [0.0, 0.04])
def test_loose_soil_is_no_delay_but_an_early_trigger_is(tmp_path, delay):
    line = hammer_line(late=delay, first=lambda x: np.minimum(x / 190, refracted(x) + 0.006))
    path = write(tmp_path, *line)
    assert cli("init", path, *QUICK) == 0
    stage = job_of(tmp_path)["stage"][0]
    assert stage.get("pick_delay", 0.0) == pytest.approx(delay, abs=delay / 4)
    if delay:
        assert (
            cli("init", path, "--output=own.toml", "--set=stage.0.picks=job-picks.csv", *QUICK) == 0
        )
        assert "pick_delay" not in (tmp_path / "own.toml").read_text()


@pytest.mark.parametrize("heading", ["x,elevation\n", ""])
def test_a_surface_can_be_given_to_init(tmp_path, heading):
    (tmp_path / "ground.csv").write_text(heading + "-30,606\n120,601\n")
    assert (
        cli("init", write(tmp_path, *hammer_line()), "--set=grid.surface=ground.csv", *QUICK) == 0
    )
    survey = prepare(tmp_path / "job.toml", inverting=True).survey
    for z, x in (survey.sources.T, survey.receivers.T):
        assert z == pytest.approx(-606 + (x + 30) / 30, abs=0.02)


def test_picks_alone_give_a_tomogram_that_exports_them_again_and_no_air(tmp_path):
    x = np.r_[-9, 1, 13, 23, 35, 45, 55, np.arange(0, 47.0, 2)]
    rows = [
        f"{s + 1} {r + 1} {refracted(1.5 * abs(x[s] - x[r])):.6f} 0.0005\n"
        for s in range(7)
        for r in range(7, 31)
    ]
    sensors = "".join(f"{a} {120 + 0.1 * a:.2f}\n" for a in x)
    (tmp_path / "line.sgt").write_text(f"31\n#x z\n{sensors}168\n#s g t err\n{''.join(rows)}")
    assert cli("init", "line.sgt") == 0 and cli("run", "job.toml", "--output", "out") == 0
    result = parwri.load_result("out")
    merits = dict(figures_of_merit(result))
    assert result.verdict_level == "supported" and float(merits["Their rms miss"].split()[0]) < 1
    assert merits["Shots that are left out, with no picks"] == "none"
    assert (tmp_path / "out/traveltimes.png").exists()

    assert cli("convert", "out", "again.sgt") == 0 and cli("convert", "out", "vp.xyz") == 0
    east, z, _ = np.loadtxt("vp.xyz", skiprows=1).T
    assert (-z < 120.01 + 0.1 * east.clip(-9, 55)).all() and len(z) == np.sum(~result.arrays["air"])
    job = job_of(tmp_path)
    first = prepare(job, inverting=True)
    job["stage"][0]["picks"], job["model"]["start"] = "again.sgt", "vp.xyz"
    second, ground = prepare(job, inverting=True), ~result.arrays["air"]
    assert second.picks.time == pytest.approx(
        first.picks.time
    ) and second.picks.error == pytest.approx(5e-4)
    assert second.earth.start.velocity[ground] == pytest.approx(result.velocity[ground], rel=1e-4)


def rolled(folder, **tables):
    """Three records of six channels, with no positions, which roll on by four stations."""
    survey = Survey.of_mask(
        np.array([[0, 0.0], [0, 1], [0, 2]]), np.column_stack([np.zeros(6), np.arange(6.0)])
    )
    path = write(folder, survey, np.ones((18, 40)))
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text)
    keys = {"path": str(path)} | {name: f"{name}.csv" for name in tables}
    survey = scan(DataTable.model_validate(keys, context={"folder": folder}), 2).survey
    return survey.ends()[1][:, 1].reshape(3, 6)


PEGS = "station,x\n" + "".join(
    f"{101 + n},{5 * n}\n" for n in np.random.default_rng(0).permutation(14)
)
ROLLED = 5 * (np.arange(6) + 4 * np.arange(3)[:, None])


def test_a_rolled_spread_by_first_stations_or_by_record_and_channel(tmp_path):
    shots = "record,x,first station\n1,12,101\n2,32,105\n3,52,109\n"
    assert rolled(tmp_path, sources=shots, receivers=PEGS) == pytest.approx(ROLLED)
    rows = "".join(f"{r + 1},{c + 1},{x}\n" for (r, c), x in np.ndenumerate(ROLLED))
    assert rolled(tmp_path, receivers="ffid,chan,x\n" + rows) == pytest.approx(ROLLED)


@pytest.mark.parametrize(
    ("shots", "cause"),
    [
        ("record,x\n1,12\n2,32\n3,52\n", "For a rolled spread"),
        ("record,x,first_station\n1,12,101\n2,32,105\n3,52,110\n", "channel 6 of record 3"),
        ("record,x,first_station\n1,12,1\n2,32,5\n3,52,9\n", "channel 1 of record 1"),
        ("record,x,first_station\n1,12,\n2,12,\n3,12,\n", "first_station"),
    ],
)
def test_a_table_that_cannot_be_matched_is_refused(tmp_path, shots, cause):
    pegs = "station,x\n" + "".join(f"{101 + n},{5 * n}\n" for n in range(14))
    with pytest.raises(parwri.InputError, match=cause):
        rolled(tmp_path, sources=shots, receivers=pegs)


@pytest.mark.parametrize("late", [0.0, 0.008])
def test_repeated_blows_are_no_second_survey(tmp_path, late):
    survey, traces = hammer_line((-6, -6, -6, 99, 99, 99), late=[0, late, 0, 0, 0, 0])
    traces *= np.where(survey.shot % 2, 1, 0.6)[:, None]
    recording = scan(DataTable(path=str(write(tmp_path, survey, traces))), 2)
    said = "".join(_repeat_warnings(recording, 27.0))
    assert recording.survey.count == 48 and "baseline" not in said
    assert ("differ by 8 ms" in said) == bool(late)


@pytest.mark.parametrize("clipped", [False, True])
def test_clipped_traces_near_the_shots_are_found(tmp_path, clipped):
    survey, traces = hammer_line()
    limit = np.abs(traces[survey.offsets > 25]).max() if clipped else np.inf
    recording = scan(DataTable(path=str(write(tmp_path, survey, traces.clip(-limit, limit)))), 2)
    assert (10 < _clipped_within(recording) < 28) if clipped else not _clipped_within(recording)
