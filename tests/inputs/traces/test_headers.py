"""Headers that are obeyed give the exact spectra. Those that cannot be obeyed are named."""

import json

import numpy as np
import pytest
import segyio
from helpers import cli, relative, write_job
from records import DEPTHS, DT, GX, RECEIVERS, SHOTS, SPEED, SX, job, pressure, seg2, segy
from scipy.special import hankel1

from parwri import InputError
from parwri.inputs.problem import prepare
from parwri.inputs.traces.spectra import read_spectra
from parwri.io.traces.formats import open_traces
from parwri.parallel.comm import Comm
from parwri.survey.wavelet import Ricker

CLEAN, FREQUENCY = pressure(), np.array([5.0, 9.0])
OMEGA = 2 * np.pi * FREQUENCY[:, None] + 0j
CROOKED = {"sy": 2000 * np.sin(SX / 90), "gy": 2000 * np.sin(GX / 90)}
EXACT = Ricker(8, 0.2).spectrum(OMEGA) * 0.25j * hankel1(0, OMEGA / SPEED * np.hypot(GX - SX, 200))


def said(path, **data):
    return "\n".join(prepare(job(path, **data), inverting=True).notes)


def assert_exact(path, tolerance=1e-3, **data):
    """Returns what was said."""
    problem = prepare(job(path, **data), inverting=True)
    spectra, notes = read_spectra(problem.source, FREQUENCY, 0 * FREQUENCY, Comm())
    assert spectra.survey.sources == pytest.approx(np.c_[0 * SHOTS + DEPTHS[0], SHOTS], abs=0.15)
    assert spectra.survey.receivers == pytest.approx(np.c_[0 * RECEIVERS + DEPTHS[1], RECEIVERS])
    assert relative(spectra.values.reshape(2, -1), EXACT) < tolerance
    return "\n".join([*problem.notes, *notes])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "shots.sgy"


def test_clean_records_raise_no_warning(path):
    assert "warning" not in assert_exact(segy(path, CLEAN, offset=GX - SX))


def test_one_sensor_is_chosen(path):
    segy(path, np.vstack([-CLEAN, CLEAN, 3 * CLEAN]), trid=np.repeat([12, 11, 14], len(CLEAN)))
    assert "300 of code 12" in (notes := assert_exact(path)) and "warning" not in notes
    segy(path, np.vstack([CLEAN, -CLEAN]), trid=np.repeat([12, 14], len(CLEAN)))
    assert "particle motion" in assert_exact(path, component="vertical")
    for component, cause in ((None, "choose one"), ("pressure", "no trace is of")):
        with pytest.raises(InputError, match=cause):
            said(path, component=component)


def test_weighting_factors_are_applied_and_survive_conversion(path):
    power = np.floor(np.log2(3e4 / np.abs(CLEAN).max(axis=1)))
    assert_exact(segy(path, np.rint(CLEAN * 2 ** power[:, None]), 3, ">i2", trwf=power))
    assert cli("convert", path, path.with_name("floats.sgy")) == 0
    assert "warning" not in assert_exact(path.with_name("floats.sgy"))


def test_each_trace_has_its_own_interval_and_length(path):
    fine = pressure(DT / 2, 840)
    # The lengths add up to a whole number of traces of the first one's.
    traces = [(CLEAN[i], fine[i], CLEAN[i, :360])[i % 3] for i in range(len(CLEAN))]
    assert_exact(segy(path, traces, dt=[4000, 2000, 4000]))


def test_ibm_floats_that_are_not_normalised(path):
    segy(path, np.array([[0x40000000, 0x42010000, 0x46000064, 0xC276A000]]), 1, ">u4")
    assert open_traces(path).read(0, 1).tolist() == [[0, 1, 100, -118.625]]


def test_ieee_floats_labelled_ibm(path):
    assert "look like IEEE" in said(segy(path, CLEAN, code=1))
    assert "warning" not in assert_exact(path, sample_format="ieee")


def test_revision_0_has_no_time_scalar(path):
    assert_exact(segy(path, CLEAN[:, 5:], delrt=200, sctrh=-10))
    assert "no time scalar" in assert_exact(
        segy(path, CLEAN[:, 5:], revision=0, delrt=20, sctrh=-10)
    )


