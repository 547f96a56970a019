"""The cost model, against what runs count and allocate."""

import gc
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import blob, carpet_job, cli, small_job, small_job_3d, towed_job, write_job

import parwri
from parwri.inputs.problem import prepare
from parwri.parallel.comm import Comm
from parwri.planning import planner as planning
from parwri.planning.cluster import assemble
from parwri.simulation.covariance import Modes
from parwri.timing import clock
from parwri.workflow.forecast import MARGIN, forecast_run
from parwri.workflow.preparation import batch_planner


def planned(job, data):
    """Return the job's forecast, and its planner."""
    problem = prepare(job, inverting=True, source=data and data._source())
    survey = problem.survey.trimmed().by_position()
    survey = survey.swapped() if problem.reciprocal(survey) else survey
    with assemble(problem, Comm()) as cluster:
        forecast = forecast_run(problem.job, problem.dataset, batch_planner(problem, survey))
        return forecast, forecast.cheapest(cluster.planner)


STEPPED = {"solver": {"name": "time"}}
JOBS = {
    "default": towed_job(frequencies=[4.0, 5.0, 8.0], batch=2),
    "default, in one batch": towed_job(iterations=8),
    "fwi": towed_job(method="fwi", iterations=8),
    "irwri": towed_job(method="irwri", reuse=2, iterations=8),
    "exact irwri": towed_job(20, method="irwri", reuse=2) | {"solver": {"form": "data-space"}},
    "many shots": towed_job(20, shots=30, method="fwi", iterations=10),
    "averaged": towed_job(300, method="fwi", iterations=8),
    "carpet": carpet_job(method="irwri"),
    # The margin is that of a run with no other strategy, and this survey would compare misfits.
    "stepped": small_job(iterations=4, misfit="l2") | STEPPED,
    "stepped irwri": small_job(method="irwri", iterations=2, misfit="l2") | STEPPED,
    "3D": small_job_3d(frequencies=[4.0, 5.0, 7.0], batch=2, iterations=4),
}


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("name", JOBS)
def test_the_solves_of_a_run_are_within_the_stated_margin(name, recorded):
    """The steps and the allowance each are, so that neither can hide an error in the other."""
    job = JOBS[name]
    data = parwri.simulate(job) if recorded else None
    forecast, planner = planned(job, data)
    tasks = forecast.tasks(planner)
    before, counted = clock.solves.copy(), clock.counts["solves"]
    parwri.invert(job, data)
    made = clock.solves - before
    assert made.total() == clock.counts["solves"] - counted
    assert 1 / MARGIN < made.pop("steps") / tasks.pop("steps").solves < MARGIN
    assert 1 / MARGIN < made.total() / sum(cost.solves for cost in tasks.values()) < MARGIN


def test_check_and_the_manual_state_the_margin(tmp_path, capsys):
    assert cli("check", write_job(tmp_path, small_job())) == 0
    manual = (Path(__file__).parents[2] / "docs/how-to/cluster.md").read_text("utf-8")
    for text in (capsys.readouterr().out, manual):
        assert f"within a factor of {MARGIN:g} " in text


def least_memory(job, data):
    """Return the fewest bytes, to within 1,000, with which the forecast accepts the job."""
    forecast, planner = planned(job, data)
    refused, accepted = 0.0, 1e9
    while accepted - refused > 1000:
        middle = (refused + accepted) / 2
        try:
            forecast.tasks(replace(planner, budget=middle))
            accepted = middle
        except parwri.InputError:
            refused = middle
    return accepted


@pytest.mark.parametrize("largest", ["modelling", "report"])
def test_a_job_that_only_just_passes_the_check_runs_to_its_end(largest):
    """Its largest workload is a forward one: on a refined grid, or at all its frequencies."""
    job, data = small_job(method="fwi", iterations=1), None
    if largest == "modelling":
        job["synthetic"] = {"refine": 3}
    else:
        job["stage"][0] |= {"frequencies": np.linspace(5, 9, 60).tolist(), "batch": 1}
        job["data"] = {"condition": False, "measure": False}
        data = parwri.simulate(job)
    parwri.invert(job | {"solver": {"memory": least_memory(job, data) / 1e9}}, data)


def long_job(channels, **stage):
    job = towed_job(channels, shots=40, **{"frequencies": [6.0, 8.0], "iterations": 1, **stage})
    job["model"]["true"] = blob((60, 121))
    job["survey"]["sources"]["x"] += np.linspace(0, 1500, 40)
    return job | {
        "synthetic": {"listed": True},
        "run": {"report": False},
        "data": {"combine": False},
    }


@pytest.mark.parametrize(
    "job",
    [long_job(40, method="irwri"), long_job(600, method="irwri"), long_job(600, method="fwi")],
    ids=["wavefields", "receivers", "fwi"],
)
def test_the_peak_is_what_a_run_allocates(job):
    data = parwri.simulate(job)
    forecast, planner = planned(job, data)
    loads = forecast.loads
    parts = [planner.bytes(load, planner(load)) for load in loads]
    tracemalloc.start()
    parwri.invert(job, data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert max(sum(p.values()) - p["program"] for p in parts) == pytest.approx(peak, rel=0.25)


def test_wavefields_too_large_to_hold_are_solved_for_again(monkeypatch):
    def run():
        before = clock.solves["steps"]
        return parwri.invert(job).velocity, clock.solves["steps"] - before

    job = towed_job(20, shots=200, method="fwi", frequencies=[8.0], iterations=2)
    job["solver"] = {"reciprocity": False}
    held, fewer = run()
    monkeypatch.setattr(planning, "_STORED_BYTES", 0)
    streamed, more = run()
    assert streamed == pytest.approx(held, rel=1e-10)
    # Each gradient takes a third solve for each of the 200 shots, and the curvature one more.
    assert more == pytest.approx(1.5 * fewer + 200, rel=0.05)


def test_a_batch_frees_its_modes_without_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        before = sum(type(thing) is Modes for thing in gc.get_objects())
        parwri.invert(towed_job(iterations=2))
        assert sum(type(thing) is Modes for thing in gc.get_objects()) == before
    finally:
        gc.enable()
