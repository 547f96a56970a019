"""Files as other programs write them, and parwri's as other programs read them."""

import struct

import h5py
import numpy as np
import pytest
import records
import segyio
from helpers import cli, small_job

import parwri
from parwri.inputs.problem import prepare
from parwri.io.traces.formats import open_traces

Z, X = 25.0 * np.arange(21), 12.5 * np.arange(61)
SPEED = 1800 + Z + 0.1 * X[:, None]  # (x, z)


def netcdf4(path, values=SPEED, z=Z, unit="m", **attributes):
    with h5py.File(path, "w") as file:
        file["vp"] = values
        file["vp"].attrs.update(attributes)
        for axis, (name, nodes) in enumerate({"x": X, "depth": z}.items()):
            file[name] = nodes / (1000 if unit == "km" else 1)
            file[name].make_scale(name)
            file[name].attrs.update({"units": np.bytes_(unit)} if unit else {})
            file["vp"].dims[axis].attach_scale(file[name])
    return str(path)


def start_from(model):
    job = small_job()
    job["model"]["start"] = model
    return prepare(job, inverting=True).earth.start.velocity


@pytest.mark.parametrize("unit", ["m", "km", None])
def test_netcdf4_is_read_by_its_named_axes_and_its_packing(tmp_path, unit):
    packed = np.rint((SPEED - 2000) / 0.05).astype("i2")
    path = netcdf4(tmp_path / "v.nc", packed, unit=unit, scale_factor=[0.05], add_offset=[2000.0])
    assert start_from(path) == pytest.approx(SPEED[::2].T, abs=0.05)


def test_netcdf4_with_gaps_or_rising_heights_is_refused(tmp_path):
    with pytest.raises(parwri.InputError, match="must be finite"):
        start_from(netcdf4(tmp_path / "v.nc", _FillValue=[SPEED[4, 7]]))
    with pytest.raises(parwri.InputError, match="z must rise"):
        start_from(netcdf4(tmp_path / "w.nc", z=Z[::-1]))


def test_zeros_for_air_are_refused_with_the_key_that_takes_them():
    model = np.full((21, 31), 2000.0)
    model[0], model[1, :9] = 0, 0
    with pytest.raises(parwri.InputError, match=r"air, state the ground as `grid\.surface`"):
        start_from(model)


@pytest.mark.parametrize(("dz", "warned"), [(0.0125, True), (0.0005, True), (12.5, False)])
def test_a_depth_step_that_segy_rounds_gets_a_warning(tmp_path, capsys, dz, warned):
    np.save(tmp_path / "v.npy", SPEED)
    assert cli("convert", tmp_path / "v.npy", tmp_path / "v.sgy", "--set", f"spacing={dz}") == 0
    with segyio.open(tmp_path / "v.sgy", ignore_geometry=True) as file:
        assert (file.samples[1] != pytest.approx(dz)) == warned
    assert ("off by" in capsys.readouterr().out) == warned


@pytest.mark.parametrize(("samples", "stated"), [(50001, -9999), (70000, 70000 - 2**16)])
def test_su_traces_that_are_too_long_for_their_header(tmp_path, samples, stated):
    traces = np.random.default_rng(0).normal(size=(6, samples)).astype("<f4")
    header = bytes(114) + struct.pack("<hH", stated, 10) + bytes(122)
    (tmp_path / "long.su").write_bytes(b"".join(header + trace.tobytes() for trace in traces))
    assert np.array_equal(open_traces(tmp_path / "long.su").read(0, 6), traces)


def test_seg2_of_revision_zero_with_no_terminators(tmp_path):
    traces = np.arange(24.0).reshape(3, 8)
    raw = bytearray(records.seg2(tmp_path / "a.dat", traces).read_bytes())
    raw[2:4], raw[8:14] = bytes(2), bytes(6)
    (tmp_path / "a.dat").write_bytes(raw)
    file = open_traces(tmp_path / "a.dat")
    assert file.dt == records.DT and np.array_equal(file.read(0, 3), traces)


def test_a_fraction_of_a_microsecond_is_copied_as_revision_2(tmp_path, capsys):
    path = records.seg2(tmp_path / "a.dat", np.ones((3, 40000)), SAMPLE_INTERVAL=62.5e-6)
    assert cli("convert", path, tmp_path / "a.sgy") == 0
    copy, out = open_traces(tmp_path / "a.sgy"), capsys.readouterr().out
    assert copy.intervals(copy.traces(0, 3)) == pytest.approx(62.5e-6, rel=1e-9)
    assert "will take 62 µs" in out and "cannot open traces of 40000 samples" in out
    assert cli("convert", path, tmp_path / "a.su") == 2


def test_a_wavelets_lag_time_is_named(tmp_path):
    job = small_job()
    wavelet = records.segy(tmp_path / "w.sgy", records.pressure()[:1], lagb=16)
    job["survey"]["wavelet"] = {"path": str(wavelet)}
    notes = prepare(job, inverting=True).notes
    assert any("lag time B (`lagb`) is 16 ms, and is ignored" in note for note in notes)
