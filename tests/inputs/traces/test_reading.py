"""Files written by segyio, or byte by byte, read back through a job's [data] table."""

import json
import struct
import tracemalloc

import numpy as np
import pytest
import segyio
from helpers import cli, present, relative
from scipy.special import hankel1

from parwri import InputError
from parwri.inputs.traces.geometry import scan
from parwri.inputs.traces.spectra import read_spectra
from parwri.io.traces.formats import open_traces
from parwri.job.data import DataTable
from parwri.parallel.comm import Comm
from parwri.survey.records import check_nyquist

DT, TIMES = 0.002, 0.002 * np.arange(400)
FREQUENCY, DAMPING = np.array([3.3, 11.0]), np.array([0.0, 1.5])
PAIRS = [(sx, gx) for sx in (100, 250, 400) for gx in range(sx, sx + 200, 50)]


def arrival(sx, gx):
    return 0.3 + (gx - sx) / 2000 + sx / 1e4


def pulse(t):
    return 1e4 * np.exp(-((t / 0.02) ** 2))


def write(path, pairs=PAIRS, headers=lambda sx, gx: {}, sample_format=5, endian="big", binary=None):
    spec = segyio.spec()
    spec.format, spec.samples, spec.tracecount, spec.endian = (
        sample_format,
        TIMES * 1e3,
        len(pairs),
        endian,
    )
    with segyio.create(path, spec) as file:
        file.bin.update(binary or {})
        for i, (sx, gx) in enumerate(pairs):
            fields = {
                "sx": sx * 10,
                "gx": gx * 10,
                "scalco": -10,
                "sdepth": 2,
                "gelev": -3,
                "scalel": 10,
                "dt": 2000,
                "ns": 400,
            }
            fields |= headers(sx, gx)
            file.header[i] = {
                getattr(segyio.su, name): round(value) for name, value in fields.items()
            }
            file.trace[i] = pulse(TIMES + fields.get("delrt", 0) / 1e3 - arrival(sx, gx)).astype(
                file.dtype
            )
    return path


def read(path, ndim=2, **options):
    return read_spectra(
        scan(DataTable(path=str(path), **options), ndim), FREQUENCY, DAMPING, Comm()
    )[0]


def assert_right(spectra, tolerance=1e-5, shift=0.0):
    survey, omega = spectra.survey, spectra.omega
    assert survey.sources == pytest.approx(
        np.array([[20, x - shift] for x in (100, 250, 400)]), abs=0.02
    )
    assert survey.receivers == pytest.approx(
        np.array([[30, x - shift] for x in range(100, 600, 50)]), abs=0.02
    )
    assert survey.count == len(PAIRS)
    for sx, gx in PAIRS:
        exact = (
            1e4 * 0.02 * np.sqrt(np.pi) * np.exp(1j * omega * arrival(sx, gx) - (omega * 0.01) ** 2)
        )
        assert relative(spectra.values[:, PAIRS.index((sx, gx))], exact) < tolerance


@pytest.mark.parametrize("endian", ["big", "little"])
@pytest.mark.parametrize("sample_format", [1, 2, 3, 5, 6])
def test_formats_and_byte_orders(tmp_path, sample_format, endian):
    assert_right(read(write(tmp_path / "A.SEGY", sample_format=sample_format, endian=endian)), 1e-3)


