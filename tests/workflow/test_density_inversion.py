"""Density as an unknown, from a job's keys to its result."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import blob, cli, interrupted, relative, write_job

import parwri

SHAPE = 25, 49
DEPTH = 25.0 * np.indices(SHAPE)[0]
WATER = DEPTH < 110
START = np.where(WATER, 1000.0, 2000.0)
LIGHT = np.where(WATER, 1000.0, blob(SHAPE, 2000.0, -400.0))
VELOCITY = np.where(WATER, 1500.0, 1900 + 0.5 * DEPTH)


def job_with(density, **stage):
    """A light body with no contrast in velocity, under a sea."""
    return {
        "grid": {"dx": 25.0, "dz": 25.0},
        "model": {"start": VELOCITY, "true": VELOCITY, "density": density, "sea_floor": 110.0},
        "survey": {
            "sources": {"x": {"first": 50.0, "step": 100.0, "count": 12}, "z": 25.0},
            "receivers": {"x": {"first": 25.0, "step": 50.0, "count": 24}, "z": 30.0},
        },
        "stage": [{"frequencies": [2.0, 3.0, 5.0], "iterations": 20} | stage],
        "data": {"measure": False, "condition": False},
    }


@pytest.fixture(scope="module")
def data():
    return parwri.simulate(job_with(LIGHT))


BOTH = ["velocity", "density"]


@pytest.mark.parametrize("method", ["auto", "fwi"])
def test_a_light_body_is_found_and_no_longer_passes_for_a_slow_one(data, method):
    alone = parwri.invert(job_with(START, method=method), data)
    both = parwri.invert(job_with(START, method=method, invert=BOTH), data)
    density = both.arrays["density"]
    assert relative(density, LIGHT) < 0.85 * relative(START, LIGHT)
    assert both.error < 0.8 * alone.error
    assert np.array_equal(density[WATER], START[WATER])
    assert np.array_equal(both.arrays["start/density"], START)


def test_the_reported_fit_is_that_of_the_results_own_density(data):
    result = parwri.invert(job_with(START, invert=["density"], iterations=8), data)
    predicted = parwri.simulate(job_with(result.arrays["density"]))
    assert result.velocity == pytest.approx(VELOCITY)
    start = parwri.simulate(job_with(START))
    left = np.linalg.norm(predicted.values - data.values) / np.linalg.norm(
        start.values - data.values
    )
    assert left < 0.3
    assert result.batches[0]["misfit"] == pytest.approx(
        np.sqrt(np.mean(result.arrays["fit/result_misfit"] ** 2)),
        abs=0.02 * result.batches[0]["start_misfit"],
    )


def test_its_bounds_hold_and_a_later_stage_keeps_it(data):
    job = job_with(START, invert=BOTH, iterations=8)
    job["model"]["density_bounds"] = [1950.0, 2010.0]
    job["stage"] = [job_with(START, iterations=1)["stage"][0], *job["stage"]]
    job["stage"].append({"frequencies": [5.0], "iterations": 2, "method": "irwri"})
    result = parwri.invert(job, data)
    first, second, third = result.arrays["snapshots/density"]
    assert first == pytest.approx(START) and third == pytest.approx(second)
    assert (second[~WATER].min(), second[~WATER].max()) == pytest.approx((1950, 2010))


def test_bounds_that_cut_its_start_get_a_warning(data):
    job = job_with(START, invert=BOTH, iterations=1)
    job["model"]["density_bounds"] = [2100.0, 2800.0]
    assert any("density_bounds" in text for text in parwri.invert(job, data).warnings)


def test_it_is_held_at_sources_in_the_rock():
    def buried(density, **stage):
        job = job_with(density, iterations=4, **stage)
        job["survey"]["sources"]["z"] = 312.0
        return job

    found = parwri.invert(buried(START, invert=BOTH), parwri.simulate(buried(LIGHT))).arrays[
        "density"
    ]
    assert found[12:14, 2::4] == pytest.approx(2000) and np.ptp(found[12:14, 4::4]) > 1


def test_a_resumed_run_and_shuffled_stations_give_the_same_density(data, tmp_path, monkeypatch):
    job = job_with(START, invert=BOTH, iterations=5, batch=2)
    whole = parwri.invert(job, data).arrays["density"]
    order = np.random.default_rng(0).permutation(24)
    shuffled = replace(data, receivers=data.receivers[order], values=data.values[..., order])
    resumed, stops = interrupted(job | {"run": {"figures": False}}, tmp_path, monkeypatch, shuffled)
    assert stops > 2 and relative(resumed.arrays["density"] - START, whole - START) < 1e-6


def test_the_command_line_draws_it(tmp_path):
    job = job_with(START, invert=BOTH, iterations=1)
    job["model"]["true"] = VELOCITY * blob(SHAPE, 1.0, 0.03)
    assert cli("run", write_job(tmp_path, job), "--output", tmp_path / "out") == 0
    assert (tmp_path / "out/density.png").exists()
    assert "start/density" in parwri.load_result(tmp_path / "out").arrays


@pytest.mark.parametrize(
    ("model", "stage", "words"),
    [
        ({"density": None}, {}, "state `model.density`"),
        ({"epsilon": 0.1}, {}, "ε or δ varies"),
        ({}, {"method": "irwri"}, "not by IR-WRI"),
        ({}, {"penalty": 0.1}, "not by IR-WRI"),
        ({"density_bounds": [2500.0, 1500.0]}, {}, "model.density_bounds"),
    ],
)
def test_what_it_cannot_do_is_refused(model, stage, words):
    job = job_with(START, invert=BOTH, **stage)
    job["model"] = {key: x for key, x in (job["model"] | model).items() if x is not None}
    with pytest.raises(parwri.InputError, match=words):
        parwri.invert(job)
