"""The descent: its fixed objectives, and its Born data between factorizations."""

from dataclasses import replace

import pytest
from helpers import crosswell, misfit_of, relative, salt_job, simulation_of, small_job
from taylor import born_orders

import parwri
from parwri.methods.descent import BornSchedule, Descent
from parwri.methods.fwi import FWI
from parwri.misfits.least_squares import Misfit
from parwri.optimizers.lbfgs import LBFGS
from parwri.planning.planner import Planner
from parwri.timing import clock


@pytest.mark.parametrize(("store", "keep"), [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("physics", ["m", "anisotropic", "density"])
def test_born_data_are_right_to_first_order_and_their_gradient_is_exact(physics, store, keep):
    assert born_orders(physics, store, keep) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("change", [0.01, 0.04])
def test_the_estimate_of_their_error_is_about_right(change):
    mesh, true, observed = crosswell()
    background = true.having(m=(1 + change) * true.m)
    with simulation_of(mesh, observed.spectra, keep=True) as simulation:
        misfit = misfit_of(simulation, observed, background, born=True)
        before, born = misfit(background), misfit(true, background)
    assert misfit.born_error(before.data, born.data) == pytest.approx(born.scores.residual, rel=0.3)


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


def test_no_objective_changes_in_a_line_search_and_no_step_leaves_the_born_range(monkeypatch):
    calls, step, evaluate, descend = [], LBFGS.step, Misfit.__call__, Descent.step
    searches, distances, direction = [], [], LBFGS._direction

    def too_long_at_times(*given):
        found = direction(*given)
        return None if found is None else found * (8 if len(searches) % 5 == 4 else 1)

    def evaluated(misfit, medium, background=None, fitted=None, *rest, **named):
        calls.append((background and background.m.tobytes(), fitted is None))
        return evaluate(misfit, medium, background, fitted, *rest, **named)

    def searched(optimizer):
        calls.clear()
        stop = step(optimizer)
        searches.append(list(calls))
        return stop

    def descended(self, iteration):
        report = descend(self, iteration)
        distances.append(self._problem.born_distance(self._background, self._optimizer.point))
        return report

    monkeypatch.setattr(Misfit, "__call__", evaluated)
    monkeypatch.setattr(LBFGS, "_direction", too_long_at_times)
    monkeypatch.setattr(LBFGS, "step", searched)
    monkeypatch.setattr(Descent, "step", descended)
    parwri.invert(salt_job(iterations=40))
    assert all(len(set(search)) == 1 for search in searches) and max(map(len, searches)) > 1
    assert len(searches) > len(distances)  # Some steps were taken back.
    assert 0.3 < max(distances) <= 1


def test_copies_of_the_arrays_change_nothing(monkeypatch):
    job, evaluate = small_job(iterations=12), FWI.evaluate
    plain, factorizations = counted(job)

    def with_copies(fwi, x, background, fitted):
        copy = background and background.having(m=background.m.copy())
        return evaluate(fwi, x.copy(), copy, fitted)

    monkeypatch.setattr(FWI, "evaluate", with_copies)
    copied, as_many = counted(job)
    assert relative(copied.velocity, plain.velocity) < 1e-10 and as_many == factorizations


@pytest.mark.parametrize(("lost", "span"), [(0.01, 32), (0.6, 8)])
def test_new_factors_measure_the_gain_that_born_data_promised(lost, span):
    schedule = BornSchedule()
    while schedule.allows_a_step(2):
        schedule.stepped(distance=0.01, fall=0.05)
    assert schedule.age == 16
    schedule.renew(lost)
    assert (schedule.age, schedule.span) == (0, span)


@pytest.mark.parametrize("lacking", ["keep", "store"])
def test_a_lack_of_memory_changes_no_model(lacking, monkeypatch):
    job, choose = small_job(iterations=12), Planner._choose
    roomy, solves = parwri.invert(job), clock.counts["solves"]
    monkeypatch.setattr(
        Planner, "_choose", lambda *given: replace(choose(*given), **{lacking: False})
    )
    assert relative(parwri.invert(job).velocity, roomy.velocity) < 1e-10
    assert clock.counts["solves"] - solves > 1.3 * roomy.history[-1]["solves"]