def test_shuffled_delayed_traces_in_several_files(tmp_path):
    pairs = [PAIRS[i] for i in np.random.default_rng(0).permutation(len(PAIRS))]
    for name, part in (("a", pairs[:5]), ("b", [*pairs[5:], pairs[0]])):
        write(tmp_path / f"{name}.sgy", part, lambda sx, gx: {"delrt": gx // 5 - 50})
    assert_right(read(tmp_path / "*.sgy"))


def test_su_and_back(tmp_path):
    assert (
        cli(
            "convert",
            write(tmp_path / "a.sgy", headers=lambda *_: {"delrt": 40}),
            tmp_path / "b.su",
        )
        == 0
    )
    assert cli("convert", tmp_path / "b.su", tmp_path / "c.sgy") == 0
    assert_right(read(tmp_path / "b.su"))
    assert_right(read(tmp_path / "c.sgy"))
    assert (
        cli(
            "plot",
            tmp_path / "a.sgy",
            tmp_path / "b.su",
            "--shot",
            3,
            "--output",
            tmp_path / "g.png",
        )
        == 0
    )
    assert cli("plot", tmp_path / "a.sgy", "--shot", 4, "--output", tmp_path / "h.png") == 2


def test_feet(tmp_path):
    def feet(sx, gx):
        return {
            k: v * 1000 / 0.3048
            for k, v in {"sx": sx, "gx": gx, "sdepth": 20, "gelev": -30}.items()
        } | {"scalco": -1000, "scalel": -1000}

    assert_right(
        read(write(tmp_path / "a.sgy", headers=feet, binary={segyio.BinField.MeasurementSystem: 2}))
    )


def test_overrides(tmp_path):
    path = write(
        tmp_path / "a.sgy",
        headers=lambda sx, gx: {"sx": 0, "cdpx": sx * 10, "gelev": 3, "sdepth": 0, "dt": 4000},
    )
    with pytest.raises(InputError, match="sample interval"):
        read(path)
    assert_right(
        read(path, headers={"source_x": 181}, elevation_positive="down", source_z=20.0, dt=DT)
    )


def test_map_coordinates(tmp_path):
    def on_map(sx, gx):
        east, north = np.sin(np.radians(35)), np.cos(np.radians(35))
        place = {
            "sx": 5e5 + sx * east,
            "sy": 6.1e6 + sx * north,
            "gx": 5e5 + gx * east,
            "gy": 6.1e6 + gx * north,
        }
        return {name: 100 * value for name, value in place.items()} | {"scalco": -100}

    path = write(tmp_path / "a.sgy", headers=on_map)
    assert_right(read(path), shift=100)
    assert_right(read(path, origin=(5e5, 6.1e6), azimuth=35.0))
    notes = scan(DataTable(path=str(path), origin=(5e5, 6.1e6), azimuth=36.0), 2).notes
    assert float(notes[-1].removeprefix("largest distance from the line: ")[:-2]) == pytest.approx(
        550 * np.sin(np.radians(1)), abs=0.02
    )
    assert read(path, 3, origin=(5e5, 6.1e6), azimuth=125.0).survey.sources[:, 1:].sum(
        axis=0
    ) == pytest.approx([750, 0], abs=0.05)


def test_snap_merges_jittered_receivers(tmp_path):
    assert_right(
        read(write(tmp_path / "a.sgy", headers=lambda sx, gx: {"gx": gx * 10 + sx // 50}), snap=5.0)
    )


def test_dead_zero_and_non_finite_traces_are_masked(tmp_path):
    path = write(
        tmp_path / "a.sgy", headers=lambda sx, gx: {"trid": 2 if (sx, gx) == (100, 250) else 1}
    )
    with segyio.open(path, "r+", ignore_geometry=True) as file:
        file.trace[0], file.trace[5] = np.zeros(400, "f4"), np.full(400, np.nan, "f4")
    spectra, note = read_spectra(scan(DataTable(path=str(path)), 2), FREQUENCY, DAMPING, Comm())
    assert spectra.survey.count == len(PAIRS) - 3 and np.isfinite(spectra.values).all()
    assert note[0].startswith("1 zero and 1 non-finite")


def test_mutes_follow_the_offset(tmp_path):
    path = write(tmp_path / "a.sgy")
    early, late = ({"time": time, "velocity": 2000.0, "taper": 0.02} for time in (0.2, 0.45))
    assert_right(read(path, mute_before=early, mute_after=late, taper=0.1))
    assert np.abs(read(path, mute_before=late).values).max() < 1e-6
    assert np.abs(read(path, mute_after=early).values).max() < 1e-6


def test_spreading_turns_a_point_source_into_a_line_source(tmp_path):
    path = write(tmp_path / "a.sgy")
    plain, corrected = (
        read(path, **options).values[1, 0] for options in ({}, {"spreading": 2000.0})
    )
    k, r = (2 * np.pi * 11 + 1.5j) / 2000, 2000 * arrival(100, 100)
    assert corrected / plain == pytest.approx(
        0.25j * hankel1(0, k * r) / (np.exp(1j * k * r) / (4 * np.pi * r)), rel=0.04
    )


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda b: b[:-7], "truncated"),
        (lambda b: b[:100], "truncated"),
        (lambda b: b[:3600], "no traces"),
        (lambda b: b[:3500] + struct.pack(">BBhh", 1, 0, 1, 30000) + b[3506:], "truncated"),
        (
            lambda b: (
                b[:3268]
                + struct.pack(">I", 2**31)
                + b[3272:3500]
                + b"\2\0"
                + b[3502:3714]
                + b"\0\0"
                + b[3716:]
            ),
            "truncated",
        ),
        (lambda b: b[:3224] + struct.pack(">h", 4) + b[3226:], "fixed point"),
    ],
)
def test_damaged_files_are_refused_in_little_memory(tmp_path, damage, cause):
    path = write(tmp_path / "a.sgy")
    open_traces(path)  # what is imported for it does not count
    path.write_bytes(damage(path.read_bytes()))
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        open_traces(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_no_geometry_and_nyquist(tmp_path):
    with pytest.raises(InputError, match="no geometry"):
        read(write(tmp_path / "a.sgy", headers=lambda *_: {"sx": 0, "gx": 0}))
    with pytest.raises(InputError, match="Nyquist"):
        check_nyquist(np.array([250.0]), DT)


def test_public_files_give_their_published_values(public_data, capsys):
    for name, expected in json.loads(
        present(public_data / "formats/expected.json").read_text()
    ).items():
        code, (out, err) = cli("info", public_data / name, "--json"), capsys.readouterr()
        interval = max(expected["dt_us"], expected.get("dt_trace_us", 0))
        if expected["traces"] == 0 or interval <= 0:
            assert code == 2 and ("no traces" in err or "no valid sample interval" in err)
            continue
        found = json.loads(out)
        assert found["dt"] == interval / 1e6
        assert all(
            found[key] == pytest.approx(expected[key])
            for key in ("traces", "samples", "min", "max")
        ), name
        assert open_traces(public_data / name).read(0, found["traces"]).sum() == pytest.approx(
            expected["sum"]
        )
