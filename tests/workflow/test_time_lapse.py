"""A change between two surveys, with noise and moved shots."""

import json

import h5py
import numpy as np
import pytest
import records
from helpers import cli, interrupted, lapse_jobs, relative, write_job
from hypothesis import given, settings
from hypothesis import strategies as st

import parwri
from parwri.inputs.problem import prepare
from parwri.methods.time_lapse import holding_weight
from parwri.priors.domain import gradient_adjoint


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lapse") / "baseline"
    first, later = lapse_jobs(folder)
    return parwri.invert(first, output=folder), first, later


def with_models(job, **models):
    return job | {"model": {k: x for k, x in (job["model"] | models).items() if x is not None}}


def test_a_change_shows_with_under_half_the_false_change_of_two_runs(jobs, tmp_path):
    baseline, first, later = jobs
    true = later["model"]["true"] / first["model"]["true"] - 1
    inside, outside = true < -0.04, np.abs(np.indices(true.shape)[1] - 20) > 7
    outside &= ~baseline.arrays["fixed"]
    separate = parwri.invert(with_models(later, baseline=None)).velocity / baseline.velocity - 1
    result = parwri.invert(later | {"run": {"report": True}}, output=tmp_path)
    change = result.arrays["change"] / baseline.velocity
    assert result.velocity - baseline.velocity == pytest.approx(result.arrays["change"], abs=1e-6)
    assert -0.06 < change[inside].mean() < -0.02
    assert np.linalg.norm(change[outside]) < np.linalg.norm(separate[outside]) / 2
    assert "The greatest change over a quarter wavelength is -" in result.verdict
    assert 'id="change"' in (tmp_path / "report.html").read_text()


def test_warmer_water_is_no_change_of_the_rock(jobs):
    baseline, first, later = jobs
    water = baseline.arrays["fixed"]
    result = parwri.invert(with_models(later, true=first["model"]["true"] + 12 * water))
    assert result.arrays["change"][water] == pytest.approx(12, abs=2)
    assert np.abs(result.arrays["change"] / baseline.velocity)[~water].max() < 0.025
    assert "so noise could have made it" in result.verdict


def test_stages_carry_the_change_and_a_resumed_run_ends_alike(jobs, tmp_path, monkeypatch):
    job = jobs[2] | {"stage": [{"frequencies": f, "iterations": 3} for f in (6.0, 9.0)]}
    whole = parwri.invert(job)
    resumed, stops = interrupted(job, tmp_path, monkeypatch)
    assert stops > 1
    assert relative(resumed.arrays["change"], whole.arrays["change"]) < 1e-8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"dx": 20.0, "dz": 25.0}}, "grid.dx: is 20.0, and the baseline's 25.0"),
        ({"grid": {"dx": 25.0, "dz": 25.0, "free_surface": True}}, "grid.free_surface"),
        ({"stage": [{"frequencies": 6.0, "method": "irwri"}]}, "by the default method"),
        ({"stage": [{"frequencies": 6.0, "invert": ["attenuation"]}]}, "velocity alone"),
        ({"model": {"baseline": "nowhere", "true": 2000.0}}, "model.baseline: .*nowhere"),
        ({"model": {"baseline_data": "shots.sgy"}}, "needs `baseline`"),
    ],
)
def test_a_job_that_does_not_fit_its_baseline_is_refused(jobs, change, message):
    with pytest.raises(parwri.InputError, match=message):
        parwri.invert(jobs[2] | change)


