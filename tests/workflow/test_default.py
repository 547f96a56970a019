"""The default method: its steps and their validation."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    blob,
    cli,
    crosswell,
    misfit_of,
    relative,
    salt_job,
    simulation_of,
    small_job,
    write_job,
)

import parwri
from parwri import tuning
from parwri.earth.medium import Medium
from parwri.methods import descent
from parwri.methods.fwi import MeasuredTV
from parwri.misfits.least_squares import Misfit
from parwri.planning import plan
from parwri.priors.domain import Domain


def many_shots(**stage):
    job = small_job(**stage)
    job["survey"]["sources"]["z"] = {"first": 20.0, "step": 20.0, "count": 24}
    job["survey"]["receivers"]["z"] = {"first": 10.0, "step": 16.0, "count": 31}
    return job


def test_it_beats_fwi_on_salt_and_needs_its_tv(monkeypatch):
    default, fwi = (parwri.invert(salt_job(method=method)) for method in ("auto", "fwi"))
    monkeypatch.setattr(tuning, "TV_SHARE", 1e-9)
    assert default.error < 0.85 * min(fwi.error, parwri.invert(salt_job()).error)
    assert not default.warnings and default.verdict_level == "supported"


def test_it_measures_white_noise_and_fits_less_of_it_than_fwi():
    job = many_shots(iterations=60) | {"synthetic": {"snr": 5.0}}
    default = parwri.invert(job)
    fwi = parwri.invert(job | {"stage": [job["stage"][0] | {"method": "fwi"}]})
    assert default.batches[0]["iterations"] < 40 and default.error < 0.6 * fwi.error
    assert default.batches[0]["noise"] == pytest.approx(0.49, rel=0.15) and not default.warnings


def with_and_without_held_out_shots(job, surveys, monkeypatch):
    """Return the median model error and count of iterations on the `surveys`' data, both ways.

    White noise would show no difference, since the fitted shots' own misfit stalls on it as early.
    The errors must belong to whole shots and look like waves, so that a model can fit them.
    """
    job = job | {"data": {"condition": False, "measure": False}, "run": {"report": False}}

    def medians():
        results = [parwri.invert(job, data) for data in surveys]
        return np.median([(each.error, each.batches[0]["iterations"]) for each in results], axis=0)

    held_out = medians()
    monkeypatch.setattr(descent, "holds_out", lambda shots: False)
    return held_out, medians()


def test_it_stops_before_it_fits_the_noise(monkeypatch):
    """The noise is an error of about 8 ms in each shot's firing time."""
    job = many_shots(iterations=60)
    data, surveys = parwri.simulate(job), []
    for seed in range(6):
        delays = np.random.default_rng(seed).normal(0, 0.008, (24, 1))
        shifts = np.exp(2j * np.pi * np.multiply.outer(data.frequency, delays))
        surveys.append(replace(data, values=data.values * shifts))
    (error, steps), (overfitted, more_steps) = with_and_without_held_out_shots(
        job, surveys, monkeypatch
    )
    assert steps < 0.8 * more_steps and error < 0.9 * overfitted


def test_a_dozen_shots_are_enough_to_hold_some_out(monkeypatch):
    """Each shot is fired up to 20 m from its stated place along each axis."""
    job, surveys = many_shots(iterations=60), []
    stated = {"x": np.full(12, 30.0), "z": 20 + 40.0 * np.arange(12)}
    job["survey"]["sources"] = stated
    data = parwri.simulate(job)
    for seed in range(6):
        random = np.random.default_rng(seed)
        fired = {axis: places + random.uniform(-20, 20, 12) for axis, places in stated.items()}
        moved = parwri.simulate(job | {"survey": job["survey"] | {"sources": fired}})
        surveys.append(replace(data, values=moved.values))
    (error, _), (overfitted, _) = with_and_without_held_out_shots(job, surveys, monkeypatch)
    assert error < 0.8 * overfitted and error < 0.7 * relative(2000.0, blob())


