"""Exported models, as other programs read them."""

from itertools import pairwise

import numpy as np
import pytest
import records
import segyio
import xarray
from helpers import cli

import parwri
from parwri.earth.grid import MapFrame
from parwri.inputs.models.load import open_file
from parwri.io.native.result import write_result
from parwri.job.model import ModelTable

FRAME = MapFrame((451_234.567, 6_201_234.891), 35.0)
ALONG = np.array([np.sin(np.radians(35)), np.cos(np.radians(35))])
GRIDS = {
    "2D": ((25.0, 12.5), (-50.0, -50.0)),
    "2D, coarse": ((50.0, 50.0), (-12.25, 100.0)),
    "3D": ((40.0, 30.0, 20.0), (10.0, -60.0, 35.0)),
}


@pytest.fixture(params=GRIDS)
def marked(request, tmp_path):
    """A result with one fast node, and that node's easting, northing and depth."""
    spacing, origin = GRIDS[request.param]
    velocity, node = np.full((6, 5, 7)[-len(spacing) :], 2000.0), (3, 2, 4)[-len(spacing) :]
    velocity[node] = 3000
    result = parwri.Result(velocity, None, spacing, origin, "finished", [], [], FRAME.saved())
    write_result(tmp_path / "result.h5", result, "{}")
    z, *y, x = np.add(origin, np.multiply(node, spacing))
    return result, [*(FRAME.origin + x * ALONG + sum(y) * ALONG[::-1] * [-1, 1]), z]


def by_segyio(path):
    with segyio.open(path) as file:
        trace, sample = np.unravel_index(file.trace.raw[:].argmax(), file.trace.raw[:].shape)
        header, field = file.header[int(trace)], segyio.TraceField
        scale = -header[field.SourceGroupScalar]
        assert len(file.xlines) == 7
        return header[field.CDP_X] / scale, header[field.CDP_Y] / scale, file.samples[sample]


def by_xarray(path):
    with xarray.open_dataset(path) as file:
        node = file.velocity.isel(file.velocity.argmax(...))
        assert (node.units, node.z.units, node.easting.units) == ("m/s", "m", "m")
        return float(node.easting), float(node.northing), float(node.z)


def by_numpy(path):
    table = np.genfromtxt(path, names=True, delimiter="," if path.suffix == ".csv" else None)
    return tuple(table[table["velocity"].argmax()][["x", "y", "z"]])


READERS = {".sgy": by_segyio, ".nc": by_xarray, ".xyz": by_numpy, ".csv": by_numpy}


@pytest.mark.parametrize("suffix", READERS)
def test_a_marked_node_lies_within_a_centimetre_of_its_place_on_the_map(marked, suffix, tmp_path):
    assert cli("convert", tmp_path, target := tmp_path / f"v{suffix}") == 0
    assert np.linalg.norm(np.subtract(READERS[suffix](target), marked[1])) < 0.01


def test_the_grid_and_the_map_survive_a_chain_of_conversions(marked, tmp_path):
    chain = [tmp_path / name for name in ("result.h5", "a.sgy", "b.nc", "c.h5")]
    for pair in pairwise(chain):
        assert cli("convert", *pair) == 0
    stored, result = open_file(ModelTable(path=str(chain[-1]))), marked[0]
    assert np.array_equal(stored.read(), result.velocity)
    assert (stored.spacing, stored.origin, stored.frame) == (result.spacing, result.origin, FRAME)


def test_a_result_keeps_the_line_that_was_fitted_to_its_stations(tmp_path):
    places = {}
    for end, x in (("s", records.SX), ("g", records.GX)):
        places[f"{end}x"], places[f"{end}y"] = 100 * (FRAME.origin + np.outer(x, ALONG)).T
    job = records.job(records.segy(tmp_path / "s.sgy", records.pressure(), scalco=-100, **places))
    job["stage"][0] |= {"iterations": 1, "method": "fwi"}
    job["data"] |= {"measure": False, "condition": False}
    arrays = parwri.invert(job, output=tmp_path / "run").arrays
    assert cli("convert", tmp_path / "run", tmp_path / "v.nc") == 0
    with xarray.open_dataset(tmp_path / "v.nc") as file:
        shot = file.interp(x=arrays["survey/sources"][4, 1])
        expected = FRAME.origin + records.SHOTS[4] * ALONG
        assert [shot.easting, shot.northing] == pytest.approx(expected, abs=0.01)