def test_a_monitor_lies_on_the_baselines_line_and_finds_its_moved_data(tmp_path):
    def survey(name, first):
        """At an azimuth of 37°, from the trace `first` on."""
        east, north = (
            [5e6 + step * x[first:] for x in (records.SX, records.GX)] for step in (6, 8)
        )
        places = dict(zip(("sx", "gx", "sy", "gy"), (*east, *north), strict=True))
        kept = records.GX[first:] > first
        traces = records.pressure()[first:][kept]
        return records.segy(tmp_path / name, traces, **{k: x[kept] for k, x in places.items()})

    job = records.job(survey("old.sgy", 0), measure=False)
    job["stage"][0]["iterations"] = 1
    baseline = parwri.invert(job, output=tmp_path / "baseline")
    moved = (tmp_path / "old.sgy").rename(tmp_path / "moved.sgy")
    job["model"] = {"baseline": "baseline", "baseline_data": moved.name}
    job["data"] = {"path": survey("new.sgy", 90).name, "taper": 0.1}
    assert cli("run", write_job(tmp_path, job), "--output", tmp_path / "monitor") == 0
    monitor = parwri.load_result(tmp_path / "monitor")
    assert monitor.arrays["survey/sources"] == pytest.approx(baseline.arrays["survey/sources"][3:])
    assert any("`data.taper`: not as in the baseline" in text for text in monitor.warnings)
    with h5py.File(tmp_path / "monitor/result.h5") as file:
        assert "start" not in json.loads(file.attrs["job"])["model"]
    assert cli("check", tmp_path / "monitor/result.h5") == 0
    assert cli("predict", tmp_path / "monitor", "--output", tmp_path / "p.sgy", "--shots", 1) == 0


def test_the_holding_weight_is_the_rms_of_the_flux_that_makes_the_pull():
    z = np.indices((120, 30))[0]
    flux = np.array([3 * np.sin(np.pi * (z + 1) / 4), 0 * z])
    weight = holding_weight(gradient_adjoint(flux, (1.0, 1.0)), z >= 0, (1.0, 1.0), 8.0)
    assert weight == pytest.approx(3 / np.sqrt(2), rel=0.04)


@pytest.fixture(scope="module")
def uneven(tmp_path_factory):
    """Noisy records with uneven stations and a bad channel, and two baselines of them."""
    folder, random = tmp_path_factory.mktemp("uneven"), np.random.default_rng(0)
    gains = np.outer(random.lognormal(0, 0.2, 10), random.lognormal(0, 0.2, 30))
    gains[:, 7] *= -1
    traces = records.pressure() * gains.reshape(-1, 1)
    path = records.segy(
        folder / "s.sgy", traces + random.normal(0, traces.std() / 10, traces.shape)
    )
    for name, wavelet in (("plain", {"estimate": "shared"}), ("each", {"estimate": "each"})):
        job = records.job(path, condition=name == "plain", measure=False)
        job |= {"model": {"start": 1960.0}, "survey": {"wavelet": wavelet}}
        parwri.invert(job, output=folder / name)
    return path


def options(**keys):
    return st.fixed_dictionaries({}, optional={k: st.sampled_from(x) for k, x in keys.items()})


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    baseline=st.sampled_from(["plain", "each"]),
    data=options(condition=[False], combine=[False], noise=[0.1]),
    survey=options(wavelet=[{"estimate": "each"}, {"ricker": 8.0, "delay": 0.2}]),
    stage=options(misfit=["student", "phase"], offset_weight=[1.0], time_damping=[0.0], passes=[2]),
)
def test_a_survey_against_itself_shows_no_change(uneven, baseline, data, survey, stage):
    job = records.job(uneven, **data) | {"model": {"baseline": str(uneven.parent / baseline)}}
    job["stage"][0] |= stage
    result = parwri.invert(job | {"survey": survey, "run": {"report": False}})
    assert np.abs(result.arrays["change"]).max() < 0.1


def test_a_resumed_run_keeps_the_edits_of_both_surveys(uneven, tmp_path, monkeypatch):
    job = records.job(uneven) | {"model": {"baseline": str(uneven.parent / "plain")}}
    resumed, stops = interrupted(job, tmp_path, monkeypatch)
    assert stops and np.abs(resumed.arrays["change"]).max() < 0.1


def test_phases_alone_find_a_change(jobs):
    baseline, first, later = jobs
    inside = later["model"]["true"] < 0.96 * first["model"]["true"]
    result = parwri.invert(later | {"stage": [later["stage"][0] | {"misfit": "phase"}]})
    assert -0.06 < (result.arrays["change"] / baseline.velocity)[inside].mean() < -0.008


def test_keys_that_the_baseline_overrules_are_named(jobs):
    job = jobs[2] | {"grid": {"dx": 25.0, "dz": 25.0, "pml": 9}}
    job["survey"] = job["survey"] | {"point_sources": True}
    notes = prepare(job, inverting=True).notes
    assert any(
        note.startswith("warning: `grid.pml`, `survey.point_sources`: not") for note in notes
    )
