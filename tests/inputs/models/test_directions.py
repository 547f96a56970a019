"""Models whose files say where each value lies, in an order of their own."""

import numpy as np
import pytest

from parwri import InputError
from parwri.earth.grid import Grid
from parwri.inputs.models.load import load_model
from parwri.io.text.places import read_positions
from parwri.job.model import ModelTable

GRID = Grid((5, 7), (25.0, 50.0), (0.0, 100.0))
Z, X = np.meshgrid(GRID.coordinates(0), GRID.coordinates(1), indexing="ij")
MODEL = 1600 + Z + X / 10


def load(path, **keys):
    return load_model(ModelTable(path=str(path), **keys), GRID, "velocity")


@pytest.mark.parametrize("keys", [{}, {"spacing": (25.0, 50.0)}])
def test_rsf_axes_that_run_backwards(tmp_path, keys):
    MODEL[::-1, ::-1].T.astype("<f4").tofile(tmp_path / "v@")
    axes = "n1=5 d1=-0.025 o1=0.1 unit1=km n2=7 d2=-50 o2=400 unit2=m"
    (tmp_path / "v.rsf").write_text(f'{axes} data_format="native_float" in="v@"')
    assert load(tmp_path / "v.rsf", **keys) == pytest.approx(MODEL)


def test_a_list_of_points(tmp_path):
    rows = np.random.default_rng(0).permutation(np.c_[X.ravel() / 1e3, Z.ravel(), MODEL.ravel()])
    np.savetxt(path := tmp_path / "v.txt", rows, header="x_km z v")
    assert load(path) == pytest.approx(MODEL)
    for table, header, cure in (
        (rows, "", "put a line"),
        (np.delete(rows, rows[:, 1].argmax(), 0), "x z v", "regular grid"),
    ):
        np.savetxt(path, table, header=header)
        with pytest.raises(InputError, match=f"list of points.*{cure}"):
            load(path)


def test_a_line_break_in_a_quoted_cell(tmp_path):
    (path := tmp_path / "s.csv").write_text('name,x,depth\n"A\nagain",100,25\nB,500,30\n')
    assert read_positions(path, "source", 2, []).tolist() == [[25, 100], [30, 500]]
    path.write_text(path.read_text() + "C,7,?\n")
    with pytest.raises(InputError, match="line 5"):
        read_positions(path, "source", 2, [])
