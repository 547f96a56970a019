"""Each rule that chooses a setting of IR-WRI, seen in the log and in what it does."""

import re

import numpy as np
import pytest
from helpers import blob, relative, salt_job, small_job

import parwri
from parwri import tuning
from parwri.inputs.problem import prepare
from parwri.methods.irwri.model_step import Relaxation
from parwri.timing import clock
from parwri.workflow import irwri_settings


def chosen(capsys, start=2000.0, snr=None, receivers=None, **stage):
    """What the first try at the first batch chose, for its first frequency."""
    job = small_job(**{"method": "irwri", "frequencies": [9.0], "iterations": 1, **stage})
    job["model"]["start"], job["synthetic"] = start, {} if snr is None else {"snr": snr}
    job["survey"]["receivers"]["z"] = receivers or {"first": 10.0, "step": 12.0, "count": 40}
    parwri.invert(job, verbose=True)
    line = re.search("chosen: (.*)", capsys.readouterr().out)[1]
    return {name: float(x) for name, x in (part.rsplit(" ", 1) for part in line.split("; "))}


def test_a_crude_start_gets_a_higher_threshold(capsys):
    crude, near = chosen(capsys), chosen(capsys, start=blob(peak=295.0))
    assert crude["threshold"] > 2 * near["threshold"]


def apply_exclusions(choices):
    """The keys of a stage that would make these choices."""
    keys = {name: choices[name] for name in ("leak", "penalty")}
    tv = {"weight": choices["TV weight"], "threshold": choices["threshold"]}
    return keys | {"data_dual": bool(choices["data_dual"]), "tv": tv}


def test_on_salt_the_choices_for_a_crude_start_beat_those_for_a_near_one(capsys):
    near = apply_exclusions(chosen(capsys, start=blob(peak=295.0)))
    own, other = (parwri.invert(salt_job(method="irwri", **keys)) for keys in ({}, near))
    assert own.error < other.error


def test_under_noise_the_choices_beat_those_for_clean_data(capsys):
    job = small_job(method="irwri", iterations=10) | {"synthetic": {"snr": 10.0}}
    job["survey"]["receivers"]["z"] = {"first": 10.0, "step": 12.0, "count": 40}
    clean = job | {
        "stage": [job["stage"][0] | apply_exclusions(chosen(capsys))],
        "run": {"guard": False},
    }
    assert parwri.invert(job).error < 0.7 * parwri.invert(clean).error


def test_noise_raises_the_penalty_and_tv_and_stops_the_data_dual(capsys):
    clean, noisy = (chosen(capsys, start=blob(peak=295.0), snr=snr) for snr in (None, 10.0))
    assert noisy["noise"] == pytest.approx(0.3, rel=0.2) and clean["noise"] < 1e-3
    assert (clean["data_dual"], noisy["data_dual"]) == (1, 0)
    assert noisy["penalty"] > 10 * clean["penalty"] and noisy["TV weight"] > 2 * clean["TV weight"]
    assert noisy["penalty"] > chosen(capsys, snr=15.0)["penalty"] > chosen(capsys)["penalty"]
    assert chosen(capsys, start=blob(peak=295.0), snr=0.0)["penalty"] > 2 * noisy["penalty"]


def test_clean_data_from_sparse_receivers_are_not_taken_for_noise(capsys):
    sparse = {"first": 30.0, "step": 110.0, "count": 5}
    found = chosen(capsys, receivers=sparse, frequencies=[15.0])
    assert found["noise"] == 0 and found["data_dual"] == 1


def priors(job, **state):
    problem = prepare(job, inverting=True)
    state = {"misfit": 0.5, "points": 8.0, "skipped": False, "retry": False} | state
    now = irwri_settings.BatchStart(problem.earth.start.velocity, **state)
    return irwri_settings.regularizations(problem.job.stage[0], problem.earth, 0.0, now)[0]


def test_a_skipped_start_and_a_retry_get_stronger_one_sided_tv():
    plain, skipped, retry = (
        priors(small_job(), **s) for s in ({}, {"skipped": True}, {"retry": True})
    )
    assert plain.one_sided == 0 < skipped.one_sided == retry.one_sided
    assert skipped.threshold > 2 * plain.threshold and retry.weight > 5 * plain.weight


def test_the_starts_ramp_is_free_of_tv():
    job = small_job()
    job["model"]["start"] = 1900 + 10.0 * np.indices((21, 31))[0]
    expected = np.diff(job["model"]["start"] ** -2, axis=0)
    assert priors(job).trend[0, :-1] == pytest.approx(expected, rel=0.02)


