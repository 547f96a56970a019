"""Inputs that are sound alone, and do not fit the others."""

import numpy as np
import pytest
import records
from records import GX, SX

from parwri import InputError
from parwri.inputs.problem import prepare


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return records.job(records.segy(tmp_path / "a.sgy", records.pressure(), fldr=1 + SX // 120))


def warnings(job):
    return "\n".join(x for x in prepare(job, inverting=True).notes if x.startswith("warning"))


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        ("data", {}, ""),
        ("data", {"taper": 200.0}, "`data.taper` is longer than the records"),
        ("data", {"mute_before": {"velocity": 60.0}}, "nothing is left of 8"),
        ("survey", {"wavelet": {"ricker": 8.0, "delay": 200.0}}, "`survey.wavelet.delay`"),
        ("stage", {"frequencies": [0.005]}, "less than one period"),
        ("stage", {"frequencies": [5.0, 0.63]}, ""),
    ],
)
def test_times_and_frequencies_are_held_against_the_records(job, table, keys, words):
    (job["stage"][0] if table == "stage" else job.setdefault(table, {})).update(keys)
    assert words in warnings(job) if words else not warnings(job)


def test_a_frequency_far_outside_the_band_gets_a_warning(job):
    job["grid"] |= {"dx": 5.0, "dz": 5.0, "nx": 241, "nz": 71}
    job["stage"][0]["frequencies"] = [5.0, 50.0]
    assert "at 50 Hz the records are over 60 dB under their peak" in warnings(job)


def test_a_mute_that_leaves_nothing_is_refused(job):
    job["data"]["mute_before"] = {"time": 100.0}
    with pytest.raises(InputError, match="nothing is left of 100%"):
        warnings(job)


def test_shifts_take_their_unit_and_must_fit_in_a_record(job, tmp_path):
    job["data"]["shifts"] = "shifts.csv"
    (tmp_path / "shifts.csv").write_text("static (ms),FFID\n-70,2\n40,5\n")
    assert prepare(job, inverting=True).source.shifts[:5] == pytest.approx([0, -0.07, 0, 0, 0.04])
    (tmp_path / "shifts.csv").write_text("record,shift\n2,-70\n")
    with pytest.raises(InputError, match=r"line 2: a shift of -70 s is longer"):
        warnings(job)


@pytest.mark.parametrize(("slower", "noise", "warned"), [(1, 0, 0), (1, 1, 0), (1.02, 0.3, 1)])
def test_repeated_files_may_differ_by_noise_alone(job, tmp_path, slower, noise, warned):
    traces = records.pressure(distance=slower * np.hypot(GX - SX, 200))
    traces += noise * traces.std() * np.random.default_rng(0).standard_normal(traces.shape)
    records.segy(tmp_path / "b.sgy", 3 * traces)
    job["data"]["path"] = "*.sgy"
    assert warnings(job).count("a.sgy and b.sgy repeat each other and disagree") == warned


def test_a_mask_has_zeros_and_ones_but_may_be_resampled(job, tmp_path):
    np.save("mask.npy", np.indices((8, 25))[0] < 3)
    job["model"]["fixed"] = {"path": "mask.npy", "spacing": 50.0}
    assert "294 of 735 nodes are fixed" in prepare(job, inverting=True).notes
    np.save("mask.npy", np.indices((8, 25))[0] / 7)
    with pytest.raises(InputError, match="1 where the model is fixed"):
        warnings(job)


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("x,elevation\n0,10\n600,40\n1200,10\n", -40),
        ("Distance (km);Height (ft)\n0;0\n0,6;100\n1,2;0\n", -30.48),
        ("x z\n0 10\n600 40\n1200 10\n", 40),
        ("0 10\n600 40\n1200 10\n", 40),
        ("elevation (m)\n" + "25\n" * 49, -25),
        ("x,level\n0,10\n600,40\n1200,10\n", "no column z, depth or elevation"),
        ("along,up\n0,10\n600,40\n1200,10\n", "no column x"),
        ("# elevations of the line\n0 10\n600 40\n1200 10\n", "mentions heights"),
    ],
)
def test_a_hill_never_becomes_a_valley(job, tmp_path, text, outcome):
    (tmp_path / "ground.txt").write_text(text)
    job["grid"] |= {"z0": -50.0, "surface": "ground.txt"}
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            warnings(job)
    else:
        assert prepare(job, inverting=True).earth.surface.depth[24] == pytest.approx(outcome)
        assert not warnings(job)
