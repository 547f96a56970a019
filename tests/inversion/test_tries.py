"""What the default tries, the judge that decides, and the doubt that the rivals leave."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import blob, salt_job, small_job

import parwri
from parwri.inputs.problem import prepare
from parwri.inversion.batches.band import Bands
from parwri.inversion.batches.judge import Judge
from parwri.inversion.data.preparation import prepare_data
from parwri.methods.tomography.picks import Picks
from parwri.parallel.comm import Comm
from parwri.physics.survey import Survey
from parwri.planning.cluster import assemble
from parwri.planning.plan import plan_batch
from parwri.priors.flooding import flooded


def thick_salt(**stage):
    """The data have no frequency low enough to fill the body in."""
    job = salt_job(frequencies=[5.0, 6.0, 7.0], iterations=14, **stage)
    job["model"]["bounds"] = [1400.0, 4400.0]
    return job


@pytest.fixture(scope="module")
def salt():
    return parwri.invert(thick_salt())


def test_flooding_beats_each_method_alone(salt):
    alone = [parwri.invert(thick_salt(method=method)).error for method in ("irwri", "fwi")]
    assert any("flood" in row["path"] for row in salt.batches) and salt.error < 0.8 * min(alone)


def test_the_history_keeps_to_the_stages_iterations(salt):
    for row in salt.batches:
        steps = [step for step in salt.history if step["batch"] == row["batch"]]
        assert [step["iteration"] for step in steps] == list(range(1, row["iterations"] + 1))
        assert len(steps) <= 14 and steps[-1]["model_error"] == pytest.approx(row["model_error"])


def test_the_error_is_larger_where_the_doubt_is(salt):
    errors = (salt.velocity - salt.arrays["true/velocity"]).ravel()
    least, *_, most = np.array_split(errors[np.argsort(salt.arrays["doubt"].ravel())], 5)
    assert np.linalg.norm(most) > 2 * np.linalg.norm(least)
    assert "most doubtful fifth" in salt.verdict


def test_a_flood_reaches_a_quarter_wavelength_down_and_never_up():
    first = np.full((40, 9), 2000.0)
    velocity, free = first.copy(), np.indices(first.shape)[0] > 1
    velocity[:2], velocity[10], velocity[30] = 5000.0, 4000.0, 1500.0
    expected = first.copy()
    expected[:2], expected[10:21] = 5000.0, 4000.0  # 4000 m/s at 5 Hz, over cells of 20 m
    assert flooded(velocity, first, free, (20.0, 20.0), 5.0) == pytest.approx(expected)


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


def judged(job, velocities, picks=None, turn=1.0):
    """The gains of the other `velocities` over the first. `turn` multiplies the data."""
    problem = prepare(job, inverting=True)
    with assemble(problem, Comm()) as cluster:
        spectra = prepare_data(problem, cluster, None, lambda _: None).fitted
        spectra.values[:] *= turn(spectra.local) if callable(turn) else turn
        earth, plan = problem.earth, plan_batch(problem, 0, spectra.survey)
        bands = Bands(cluster, earth, spectra, problem.signature, plan.full, earth.start)
        judge = Judge(bands, plan.judged, earth.limits, picks)
        first, *others = (judge.costs(replace(earth.start, m=v**-2.0)) for v in velocities)
        return [judge.gain(first, marks) for marks in others]


def test_the_judge_prefers_the_truth_whatever_the_gains_and_the_noise():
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
        judged(job, models, picks) for picks in (None, Picks(Survey.of_mask(*ends), times))
    )
    assert both.mean < alone.mean / 2 - 0.1


def test_a_batch_that_the_next_frequency_contradicts_is_not_kept():
    job = small_job(batch=1, iterations=6)
    data = parwri.simulate(job)
    other = job | {"model": job["model"] | {"true": 4000 - blob()}}
    values = np.array([parwri.simulate(other).values[0], data.values[1]])
    tables = {"survey": {"wavelet": job["survey"]["wavelet"]}, "data": {"measure": False}}
    result = parwri.invert(job | tables, replace(data, values=values))
    assert result.batches[0]["stop"].startswith("not kept")
    assert result.arrays["snapshots/velocity"][0] == pytest.approx(2000)
    # The second batch is then judged at the first one's frequency, which no kept model has seen.
    assert result.velocity == pytest.approx(2000) and "Nothing beat the start" in result.verdict