def test_the_model_spread_on_salt_has_the_size_of_the_error_and_not_of_the_update():
    job = salt_job(frequencies=[5.0, 6.0, 7.0], iterations=14)
    job["model"]["bounds"] = [1400.0, 4400.0]
    result = parwri.invert(job)
    error, update = (
        np.linalg.norm(result.velocity - job["model"][key]) for key in ("true", "start")
    )
    assert error / 2 < np.linalg.norm(result.arrays["doubt"]) < min(2 * error, 0.7 * update)


def test_data_that_hold_no_signal_leave_the_start_and_get_a_warning():
    data, job = parwri.simulate(many_shots()), many_shots(iterations=20)
    job["survey"] = {}
    noise = np.random.default_rng(0).standard_normal((2, 24, 62)).view(complex)
    result = parwri.invert(job, replace(data, values=noise))
    assert relative(result.velocity, result.arrays["start/velocity"]) < 0.02
    assert result.verdict in result.warnings and "no signal" in result.verdict


def test_a_cycle_skipped_run_ends_with_a_warning_everywhere(tmp_path, capsys):
    job = many_shots(frequencies=[14.0], iterations=2)
    job["model"] |= {"start": 2600.0, "bounds": [2500.0, 2700.0]}
    assert cli("run", write_job(tmp_path, job), "--output", tmp_path / "out") == 0
    result = parwri.load_result(tmp_path / "out")
    assert "cycle skipping" in result.verdict and result.verdict in result.warnings
    assert f"warning: {result.verdict}" in capsys.readouterr().out.splitlines()[-2:]


def test_later_batches_keep_the_fit_at_an_earlier_frequency(monkeypatch):
    job = small_job(frequencies=[6.0, 16.0], batch=1, iterations=12)
    carried = parwri.invert(job).arrays["fit/result_misfit"][0]
    monkeypatch.setattr(plan, "_carried", lambda *_: None)
    assert carried < 0.8 * parwri.invert(job).arrays["fit/result_misfit"][0]


def test_the_coverage_is_high_between_the_wells_and_low_beyond_them():
    job = small_job(iterations=1)
    job["model"]["true"] = blob((61, 31))
    coverage = parwri.invert(job).arrays["coverage"]
    assert coverage[2:18].mean() > 2 * coverage[50:].mean() and coverage.max() == 1


def test_held_out_shots_rejoin_for_the_last_steps(monkeypatch):
    call, by_attempt = Misfit.__call__, {}

    def counted(misfit, medium, background, fitted, *rest):
        count = 24 if fitted is None else fitted.sum()
        by_attempt.setdefault(misfit, []).append(count)
        return call(misfit, medium, background, fitted, *rest)

    monkeypatch.setattr(Misfit, "__call__", counted)
    job = many_shots(iterations=8) | {"synthetic": {"snr": 10.0}, "run": {"report": False}}
    parwri.invert(job)
    counts = next(iter(by_attempt.values()))
    assert counts == sorted(counts) and counts.count(21) > 3 and counts.count(24) > 1


def test_held_out_shots_are_scored_but_do_not_steer():
    mesh, true, observed = crosswell()
    start, found = true.having(m=0 * true.m + 2000.0**-2), []
    for turn in (1, 1j):
        observed.spectra.gathers[1].values[:] *= turn
        with simulation_of(mesh, observed.spectra) as simulation:
            misfit = misfit_of(simulation, observed, start)
            found.append(misfit(start, fitted=np.array([True, False, True])))
    assert relative(found[1].gradient, found[0].gradient) < 1e-12
    assert found[1].scores.held_out > 2 * found[0].scores.held_out


def test_tv_comes_to_favour_layers_where_the_model_has_them():
    z, x = np.indices((20, 30))
    start = Medium.of((2000 + 50 * np.sin(z) + 5 * np.sin(x)) ** -2, None, None)
    tv = MeasuredTV(Domain((1, 1)), 25.0, start.having(m=2000.0**-2 + 0 * z), start, z >= 0)
    assert tv.domain.spacing == pytest.approx((10**0.5, 10**-0.5), rel=0.05)
