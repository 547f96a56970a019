"""Born data between factorizations."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from helpers import crosswell, engine_for, misfit_of, relative, salt_job, small_job
from taylor import born_orders

import parwri
from parwri.methods.descent import Reuse
from parwri.misfits.least_squares import Scores
from parwri.planning.planner import Planner
from parwri.timing import clock


@pytest.mark.parametrize(("store", "keep"), [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("anisotropic", [False, True])
def test_born_data_are_right_to_first_order_and_their_gradient_is_exact(anisotropic, store, keep):
    assert born_orders(anisotropic, store, keep) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("change", [0.01, 0.04])
def test_the_estimate_of_their_error_is_about_right(change):
    mesh, true, observed = crosswell()
    anchor = true.having(m=(1 + change) * true.m)
    with engine_for(mesh, keep=True) as engine:
        scores = misfit_of(engine, observed, reusing=True)(true, ["m"], False, anchor)[0]
    assert scores.second_order == pytest.approx(scores.residual, rel=0.3)


def counted(job, **solver):
    before = clock.counts["factorizations"]
    result = parwri.invert(job | {"solver": solver, "run": {"report": False}})
    return result, clock.counts["factorizations"] - before


@pytest.mark.parametrize("method", ["auto", "fwi"])
def test_a_third_of_the_factorizations_give_as_good_a_model(method):
    job = small_job(method=method, iterations=40)
    (reusing, few), (exact, many) = counted(job), counted(job, reuse_factors=False)
    assert few < many / 3 and reusing.error < 1.1 * exact.error


def test_large_steps_get_factors_of_their_own():
    job = salt_job(method="fwi")
    (reusing, few), (exact, many) = counted(job), counted(job, reuse_factors=False)
    assert many / 8 < few < many and reusing.error < 1.1 * exact.error


@pytest.mark.parametrize(("change", "renewed"), [(0.002, False), (0.04, True)])
def test_new_factors_come_where_true_data_contradict_born_data(change, renewed):
    mesh, true, observed = crosswell()
    reuse, start = Reuse(True), np.ones((1, *true.m.shape))
    with engine_for(mesh, keep=True) as engine:
        misfit = misfit_of(engine, observed, reusing=True)

        def evaluate(x, anchor):
            medium, about = (true.having(m=true.m * each[0] * 0.93) for each in (x, anchor))
            scores, gradient, _ = misfit(medium, ["m"], False, None if anchor is x else about)
            return scores, gradient

        reuse.evaluate(start, evaluate)
        reuse.begin_step(start)
        trial = (1 + 2 * change) * start
        born = evaluate(trial, start)[0].value
        found = reuse.evaluate(trial, evaluate)[0]
        exact = evaluate(trial, trial)[0].value
    assert (born != pytest.approx(exact, rel=0.3)) == renewed
    assert found == pytest.approx(exact if renewed else born, rel=1e-9)


@pytest.mark.parametrize(("true", "span"), [(0.1, 32), (0.9, 7)])
def test_new_factors_measure_the_gain_that_born_data_promised(true, span):
    """Born data promise a fall from 1 to 0.25 in 15 steps, which has the `true` misfit."""
    reuse, points = Reuse(True), [np.full((1, 2, 2), 1 + 1e-6 * step) for step in range(17)]

    def evaluate(value):
        return lambda x, anchor: (Scores(value, 0.0, 0.0, 0.5), 0 * x)

    reuse.evaluate(points[0], evaluate(1.0))
    for step, (old, new) in enumerate(pairwise(points), 1):
        reuse.begin_step(old)
        reuse.evaluate(new, evaluate(1 - 0.05 * step if step < 16 else true))
        assert reuse.outdated() == (step == 16)
        if step == 16 and true > 0.25:  # as the line search does
            reuse.evaluate(old, evaluate(true + 0.01))
        reuse.end_step(new, stopped=False)
    assert reuse._span == pytest.approx(span, abs=1)


@pytest.mark.parametrize("lacking", ["keep", "store"])
def test_a_lack_of_memory_changes_no_model(lacking, monkeypatch):
    job, choose = small_job(iterations=12), Planner._choose
    roomy, solves = parwri.invert(job), clock.counts["solves"]
    monkeypatch.setattr(
        Planner, "_choose", lambda *given: replace(choose(*given), **{lacking: False})
    )
    assert relative(parwri.invert(job).velocity, roomy.velocity) < 1e-10
    assert clock.counts["solves"] - solves > 1.3 * roomy.history[-1]["solves"]
