"""The default's strategies, the validation that decides between them, and the model spread."""

from contextlib import contextmanager

import numpy as np
import pytest
from helpers import blob, salt_job, small_job

import parwri
from parwri import tuning
from parwri.first_breaks.picks import Picks
from parwri.inputs.problem import prepare
from parwri.modelling.bands import BandFactory
from parwri.parallel.comm import Comm
from parwri.planning.cluster import assemble
from parwri.priors.flooding import Flooding
from parwri.survey.geometry import Survey
from parwri.workflow.loop import Inversion
from parwri.workflow.preparation import batch_planner, prepare_data
from parwri.workflow.strategies import deep_changes_undone
from parwri.workflow.validation import Validation


def thick_salt(**stage):
    """The data have no frequency low enough to fill the body in."""
    job = salt_job(**{"frequencies": [5.0, 6.0, 7.0], "iterations": 14, **stage})
    job["model"]["bounds"] = [1400.0, 4400.0]
    return job


@pytest.fixture(scope="module")
def salt():
    return parwri.invert(thick_salt())


def test_flooding_beats_each_method_alone(salt):
    alone = [parwri.invert(thick_salt(method=method)).error for method in ("irwri", "fwi")]
    assert any("flood" in row["path"] for row in salt.batches) and salt.error < 0.8 * min(alone)


def paths(result):
    return [row["path"] for row in result.batches]


def test_irwri_wins_where_it_is_better(monkeypatch):
    job = thick_salt(frequencies=[5.0, 6.5], iterations=30)
    job["grid"]["free_surface"] = True
    monkeypatch.setattr(Flooding, "__call__", lambda _, velocity: velocity)
    result = parwri.invert(job)
    monkeypatch.setattr(tuning, "FAST_BODY", 9.0)
    monkeypatch.setattr(tuning, "SKIPPED_SHARE", 9.0)
    plain = parwri.invert(job)
    assert result.batches[0]["method"] == "irwri" and paths(plain) == ["reduced"] * 2
    assert result.error < 0.7 * plain.error


def test_a_flood_that_changes_nothing_never_wins(monkeypatch, capsys):
    monkeypatch.setattr(Flooding, "__call__", lambda _, velocity: velocity)
    result = parwri.invert(thick_salt(frequencies=[5.0, 6.0]), verbose=True)
    lines = [line for line in capsys.readouterr().out.splitlines() if "  flooding " in line]
    assert lines and all("flooding ties" in line for line in lines)
    assert not any("flooded" in path for path in paths(result))


def test_every_model_of_a_round_gets_the_same_steps_however_noisy_the_data(monkeypatch):
    steps, result_of = {}, Inversion._result_of

    def counted(inversion, context, run, medium):
        result = result_of(inversion, context, run, medium)
        steps[run.name] = result.rows
        return result

    monkeypatch.setattr(Inversion, "_result_of", counted)
    job = thick_salt(frequencies=[5.0, 6.0], iterations=20) | {"synthetic": {"snr": 6.0}}
    job["survey"]["sources"]["x"] = {"first": 40.0, "step": 160.0, "count": 13}
    parwri.invert(job)
    assert [steps[name] for name in ("further 1", "flooded 1", "after irwri 1")] == [10] * 3


def test_no_strategy_runs_where_the_descent_leaves_nothing_to_win(capsys):
    job = salt_job(frequencies=[3.0, 3.2], iterations=40)
    result = parwri.invert(job, verbose=True)
    assert (result.velocity / job["model"]["start"]).max() > 1.8
    assert paths(result) == ["reduced"] * 2 and "further" not in capsys.readouterr().out


def test_no_strategy_runs_without_a_reason(capsys):
    result = parwri.invert(small_job(batch=1), verbose=True)
    assert paths(result) == ["reduced"] * 2 and "irwri" not in capsys.readouterr().out


def test_a_job_of_one_batch_compares_strategies_without_its_highest_frequency(capsys):
    result = parwri.invert(thick_salt(batch=3), verbose=True)
    log = capsys.readouterr().out
    assert "flooded 1, 5, 6 Hz;" in log and "flooding wins: its validation misfit at 7 Hz" in log
    assert paths(result)[0].endswith("whole band") and result.error < 0.16


def test_no_batch_is_validated_at_a_frequency_that_a_pass_has_fitted():
    job = small_job(frequencies=[4.0, 5.0, 6.0], batch=2, overlap=1)
    job["stage"].append(job["stage"][0] | {"frequencies": [4.0, 5.0, 6.0, 7.0, 8.0]})
    problem = prepare(job, inverting=True)
    plans = batch_planner(problem, problem.survey).batches()
    found = [plan.validation and plan.validation.frequencies for plan in plans]
    assert found == [(6.0,), (7.0,), (7.0,), (7.0,), (8.0,), None]


def test_the_history_keeps_to_the_stages_iterations(salt):
    for row in salt.batches:
        steps = [step for step in salt.history if step["batch"] == row["batch"]]
        assert [step["iteration"] for step in steps] == list(range(1, row["iterations"] + 1))
        assert len(steps) <= 14 and steps[-1]["model_error"] == pytest.approx(row["model_error"])


