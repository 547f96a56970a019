"""Factors and data that one step of a run hands to the next."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import blob, relative, small_job, small_job_3d

import parwri
from parwri.inputs.problem import prepare
from parwri.parallel.comm import Comm
from parwri.planning.cluster import assemble
from parwri.survey.gathers import Spectra
from parwri.timing import clock


@pytest.fixture
def solve():
    """Gives unit data, and the factorizations and solves that they took."""
    problem = prepare(small_job(), inverting=True)
    earth, mesh = problem.earth, problem.earth.full_mesh()

    def data(
        frequencies,
        medium=earth.start,
        survey=problem.survey,
        on=mesh,
        keep=None,
        built_for=None,
        **fixed,
    ):
        spectra = Spectra.zeros(survey, np.array(frequencies), np.zeros(len(frequencies)), Comm())
        acoustics, before = (
            replace(earth.equation(on, built_for or medium), **fixed),
            clock.counts.copy(),
        )
        values = cluster.predict(acoustics, spectra, medium, keep=keep)
        made = clock.counts - before
        return values, made["factorizations"], made["solves"]

    data.problem, data.mesh = problem, mesh
    with assemble(problem, Comm()) as cluster:
        data.cache = cluster.cache
        yield data


def test_factors_outlast_their_engine_and_work_on_a_smaller_mesh(solve):
    first, made, _ = solve([5.0])
    assert made == 1 and solve([5.0], on=replace(solve.mesh, inner=(9, 11)))[1] == 1
    again, made, _ = solve([5.0])
    assert made == 0 and np.array_equal(again, first)
    assert solve([5.0], solve.problem.earth.true)[1] == 1


def test_kept_data_serve_any_part_of_their_frequencies_and_traces(solve):
    survey, (first, _, each) = solve.problem.survey, solve([5.0], keep="run")
    both, _, solves = solve([4.0, 5.0], keep="run")
    assert solves == each and np.array_equal(both[1], first[0])
    kept = np.arange(survey.count) % 3 > 0
    fewer, _, solves = solve([4.0], survey=survey.where(kept), keep="run")
    assert solves == 0 and np.array_equal(fewer[0], both[0, kept])


def test_kept_data_are_not_those_of_other_physics_or_stations(solve):
    earth, survey = solve.problem.earth, solve.problem.survey
    changes = [
        {"medium": earth.true},
        {"density": blob()},
        {"speeds": (1000.0, 5000.0)},
        {"survey": replace(survey, receivers=survey.receivers - 3.0)},
        {"survey": replace(survey, kinds=("pressure", "vertical"))},
    ]
    for change in changes:
        solve([5.0], keep="run")
        assert relative(solve([5.0], keep="run", **change)[0], solve([5.0], **change)[0]) < 1e-12
    solve([6.0], survey=survey.where(np.arange(survey.count) > 0), keep="run")
    assert relative(solve([6.0], keep="run")[0], solve([6.0])[0]) < 1e-12


def test_in_3d_the_start_corrects_every_mesh_and_the_report_stays_true():
    job = small_job_3d(frequencies=[2.5, 3.0, 7.0], batch=1, method="fwi", iterations=4)
    job["model"]["true"] = blob((13, 13, 15))
    job["grid"] |= dict.fromkeys(("dx", "dy", "dz"), 25.0)
    data = parwri.simulate(job)
    result = parwri.invert(job | {"data": {"condition": False, "measure": False}}, data)
    job["model"]["true"] = result.velocity
    predicted = parwri.simulate(job).values
    misfits = [relative(mine, theirs) for mine, theirs in zip(predicted, data.values, strict=True)]
    assert result.arrays["fit/result_misfit"] == pytest.approx(misfits, abs=0.005)
    assert np.all(misfits < result.arrays["fit/start_misfit"] / 2)


def test_a_batch_factorizes_its_first_model_once(monkeypatch):
    monkeypatch.setattr("parwri.methods.fwi.FWI.born_distance", lambda *_: 0.0)
    job = small_job(method="fwi", frequencies=[7.0], iterations=2) | {"run": {"report": False}}
    job["model"]["start"] = 2000 + (blob() - 2000) / 3
    data, before = parwri.simulate(job), clock.counts["factorizations"]
    parwri.invert(job | {"data": {"condition": False, "measure": False}}, data)
    # They are those of the start, whose data are kept for the report, and of the result.
    assert clock.counts["factorizations"] - before == 2


def test_a_batch_keeps_the_data_of_two_media_until_it_ends(solve):
    start = solve.problem.earth.start
    first, second, third = (start.having(m=factor * start.m) for factor in (1.1, 1.2, 1.3))
    solve([5.0], keep="run")
    solved = [
        solve([5.0], each, keep="batch")[2] > 0 for each in (first, second, first, third, first)
    ]
    assert solved == [True, True, False, True, True]
    solve.cache.end_batch()
    assert solve([5.0], first, keep="batch")[2] > 0 and solve([5.0], keep="batch")[2] == 0


def test_kept_data_are_not_those_of_another_medium_in_the_same_equation(solve):
    start, true = solve.problem.earth.start, solve.problem.earth.true
    solve([5.0], keep="run")
    assert (
        relative(solve([5.0], true, built_for=start, keep="run")[0], solve([5.0], start)[0]) > 0.01
    )