def test_the_relaxation_grows_while_steps_agree_and_shrinks_when_they_turn():
    agreeing, turning = (Relaxation(None, np.zeros(3)) for _ in range(2))
    for i in range(6):
        agreeing.observe(np.ones(3), np.ones(3))
        turning.observe((-1) ** i * np.ones(3), np.ones(3))
    assert agreeing.factor > Relaxation(None, np.zeros(3)).factor > turning.factor >= 1


def test_a_longer_model_step_gets_further():
    plain, longer = (parwri.invert(small_job(relaxation=r, iterations=2)) for r in (1.0, 2.0))
    assert longer.batches[0]["misfit"] < 0.9 * plain.batches[0]["misfit"]


def test_stale_factors_are_renewed_on_vertical_paths_as_on_horizontal_ones(monkeypatch):
    def factorizations(along, across):
        job = small_job(frequencies=[8.0, 12.0], iterations=6, tv={"smoothing": 0.0})
        true = np.tile(2000 + 260 * np.exp(-(((np.arange(61) - 30) / 14) ** 2)), (9, 1))
        job["model"]["true"], job["run"] = true if along == "x" else true.T, {"guard": False}
        line = {along: {"first": 100.0, "step": 50.0, "count": 28}, across: 100.0}
        job["survey"] = {"sources": {along: 25.0, across: 100.0}, "receivers": line}
        before = clock.counts["factorizations"]
        return parwri.invert(job).error, clock.counts["factorizations"] - before

    assert factorizations("z", "x") == pytest.approx(factorizations("x", "z"), rel=1e-6)
    found = factorizations("z", "x")[1]
    monkeypatch.setattr(tuning, "STALE_PHASE", np.inf)
    assert factorizations("z", "x")[1] < found


def test_the_born_step_makes_up_for_old_factors():
    job = small_job(iterations=5, relaxation=1.0)
    job["model"]["true"] = blob(peak=60.0)
    fresh, reused = (
        parwri.invert(job | {"stage": [job["stage"][0] | {"reuse": n}]}).velocity - 2000
        for n in (1, 6)
    )
    assert 1e-6 < relative(reused, fresh) < 0.03


@pytest.mark.parametrize("form", ["data-space", "normal"])
def test_offsets_grow_in_either_form(capsys, form):
    job = small_job(method="irwri", frequencies=[9.0], iterations=2) | {"solver": {"form": form}}
    job["model"]["start"] = 2600.0
    job["survey"]["receivers"] = {"x": {"first": 100.0, "step": 50.0, "count": 13}, "z": 250.0}
    parwri.invert(job, verbose=True)
    assert "first offset limit" in capsys.readouterr().out


def test_a_window_that_starts_below_the_least_offset_still_fits():
    batch = parwri.invert(small_job(offset_start=300.0, offset_growth=100.0, iterations=8)).batches[
        0
    ]
    assert batch["iterations"] == 8 and batch["misfit"] < 0.3 * batch["start_misfit"]


@pytest.mark.parametrize("method", ["auto", "irwri", "fwi"])
def test_a_stated_noise_level_ends_a_batch_once_the_model_fits_to_it(method):
    data = parwri.simulate(small_job() | {"synthetic": {"snr": 20.0}})
    batch = parwri.invert(
        small_job(method=method, iterations=25) | {"data": {"noise": 0.15}}, data
    ).batches[0]
    assert batch["stop"] == "tolerance" and batch["iterations"] < 10 and batch["misfit"] <= 0.15


@pytest.mark.parametrize(
    ("stage", "idle"),
    [
        ({"prior": "bounds", "tv": {"threshold": 0.5, "weight": 1.0}}, "tv.threshold cannot"),
        (
            {"prior": "none", "tv": {"weight": 1.0}, "bounds_from": 3},
            "tv.weight, stage[0].bounds_from",
        ),
        ({"invert": ["attenuation"], "tv": {"map": 2.0}}, "tv.map"),
        ({"tv": {"halve_every": 3}}, "tv.halve_every"),
        (
            {"invert": ["complex"], "prior": "tv-magnitude-smooth-phase", "alpha_tv": {"map": 2.0}},
            "alpha_tv.map",
        ),
    ],
    ids=str,
)
def test_keys_that_cannot_act_are_named(stage, idle):
    assert any(idle in note for note in prepare(small_job(**stage), inverting=True).notes)


def test_a_sketch_is_not_led_by_the_traces_next_to_a_source():
    job = small_job(sketch=4, iterations=6)
    job["survey"]["receivers"] = {
        "x": [30.0, 720.0],
        "z": {"first": 5.0, "step": 35.0, "count": 14},
        "carpet": True,
    }
    data = parwri.simulate(job)
    near = np.linalg.norm(data.sources[:, None] - data.receivers, axis=-1) < 1
    clean = parwri.invert(job, data).error
    data.values[:, near] *= 3
    assert parwri.invert(job, data).error < 1.3 * clean
