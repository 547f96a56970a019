"""Headers against their standards, and positions through every conversion."""

import struct

import numpy as np
import pytest
import records
from helpers import cli
from hypothesis import given
from hypothesis import strategies as st

from parwri.inputs.traces.geometry import scan
from parwri.io.traces.formats import open_traces
from parwri.job.data import DataTable

ONES = np.ones((4, 8))


def scanned(path, ndim=2, **keys):
    return scan(DataTable(path=str(path), **keys), ndim)


def line(tmp_path, **keys):
    places = {"SOURCE_LOCATION": "100 0 2", "RECEIVER_LOCATION": [f"{x} 0 2" for x in (2, 3, 4, 5)]}
    return records.seg2(tmp_path / "shot17.seg2", ONES, **places | keys)


@pytest.mark.parametrize(
    ("stated", "x"), [({}, 30.48), ({"unit": "ft"}, 30.48), ({"unit": "m"}, 100)]
)
def test_feet_in_seg2_are_converted_once(tmp_path, stated, x):
    assert scanned(line(tmp_path, UNITS="FEET"), **stated).survey.sources[0, 1] == pytest.approx(x)


def test_seg2s_datum_polarity_sensors_and_numbers(tmp_path):
    keys = {
        "DATUM": 350,
        "POLARITY": [1, 1, -1, 1],
        "RECEIVER": "ACCELEROMETER",
        "SOURCE": "HAMMER",
    }
    found = scanned(line(tmp_path, RECEIVER_STATION_NUMBER=[21, 22, 23, 24], **keys))
    assert set(found.survey.receivers[:, 0]) == {-352}
    assert found.files[0].traces(0, 4).amplitudes()[:, 0].tolist() == [1, 1, -1, 1]
    assert found.survey.kinds == ("vertical", "vertical")
    assert any("accelerometers" in note for note in found.notes)
    assert found.survey.field.words("shot", 1) == ["record 17"]
    assert found.survey.field.words("receiver", 3) == ["station 23"]


def test_a_seg2_date_in_any_form_is_no_damage(tmp_path):
    raw = line(tmp_path).read_bytes()
    texts = [b"ACQUISITION_DATE 2021-10-25\0", b"ACQUISITION_TIME 10:00:00.0\0"]
    more = b"".join(struct.pack("<H", len(text) + 2) + text for text in texts)
    pointers = np.frombuffer(raw[32:48], "<u4") + np.uint32(len(more))
    (path := tmp_path / "dated.seg2").write_bytes(raw[:32] + pointers.tobytes() + more + raw[48:])
    assert scanned(path).survey.count == 4


def test_revision_2s_receiver_depth_and_interval(tmp_path):
    extension = {41: [300.0] * 4, 145: [31.25] * 4}
    path = records.segy(tmp_path / "a.sgy", ONES, revision=2, extension=extension, gelev=0, dt=31)
    found = scanned(path)
    assert set(found.survey.receivers[:, 0]) == {300}
    assert found.interval == pytest.approx(31.25e-6)


@pytest.mark.parametrize("blank", [b" ", b"\x40"])
def test_blanks_in_revision_0s_unassigned_bytes(tmp_path, blank):
    raw = records.segy(path := tmp_path / "a.sgy", ONES).read_bytes()
    path.write_bytes(raw[:3260] + blank * 340 + raw[3600:])
    assert scanned(path).survey.count == 4


@pytest.mark.parametrize(("code", "kind"), [(7, "vertical"), (8, "crossline"), (9, "inline")])
def test_distributed_sources_are_forces(tmp_path, code, kind):
    path = records.segy(tmp_path / "a.sgy", ONES, trid=12, SourceType=code)
    assert scanned(path).survey.kinds == (kind, "vertical")


@given(
    st.sampled_from(["seg2", "feet", "revision 1", "revision 2"]),
    st.lists(st.sampled_from([".sgy", ".su"]), min_size=1, max_size=3),
    st.sampled_from([0.0, 1e3, 5.4e6, 9.9e6, 3e8, 5e9]),
    st.integers(0, 99),
)
def test_positions_survive_every_conversion_or_it_is_refused(
    tmp_path_factory, kind, chain, north, seed
):
    folder = tmp_path_factory.mktemp("chain")
    z, y, x = np.random.default_rng(seed).uniform(1, 900, (3, 5))
    y, x = y + north, x + north / 10
    if kind in ("seg2", "feet"):
        texts = [f"{a:.4f} {b:.4f} {-c:.4f}" for a, b, c in zip(x, y, z, strict=True)]
        keys = {"SOURCE_LOCATION": texts[0], "RECEIVER_LOCATION": texts[1:]}
        path = records.seg2(
            folder / "a.seg2", ONES, UNITS="FEET" if kind == "feet" else "METERS", **keys
        )
    elif kind == "revision 2":
        extension = {97: [x[0]] * 4, 105: [y[0]] * 4, 113: x[1:], 121: y[1:], 41: z[1:]}
        path = records.segy(folder / "a.sgy", ONES, revision=2, extension=extension)
    else:
        path = records.segy(folder / "a.sgy", ONES, sx=x[0], gx=x[1:], gy=y[1:] % 1e9, scalco=-100)
    expected = np.vstack(scanned(path, 3).survey.ends())
    for step, suffix in enumerate(chain):
        target = folder / f"{step}{suffix}"
        if cli("convert", path, target) == 2:
            assert north > 1e8
            assert not target.exists()
            return
        path = target
        assert open_traces(path).count == 4
        assert np.abs(np.vstack(scanned(path, 3).survey.ends()) - expected).max() < 0.0051
