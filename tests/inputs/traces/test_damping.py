"""The time damping that shot records get, where a stage states none."""

import numpy as np
import pytest
import records
from benchmarks import timedomain
from helpers import cli, interrupted, small_job, write_job
from records import DT, GX, SPEED, SX

import parwri
from parwri.inputs.problem import prepare
from parwri.io.traces.write import write_traces
from parwri.survey.geometry import Survey
from parwri.survey.wavelet import Ricker


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """These records last 1.6 s."""
    return records.segy(tmp_path_factory.mktemp("damping") / "shots.sgy", records.pressure())


def dampings(job):
    return [batch.damping for batch in prepare(job, inverting=True).schedule]


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        ({}, 1.9),
        ({"delay": 0.4}, 1.5),
        ({"delay": -0.1}, 2.0),
        ({"delay": -1.0}, 1.8),  # More would amplify what precedes the shot over e² times.
        ({"delay": -1.0, "mute_before": {"time": 0.0}}, 5.0),
        ({"mute_after": {"time": 1.0}}, 3.0),
        ({"mute_after": {"time": 1.0, "velocity": 1000.0}}, 1.9),
        ({"window": {"before": 0.1, "after": 0.43}}, 3.0),  # The last break is at 0.57 s.
    ],
)
def test_waves_fade_by_the_end_of_what_is_kept(path, data, expected):
    assert dampings(records.job(path, **data)) == [expected]


@pytest.mark.parametrize(("short", "expected"), [(3, 1.9), (150, 3.0)])
def test_many_short_traces_set_the_end_and_a_few_do_not(tmp_path, short, expected):
    traces = records.pressure()
    for name, rows, samples in (("a", slice(short), 250), ("b", slice(short, None), 400)):
        places = {"sx": 10 * SX[rows], "gx": 10 * GX[rows]}
        records.segy(tmp_path / f"{name}.sgy", traces[rows, :samples], **places)
    assert dampings(records.job(tmp_path / "*.sgy")) == [expected]


def test_a_stated_damping_stands_and_check_names_the_default(path, tmp_path, capsys):
    stages = [{"frequencies": 5.0, "time_damping": [4.0, 0.0]}, {"frequencies": 7.0}]
    job = records.job(str(path))
    assert dampings(job | {"stage": stages}) == [4.0, 0.0, 1.9]
    for count in (1, 2):
        assert cli("check", write_job(tmp_path, job | {"stage": stages[:count]})) == 0
        assert ("time damping: 1.9/s" in capsys.readouterr().out) == (count == 2)


def test_the_report_has_every_frequency_that_is_not_damped_beyond_the_default(path):
    stages = [{"frequencies": f, "iterations": 1} for f in (4.0, 5.0, [5.0, 7.0])]
    stages[0]["time_damping"], stages[1]["time_damping"] = 4.0, 0.0
    arrays = parwri.invert(records.job(path) | {"stage": stages}).arrays
    assert arrays["time_damping"].tolist() == [4, 0, 1.9]
    assert arrays["fit/frequency"].tolist() == [5, 7] and arrays["fit/damping"].tolist() == [0, 1.9]
    assert arrays["wavelet/damping"].tolist() == [4, 0, 1.9]
    omega = 2 * np.pi * arrays["wavelet/frequency"] + 1j * arrays["wavelet/damping"]
    assert arrays["wavelet/values"][:, 0] == pytest.approx(Ricker(8, 0.2).spectrum(omega), rel=0.03)


def test_a_stated_wavelet_is_damped_too_and_a_resumed_run_keeps_it(path, tmp_path, monkeypatch):
    job = records.job(path) | {"survey": {"wavelet": {"ricker": 8.0, "delay": 0.2}}}
    result = interrupted(job, tmp_path, monkeypatch)[0]
    assert result.arrays["fit/start_misfit"].max() < 0.03 and "wavelet/values" not in result.arrays
    job["survey"]["wavelet"]["delay"] = 0.3
    with pytest.raises(parwri.InputError, match=r"wavelet at 5 Hz, damped at 1\.9/s"):
        parwri.invert(job, output=tmp_path, resume=True)


def test_noise_is_measured_and_what_precedes_the_shot_draws_no_warning(tmp_path):
    traces = np.pad(records.pressure(), ((0, 0), (250, 0)))[:, :500]
    traces += 0.01 * traces.std() * np.random.default_rng(0).standard_normal(traces.shape)
    job = records.job(records.segy(tmp_path / "shots.sgy", traces), delay=-250 * DT)
    result = parwri.invert(job)
    assert not [text for text in result.warnings if "before the shot" in text]
    traces = records.pressure()
    traces += traces.std() * np.random.default_rng(0).standard_normal(traces.shape)
    result = parwri.invert(records.job(records.segy(tmp_path / "noisy.sgy", traces)))
    assert "is noise" in result.verdict


def test_both_surveys_of_a_change_take_the_damping_of_the_shorter_records(path, tmp_path):
    short = records.segy(tmp_path / "short.sgy", records.pressure()[:, :250])
    parwri.invert(records.job(short), output=tmp_path / "baseline")
    job = records.job(path)
    job["model"] = {"baseline": str(tmp_path / "baseline"), "bounds": job["model"]["bounds"]}
    result = parwri.invert(job)
    assert result.arrays["time_damping"].tolist() == [3.0]
    assert np.abs(result.arrays["change"]).max() < 0.005 * SPEED


def test_the_true_earth_meets_time_stepped_records_far_better_than_undamped(tmp_path):
    velocity = np.where(np.indices((26, 151))[0] < 10, 1500.0, 3000.0)
    earth = timedomain.Earth(20.0, velocity, 1000.0, free_surface=True)
    sources = np.array([[60.0, 400.0], [60.0, 1500.0]])
    receivers = np.column_stack([np.full(36, 80.0), 100 + 80.0 * np.arange(36)])
    traces = timedomain.record(earth, sources, receivers, 2.0, 5.0)
    path = tmp_path / "shots.sgy"
    write_traces(path, Survey.of_mask(sources, receivers), timedomain.INTERVAL, traces)
    job = records.job(path) | {"grid": {"dx": 20.0, "dz": 20.0, "free_surface": True}}
    job["model"], misses = {"start": velocity, "bounds": [1400.0, 3100.0]}, []
    for keys in ({}, {"time_damping": 0.0}):
        stages = [{"frequencies": [3.0, 5.0], **keys}]
        with parwri.least_squares(job | {"stage": stages}) as problem:
            misses.append(np.sqrt(problem.misfit(problem.start)))
    assert misses[0] < 0.05 and misses[1] > 0.15


def test_stored_spectra_stay_undamped(tmp_path):
    job = small_job()
    assert cli("model", write_job(tmp_path, job), "--output", tmp_path / "data.h5") == 0
    assert dampings(job) == dampings(job | {"data": {"path": tmp_path / "data.h5"}}) == [0]
