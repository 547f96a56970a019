"""The cost model, against what runs count and allocate."""

import gc
import tracemalloc

import numpy as np
import pytest
from helpers import blob, carpet_job, towed_job

import parwri
from parwri import tuning
from parwri.inputs.problem import prepare
from parwri.modelling.synthetic import reciprocal
from parwri.parallel.comm import Comm
from parwri.planning import planner as planning
from parwri.planning.cluster import assemble
from parwri.simulation.covariance import Modes
from parwri.timing import TASKS, clock
from parwri.workflow.ending import diagnostics
from parwri.workflow.forecast import forecast_run


def forecast_for(job, data):
    problem = prepare(job, inverting=True, source=data and data._source())
    survey = problem.survey.trimmed().by_position()
    survey = survey.swapped() if reciprocal(problem, survey) else survey
    with assemble(problem, Comm()) as cluster:
        return forecast_run(problem, cluster.planner, survey)


JOBS = {
    "default": towed_job(frequencies=[4.0, 5.0, 8.0], batch=2),
    "default, in one batch": towed_job(iterations=8),
    "fwi": towed_job(method="fwi", iterations=8),
    "irwri": towed_job(method="irwri", reuse=2, iterations=8),
    "exact irwri": towed_job(20, method="irwri", reuse=2) | {"solver": {"form": "data-space"}},
    "averaged": towed_job(300, method="fwi", iterations=8),
    "carpet": carpet_job(method="irwri"),
}


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("name", JOBS)
def test_the_solves_of_each_task_are_those_of_a_run(name, recorded, monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_GAIN", -9.0)  # the forecast counts all iterations
    monkeypatch.setattr(diagnostics, "_EPSILONS", (0.0,))  # and an ε that gains nothing
    job = JOBS[name]
    data = parwri.simulate(job) if recorded else None
    tasks, before = forecast_for(job, data).tasks, clock.solves.copy()
    counted = clock.counts["solves"]
    parwri.invert(job, data)
    made = {task: clock.solves[task] - before[task] for task in TASKS}
    assert sum(made.values()) == clock.counts["solves"] - counted
    assert made.pop("steps") == pytest.approx(tasks["steps"].solves, rel=0.2)
    assert made.pop("measuring") == pytest.approx(tasks["measuring"].solves, rel=0.5)
    assert made == pytest.approx({task: tasks[task].solves for task in made})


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
    forecast = forecast_for(job, data)
    parts = [forecast.planner.bytes(load, forecast.planner(load)) for load in forecast.loads]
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
    assert streamed == pytest.approx(held, rel=1e-10) and more == pytest.approx(
        1.5 * fewer, rel=0.05
    )


def test_a_batch_frees_its_modes_without_the_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        before = sum(type(thing) is Modes for thing in gc.get_objects())
        parwri.invert(towed_job(iterations=2))
        assert sum(type(thing) is Modes for thing in gc.get_objects()) == before
    finally:
        gc.enable()