def test_coordinates_in_the_first_header_extension(path):
    assert_exact(segy(path, CLEAN, revision=2, extension={97: SX, 113: GX}, sx=0, gx=0))


def test_a_field_record_is_one_shot(path):
    jitter = np.random.default_rng(0).integers(-3, 4, len(SX))
    assert "10 field records" in assert_exact(segy(path, CLEAN, sx=10 * SX + jitter, fldr=SX))
    assert "data.snap" in said(segy(path, CLEAN, sx=10 * SX + jitter))


def test_a_trace_without_a_position_is_left_out(path):
    lost = np.arange(len(GX)) == 7
    segy(
        path,
        CLEAN,
        sx=5e6 + 8 * SX,
        sy=6e7 + 6 * SX,
        gx=~lost * (5e6 + 8 * GX),
        gy=~lost * (6e7 + 6 * GX),
    )
    problem = prepare(job(path), inverting=True)
    assert problem.survey.count == len(GX) - 1 and "trace 8 " in "".join(problem.notes)


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"gelev": 0, "gwdep": 2500}, 'receiver_depth = "gwdep"'),
        ({"gwdep": 500}, "below the headers' water depth"),
        ({"scalco": -1000, "gelev": -500}, "survey spans only"),
        ({"offset": 3.28 * (GX - SX)}, "`offset` header"),
        (CROOKED, "across the line"),
        ({"igc": [12, 24]}, "instrument gain"),
        ({"trwf": [0, 3]}, "weighting factor"),
        ({"laga": 40}, "lag time A"),
        ({"ns": 500}, "trace lengths"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_cannot_be_obeyed_is_named(path, fields, named):
    line = next(line for line in said(segy(path, CLEAN, **fields)).splitlines() if named in line)
    assert line.startswith("warning")


def test_a_crooked_line_is_named_only_where_it_is_projected(path):
    segy(path, CLEAN, **CROOKED)
    assert "crooked" in said(path, spreading=2000.0) and "crooked" not in said(path)


def test_refusals_name_their_cure(path):
    with pytest.raises(InputError, match=r"grid\.z0 = -225"):
        said(segy(path, CLEAN, sdepth=0, selev=2000, gelev=2000))
    short = job(segy(path, CLEAN))
    short["grid"]["nx"] = 25
    with pytest.raises(InputError, match=r"data\.exclude\.outside"):
        prepare(short, inverting=True)
    short["data"]["exclude"] = {"outside": True, "shots": [1], "receivers": [2], "traces": [[3, 4]]}
    survey = prepare(short, inverting=True).survey
    assert survey.count == 4 * 14 - 1 and 0 not in survey.shot and 1 not in survey.receiver
    assert survey.find(np.array([2, 2]), np.array([3, 4])).clip(max=0).tolist() == [-1, 0]
    with pytest.raises(InputError, match="only 10 shots"):
        said(path, exclude={"shots": [11]})


def test_only_the_jobs_own_path_is_a_pattern(tmp_path):
    (folder := tmp_path / "line[1]").mkdir()
    segy(folder / "a.sgy", CLEAN)
    assert prepare(write_job(folder, job("*.sgy")), inverting=True).survey.complete


def test_seg2_with_its_own_positions_or_with_files(tmp_path, capsys):
    for shot, traces in enumerate(np.split(CLEAN, len(SHOTS)), 1):
        early = np.pad(traces, ((0, 0), (30 if shot == 2 else 25, 0)))
        places = {"SOURCE_LOCATION": SHOTS[shot - 1], "RECEIVER_LOCATION": RECEIVERS}
        seg2(
            tmp_path / f"{shot}.dat",
            early / 4,
            DELAY=0.1,
            DESCALING_FACTOR=4,
            SHOT_SEQUENCE_NUMBER=shot + 40,
            **places,
        )
    files = tmp_path / "*.dat"
    assert "state `data.delay`" in said(files)
    (tmp_path / "shifts.csv").write_text("record,shift\n42,-0.02\n")
    data = {"delay": -0.1, "shifts": str(tmp_path / "shifts.csv")}
    assert_exact(files, source_z=DEPTHS[0], receiver_z=DEPTHS[1], **data)
    for key, x, z in zip(("sources", "receivers"), (SHOTS, RECEIVERS), DEPTHS, strict=True):
        np.savetxt(tmp_path / f"{key}.geo", np.c_[1 + np.arange(len(x)), x, 0 * x, 0 * x - z])
        data[key] = str(tmp_path / f"{key}.geo")
    assert "warning" not in assert_exact(files, **data)

    file, picks = write_job(tmp_path, job(files, **data)), tmp_path / "picks.txt"
    picks.write_text("2 1 0.2 0 0\n2 2 0.19 0 0\n")
    assert cli("plot", file, "--shot", 2, "--picks", picks, "--output", tmp_path / "a.png") == 0
    capsys.readouterr()
    assert cli("info", tmp_path / "1.dat", "--json") == 0
    assert json.loads(capsys.readouterr().out)["format"] == "SEG-2"
    (tmp_path / "1.dat").write_bytes((tmp_path / "1.dat").read_bytes()[:300])
    with pytest.raises(InputError, match="is SEG-2, but is damaged"):
        said(files)


def test_info_draws_a_survey_and_names_what_would_go(path, capsys):
    spoilt = CLEAN * np.where(GX == 420, 50, 1)[:, None]
    segy(path, spoilt, gwdep=3000)
    assert cli("info", path, "--json", "--output", path.with_suffix(".png")) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["traces_by_code"] == {"1": 300} and found["headers"]["gwdep"] == [300, 300]
    assert (
        "receiver 11 (x = 420 m)" in "".join(found["notes"]) and path.with_suffix(".png").exists()
    )


def test_written_files_keep_fine_positions_and_delays(path, capsys):
    tiny = {
        "grid": {"dx": 0.002, "dz": 0.002, "nx": 11, "nz": 9, "pml": 4},
        "model": {"true": SPEED},
        "synthetic": {"dt": 1e-6, "duration": 3e-5},
        "survey": {
            "sources": {"x": 0.0044, "z": 0.01},
            "receivers": {"x": [0.0104, 0.0108], "z": 0.01},
        },
    }
    assert cli("model", write_job(path.parent, tiny), "--output", path) == 0
    with segyio.open(path, ignore_geometry=True) as file:
        assert [(h[81], h[71]) for h in file.header] == [(104, -10000), (108, -10000)]
    segy(path, CLEAN, delrt=-125, sctrh=-10)
    for name, order, flags in (("a.su", "big", []), ("b.su", "little", ["--byte-order", "little"])):
        assert cli("convert", path, path.with_name(name), *flags) == 0
        assert "off by up to 0.5 ms" in capsys.readouterr().out
        with segyio.su.open(path.with_name(name), ignore_geometry=True, endian=order) as file:
            assert file.trace[5] == pytest.approx(CLEAN[5], abs=1e-8)


def test_a_bias_drift_and_swell_do_not_leak_into_the_band(path):
    t, random = np.linspace(0, 1, CLEAN.shape[1]), np.random.default_rng(0)
    bias, slope, phase = random.standard_normal((3, len(CLEAN), 1))
    for slow in (0.1 * bias + 0 * t, bias + slope * t, 0.3 * np.cos(2 * np.pi * (0.7 * t + phase))):
        assert "below the band" in assert_exact(segy(path, CLEAN + slow), 0.05)
        with pytest.raises(AssertionError):
            assert_exact(path, 0.3, condition=False)


def test_spikes_are_bridged_and_named(path):
    spiked = CLEAN.copy()
    spiked[40, 200], spiked[41, [0, 300]], spiked[42, 250:252] = 1e6, -3, 2
    assert "3 traces, at [shot, receiver] [2, 11], [2, 12]" in assert_exact(segy(path, spiked))


def test_a_recorders_own_channels_and_bytes_raise_no_warning(path):
    own = np.arange(len(GX)) % 7 == 0
    fields = {"trid": np.where(own, 101, 1), "igc": np.where(own, 0, 24), "trwf": [32032, -24608]}
    text = said(segy(path, CLEAN, **fields))
    assert "; 1 is used" in text and "warning" not in text


def test_info_takes_a_glob(tmp_path, capsys):
    for name in "ab":
        segy(tmp_path / f"{name}.sgy", CLEAN)
    assert cli("info", tmp_path / "*.sgy") == 0
    assert f"traces: {2 * len(CLEAN)}\n" in capsys.readouterr().out
