"""A model from a well log, as loggers and spreadsheets write it."""

import numpy as np
import pytest
from helpers import land_job, small_job

import parwri
from parwri.inputs.problem import prepare

DEPTH = np.arange(50.0, 450.0, 0.5)
SPEED = 1800 + DEPTH


def las(depth, curves, length="M"):
    names = "".join(f" {name} : a curve\n" for name in curves)
    rows = "\n".join(
        " ".join(f"{x:.4f}" for x in row) for row in zip(depth, *curves.values(), strict=True)
    )
    return (
        "# by a logger\n~Version\n VERS. 2.0 : CWLS\n WRAP. NO : one line\n~Well\n"
        f" STRT.{length} {depth[0]} :\n STOP.{length} {depth[-1]} :\n NULL. -999.25 :\n"
        f"~Curve\n DEPT.{length} : depth\n{names}~ASCII\n{rows}\n"
    )


def table(heading, *columns, mark=","):
    return (
        heading
        + "\n"
        + "\n".join(mark.join(f"{x:g}" for x in row) for row in zip(*columns, strict=True))
    )


def start(tmp_path, name, text, job=None, **keys):
    (path := tmp_path / name).write_text(text, encoding="utf-8")
    job = job or small_job()
    job["model"]["start"] = {keys.pop("key", "path"): str(path), **keys}
    return prepare(job, inverting=True).earth.start.velocity


GAPPY = np.where(abs(DEPTH - 200) < 30, -999.25, 0.3048e6 / SPEED)
LOGS = {
    "sonic.las": las(DEPTH, {"GR.API": 0 * DEPTH + 80, "DT.US/F": GAPPY}),
    "upwards in feet.LAS": las(DEPTH[::-1] / 0.3048, {"VP.KM/S": SPEED[::-1] / 1e3}, "F"),
    "plain.csv": table("depth,vp", DEPTH, SPEED),
    "corners.txt": table("# z velocity", DEPTH[[0, -1]], SPEED[[0, -1]], mark=" "),
    "units.csv": table(
        "Well 7\nVp (km/s);GR;Depth (ft)", SPEED / 1e3, DEPTH, DEPTH / 0.3048, mark=";"
    ),
    "second row.tsv": table("MD\tDT\nm\tµs/m", DEPTH, 1e6 / SPEED, mark="\t"),
}


@pytest.mark.parametrize("name", LOGS)
def test_a_log_becomes_flat_layers(tmp_path, name):
    found = start(tmp_path, name, LOGS[name])
    assert not np.ptp(found, axis=1).any()
    assert found[:, 0] == pytest.approx(1800 + np.clip(25.0 * np.arange(21), 50, 450), rel=0.004)


def test_thin_beds_keep_their_traveltime(tmp_path):
    text = table("depth,vp", DEPTH, np.where(DEPTH % 5 < 2.5, 1500.0, 3000.0))
    assert start(tmp_path, "a.csv", text, key="profile")[4:16] == pytest.approx(2000, rel=0.01)


def test_a_log_hangs_from_its_origin_or_from_the_ground(tmp_path):
    text, job = LOGS["plain.csv"], land_job()
    assert start(tmp_path, "a.csv", text, origin=-100.0)[4, 0] == pytest.approx(2000, rel=1e-3)
    found = start(tmp_path, "a.csv", text, job, below_surface=True)
    assert found[12] == pytest.approx(2100 - job["grid"]["surface"], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", table("depth,dt", DEPTH, 1e6 / SPEED), "us/ft"),
        ("a.csv", table("depth,vp", DEPTH, SPEED / 1e3), "km/s"),
        ("a.csv", table("depth,vp", -DEPTH, SPEED), "positive down"),
        ("a.csv", table("depth,vp", DEPTH + 2000, SPEED), "below_surface"),
        ("a.csv", table("depth (s),vp", DEPTH, SPEED), "unit of its depths"),
        ("a.las", las(DEPTH, {"GR.API": DEPTH}), "dataset"),
        ("a.las", "not a log\n", "LAS"),
    ],
    ids=lambda x: x[:12],
)
def test_a_doubtful_log_is_refused(tmp_path, name, text, cause):
    with pytest.raises(parwri.InputError, match=cause):
        start(tmp_path, name, text)


def test_a_model_whose_title_speaks_of_depth_is_no_log(tmp_path):
    model = small_job()["model"]["true"]
    text = table("# vp by depth and distance", *model.T, mark=" ")
    assert start(tmp_path, "a.txt", text) == pytest.approx(model, rel=1e-5)


@pytest.mark.parametrize("absurd", [1.0, 9999.0])
def test_impossible_sonic_samples_are_gaps_and_are_named(tmp_path, absurd):
    sonic = np.where(abs(DEPTH - 200) < 20, absurd, 0.3048e6 / SPEED)
    (tmp_path / "w.las").write_text(las(DEPTH, {"DT.US/F": sonic}))
    job = small_job()
    job["model"]["start"] = str(tmp_path / "w.las")
    problem = prepare(job, inverting=True)
    assert problem.earth.start.velocity[8] == pytest.approx(2000, rel=1e-3)
    assert any("between 180.5 and 219.5 m, give impossible" in note for note in problem.notes)


def test_a_sonic_under_the_wrong_unit_is_refused(tmp_path):
    with pytest.raises(parwri.InputError, match="Is its unit truly us/m"):
        start(tmp_path, "w.las", las(DEPTH, {"DT.US/M": 55 + 0 * DEPTH}))


def test_feet_that_only_the_well_section_names(tmp_path):
    text = las(DEPTH / 0.3048, {"VP.F/S": SPEED / 0.3048}, "FT").replace("DEPT.FT", "DEPT.")
    assert start(tmp_path, "w.las", text)[8] == pytest.approx(2000, rel=1e-3)
