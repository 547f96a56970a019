"""SEG-Y models of other programs lie where their coordinates say."""

import h5py
import numpy as np
import pytest
import records
from helpers import cli

from parwri import InputError
from parwri.inputs.models.load import open_file
from parwri.inputs.problem import prepare
from parwri.job.model import ModelTable

Z = 25.0 * np.arange(15)


def velocity(x, y=0.0):
    return 1800 + np.add.outer(np.add(x / 5, np.divide(y, 7)), Z)


def model(folder, x, east=None, north=0.0, y=0.0):
    east = x if east is None else east
    fields = {"CDP_X": 10 * east, "CDP_Y": 10 * north, "sx": 0, "gx": 0}
    return str(records.segy(folder / "v.sgy", velocity(x, y), **fields))


def started(folder, start, grid=None, fields=None, **data):
    job = records.job(records.segy(folder / "s.sgy", records.pressure(), **fields or {}), **data)
    job["model"]["start"] = start
    problem = prepare(job | {"grid": job["grid"] | (grid or {})}, inverting=True)
    warnings = [line for line in problem.notes if "warning" in line]
    return np.moveaxis(problem.earth.start.velocity, 0, -1), warnings


@pytest.mark.parametrize(
    ("x", "keys"),
    [
        (25.0 * np.arange(49)[::-1], {}),
        (25.0 * np.arange(-8, 60), {}),
        (np.arange(1400, -300, -12.5), {"spacing": [25.0, 12.5]}),
    ],
)
def test_a_line_along_x(tmp_path, x, keys):
    found, warnings = started(tmp_path, {"path": model(tmp_path, x), **keys})
    assert found == pytest.approx(velocity(25.0 * np.arange(49)))
    assert warnings == []


@pytest.mark.parametrize("sign", [1, -1])
def test_a_line_on_the_map_of_the_shot_records(tmp_path, sign):
    x, fields = 25.0 * np.arange(-4, 55), {}
    for end, along in (("s", records.SX), ("g", records.GX)):
        fields |= {f"{end}x": 5e6 + 6 * sign * along, f"{end}y": 6e7 + 8 * sign * along}
    path = model(tmp_path, x, 5e5 + 0.6 * sign * x, 6e6 + 0.8 * sign * x)
    frame = {"origin": [5e5, 6e6], "azimuth": np.degrees(np.arctan2(3 * sign, 4 * sign))}
    found, warnings = started(tmp_path, path, fields=fields, **frame)
    assert found == pytest.approx(velocity(25.0 * np.arange(49)), rel=1e-5)
    assert warnings == []


@pytest.mark.parametrize("indexing", ["xy", "ij"])
def test_a_volume_needs_no_shape_or_order(tmp_path, indexing):
    x, y = (
        a.ravel() for a in np.meshgrid(25.0 * np.arange(49), [50.0, 25, 0, -25], indexing=indexing)
    )
    found, warnings = started(tmp_path, model(tmp_path, x, north=y, y=y), {"dy": 25.0, "ny": 3})
    assert found == pytest.approx(velocity(*np.meshgrid(25.0 * np.arange(49), [0, 25.0, 50])))
    assert warnings == []


@pytest.mark.parametrize(
    ("east", "words"),
    [(1.0 + np.arange(49), "are 1 m apart"), (5e3 + 25 * np.arange(49), "lie at x = 5000 to 6200")],
)
def test_coordinates_that_cannot_be_meant_get_a_warning(tmp_path, east, words):
    x = 25.0 * np.arange(49)
    found, warnings = started(tmp_path, model(tmp_path, x, east))
    assert found == pytest.approx(velocity(x))
    assert words in warnings[0]


def test_shuffled_traces_are_refused(tmp_path):
    with pytest.raises(InputError, match="not in the order of their coordinates"):
        started(tmp_path, model(tmp_path, 25.0 * np.random.default_rng(0).permutation(49)))


def test_convert_turns_a_line_that_runs_west(tmp_path):
    x = 300 + 25.0 * np.arange(9)
    assert cli("convert", model(tmp_path, x[::-1]), tmp_path / "v.h5", "--set", "spacing=25.0") == 0
    with h5py.File(tmp_path / "v.h5") as file:  # and a file that is open elsewhere can be read
        stored = open_file(ModelTable(path=file.filename))
        assert (velocity(x) == stored.read().T).all()
    assert stored.origin == (0, 300)


def test_rsf_of_size_zero_is_text(tmp_path):
    (tmp_path / "v.txt").write_text("1 2 3 4 5 6")
    (tmp_path / "v.rsf").write_text("n1=3 n2=2 esize=0 in=v.txt")
    assert open_file(ModelTable(path=str(tmp_path / "v.rsf"))).read().T.ravel().tolist() == [
        1,
        2,
        3,
        4,
        5,
        6,
    ]
