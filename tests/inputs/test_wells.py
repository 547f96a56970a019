"""Wells: where they lie, what they show, and that they steer only when asked to."""

import numpy as np
import pytest
import records
from helpers import small_job, small_job_3d

import parwri
from parwri.inputs.problem import prepare

LAS = """~Version
VERS. 2.0 :
WRAP. NO :
~Well
NULL. -999.25 :
~Curve
DEPT.FT :
GR  .API :
DT  .US/F :
~ASCII
"""


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    """2000 + z m/s from 50 to 400 m, as a sonic log in feet with a gap."""
    monkeypatch.chdir(tmp_path)
    depth = np.arange(50.0, 400.1, 0.5)
    sonic = np.where(np.abs(depth - 200) < 3, -999.25, 0.3048e6 / (2000 + depth))
    rows = "".join(f"{z / 0.3048} 80 {dt}\n" for z, dt in zip(depth, sonic, strict=True))
    (tmp_path / "a.las").write_text(LAS + rows)


def well(job, **keys):
    return prepare(job | {"well": [{"log": "a.las", **keys}]}, inverting=True).wells[0]


def test_a_vertical_well_hangs_from_its_zero_and_ends_with_the_grid():
    found = well(small_job(), x=310.0, z=150.0)
    z, x = found.points.T
    assert (found.name, z[0], *np.unique(x)) == ("a", pytest.approx(200), 310)
    assert 485 < z[-1] <= 500
    assert found.velocity[1:] == pytest.approx(1850 + z[1:], rel=1e-3)


def test_a_deviated_well_follows_its_measured_depth(tmp_path):
    (tmp_path / "path.csv").write_text("md,x,y,z\n0,100,60,0\n100,100,60,100\n350,300,210,100\n")
    found = well(small_job_3d(), path="path.csv")
    along = found.velocity - 2000
    flat = along > 130
    assert found.points[flat, 0] == pytest.approx(100)
    expected = np.array([60, 100]) + np.outer(along[flat] - 100, [0.6, 0.8])
    assert found.points[flat, 1:] == pytest.approx(expected, abs=1)


def test_a_well_is_placed_on_the_map_of_the_shot_records(tmp_path):
    ends = {"sx": 6 * records.SX, "sy": 8 * records.SX, "gx": 6 * records.GX, "gy": 8 * records.GX}
    path = records.segy(
        tmp_path / "s.sgy", records.pressure(), **{k: x + 5e6 for k, x in ends.items()}
    )
    job = records.job(path, origin=[5e5, 5e5], azimuth=np.degrees(np.arctan2(3, 4)))
    job["well"] = [{"log": "a.las", "easting": 5e5 + 300 + 80, "northing": 5e5 + 400 - 60}]
    problem = prepare(job, inverting=True)
    assert problem.wells[0].points[:, 1] == pytest.approx(500)
    assert "well a lies up to 100 m off the line, and is moved onto it" in problem.notes


def test_a_well_steers_only_with_a_tie(capsys):
    job = small_job(method="fwi")
    free = parwri.invert(job)
    shown = parwri.invert(job | {"well": [{"log": "a.las", "x": 375.0}]}, verbose=True)
    assert np.array_equal(shown.velocity, free.velocity)
    z = shown.arrays["wells/1/points"][:, 0]
    before = np.sqrt(np.mean((2000 / (2000 + z) - 1) ** 2))
    assert f"difference from well a: {before:.1%} ->" in "".join(capsys.readouterr())
    tied = parwri.invert(job | {"well": [{"log": "a.las", "x": 375.0, "tie": 0.01}]})
    assert tied.velocity[3:16, 15] == pytest.approx(2000 + 25 * np.arange(3, 16), rel=0.014)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "one of `x`, `easting` and `path`"),
        ({"x": 900.0}, "its log lies at"),
        ({"easting": 1.0, "northing": 2.0}, "only shot records put the grid on the map"),
        ({"x": 100.0, "curve": "VS"}, "VS"),
        ({"x": 100.0, "log": "none.las"}, "does not exist"),
        ({"path": "short.csv"}, "md rises by at least their distance"),
    ],
)
def test_a_well_that_cannot_be_placed_is_refused(tmp_path, keys, message):
    (tmp_path / "short.csv").write_text("md,x,z\n0,100,0\n100,100,300\n")
    with pytest.raises(parwri.InputError, match=rf"well\[0\].*{message}"):
        well(small_job(), **keys)