def test_the_error_is_larger_where_the_doubt_is(salt):
    errors = (salt.velocity - salt.arrays["true/velocity"]).ravel()
    least, *_, most = np.array_split(errors[np.argsort(salt.arrays["doubt"].ravel())], 5)
    assert np.linalg.norm(most) > 2 * np.linalg.norm(least)
    assert "least certain fifth" in salt.verdict


def test_a_flood_carries_fast_bodies_down_a_quarter_wavelength_and_leaves_sediments():
    first = np.full((40, 9), 2000.0)
    velocity, free = first.copy(), np.indices(first.shape)[0] > 1
    velocity[:2], velocity[5], velocity[10], velocity[30] = 5000.0, 2200.0, 4000.0, 1500.0
    expected = first.copy()
    expected[:2], expected[5], expected[30] = 5000.0, 2200.0, 1500.0
    expected[10:21] = 4000.0  # at 5 Hz, over cells of 20 m
    assert Flooding(first, free, (20.0, 20.0), 5.0)(velocity) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["auto", "irwri"])
def test_the_amplitudes_of_shallow_salt_are_not_blamed_on_the_instruments(method):
    job = salt_job(frequencies=[3.0, 5.0], iterations=10, method=method)
    job["grid"]["free_surface"] = True
    job["model"]["true"] = np.roll(job["model"]["true"] == 4200, -4, axis=0) * 4200.0
    job["model"]["true"] = np.maximum(job["model"]["true"], job["model"]["start"])
    data = parwri.simulate(job)
    result, plain = (
        parwri.invert(job | {"data": {"condition": on, "measure": False}}, data)
        for on in (True, False)
    )
    assert "Amplitudes" not in result.verdict and result.error < 1.05 * plain.error


def test_a_stage_for_attenuation_alone_leaves_the_velocity():
    job = thick_salt(invert=["attenuation"])
    job["model"] |= {"start": job["model"]["true"], "true_alpha": 0.02}
    job["stage"][0]["iterations"] = 2
    result = parwri.invert(job)
    assert result.velocity == pytest.approx(job["model"]["true"]) and result.alpha.mean() > 0.005


@contextmanager
def validating(job, picks=None, turn=1.0):
    """The first batch's validation, and a maker of models. `turn` multiplies the data."""
    problem = prepare(job, inverting=True)
    with assemble(problem, Comm()) as cluster:
        spectra = prepare_data(problem, cluster, None, lambda _: None).fitted
        spectra.values[:] *= turn(spectra.local) if callable(turn) else turn
        earth, plan = problem.earth, batch_planner(problem, spectra.survey).batch(0)
        bands = BandFactory(cluster, earth, spectra, problem.signature, earth.start)
        validation = Validation(bands, plan.validation, earth.limits, picks)
        yield validation, lambda velocity: earth.start.having(m=velocity**-2.0)


def judged(job, velocities, **options):
    """The gains of the other `velocities` over the first."""
    with validating(job, **options) as (validation, model):
        return [validation.gain(model(velocities[0]), model(v)) for v in velocities[1:]]


@pytest.mark.parametrize("seen", [False, True])
def test_a_winner_keeps_a_deep_change_only_if_the_data_see_it(seen):
    rows = np.indices((81, 31))[0]
    true = 2000 + 200.0 * np.exp(-(((rows - 10) / 4) ** 2))
    winner, job = true + 200.0 * (rows > 66), small_job(batch=1)
    job["model"]["true"] = winner if seen else true
    if seen:
        job["survey"]["sources"]["z"] = {"first": 1000.0, "step": 120.0, "count": 9}
        job["survey"]["receivers"]["z"] = {"first": 1000.0, "step": 40.0, "count": 25}
    with validating(job) as (validation, model):
        kept = deep_changes_undone(validation, model(winner), model(0 * winner + 2000)).velocity
    assert kept[:20] == pytest.approx(winner[:20])
    assert kept[70:] == pytest.approx(2200 if seen else 2000)


def test_validation_prefers_the_truth_whatever_the_gains_and_the_noise():
    job, flat = small_job(batch=1) | {"synthetic": {"snr": 6.0}}, np.full((21, 31), 2000.0)
    models = flat, blob(), 2 * flat - blob(), flat
    for turn in (1.0, lambda survey: survey.distances**6):
        true, opposite, same = judged(job, models, turn=turn)
        assert true.wins and (-opposite).wins and not same.wins


def test_first_breaks_count_beside_the_waveforms():
    flat, depths = np.full((21, 31), 2000.0), np.linspace(50, 450, 6)
    ends = [np.column_stack([depths, 0 * depths + x]) for x in (30.0, 720.0)]
    shot, receiver = np.indices((6, 6)).reshape(2, -1)
    times = np.linalg.norm(ends[0][shot] - ends[1][receiver], axis=1) / 2000
    models, job = (flat, blob()), small_job(batch=1)
    (alone,), (both,) = (
        judged(job, models, picks=picks) for picks in (None, Picks(Survey.of_mask(*ends), times))
    )
    assert both.mean < alone.mean / 2 - 0.1
