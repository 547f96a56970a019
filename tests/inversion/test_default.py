"""The default method: its validation, its choice of IR-WRI, and its verdict."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import blob, cli, relative, salt_job, small_job, write_job

import parwri
from parwri import tuning
from parwri.inversion.batch import BatchRun
from parwri.methods.fwi.measured_tv import MeasuredTV
from parwri.physics.medium import Medium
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
    assert not default.warnings and "The fit improved" in default.verdict


def test_it_stops_before_it_fits_the_noise():
    job = many_shots(iterations=60) | {"synthetic": {"snr": 5.0}}
    default = parwri.invert(job)
    fwi = parwri.invert(job | {"stage": [job["stage"][0] | {"method": "fwi"}]})
    assert default.batches[0]["iterations"] < 40 and default.error < 0.6 * fwi.error
    assert default.batches[0]["noise"] == pytest.approx(0.49, rel=0.15) and not default.warnings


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


@pytest.mark.parametrize(("misfits", "kept"), [([1, 0.5], "irwri"), ([1, 0.99], "quasi-newton")])
def test_the_unseen_frequency_decides_between_the_methods(monkeypatch, misfits, kept):
    seen = []
    monkeypatch.setattr(tuning, "SOLVED", 0.0)
    monkeypatch.setattr(BatchRun, "judge", lambda run, _: seen.append(run.plan.witness) or misfits)
    result = parwri.invert(small_job(batch=1))
    assert seen[0].frequencies == (9.0,) and len(seen) == 1 + (kept == "irwri")
    assert result.batches[0]["method"] == kept and len(result.history) == 8
    assert result.history[3]["model_error"] == pytest.approx(result.batches[0]["model_error"])


def test_a_start_that_is_nearly_solved_spares_the_second_method(capsys):
    parwri.invert(small_job(iterations=10), verbose=True)
    assert "irwri" not in capsys.readouterr().out


def test_later_batches_keep_the_fit_at_an_earlier_frequency(monkeypatch):
    job = small_job(frequencies=[6.0, 12.0], batch=1, iterations=12)
    carried = parwri.invert(job).arrays["fit/result_misfit"][0]
    monkeypatch.setattr(plan, "_neighbours", lambda *_: (None, None))
    assert carried < 0.7 * parwri.invert(job).arrays["fit/result_misfit"][0]


def test_the_coverage_is_high_between_the_wells_and_low_beyond_them():
    job = small_job(iterations=1)
    job["model"]["true"] = blob((61, 31))
    coverage = parwri.invert(job).arrays["coverage"]
    assert coverage[2:18].mean() > 2 * coverage[50:].mean() and coverage.max() == 1


def test_held_out_shots_do_not_steer_and_then_rejoin():
    job = many_shots(iterations=4) | {"data": {"condition": False}}
    job["survey"]["wavelet"] = "estimate"
    data = parwri.simulate(job | {"synthetic": {"snr": 10.0}})
    other = replace(data, values=data.values.copy())
    other.values[:, 3::8] *= np.exp(0.1j)
    first, second = (
        [row["model_error"] for row in parwri.invert(job, d).history] for d in (data, other)
    )
    assert second[0] == pytest.approx(first[0], rel=0.003) and second[3] != pytest.approx(
        first[3], rel=0.01
    )


def test_tv_comes_to_favour_layers_where_the_model_has_them():
    z, x = np.indices((20, 30))
    start = Medium((2000 + 50 * np.sin(z) + 5 * np.sin(x)) ** -2, None, None)
    tv = MeasuredTV(Domain((1, 1)), 25.0, 2000.0 + 0 * z, start, z >= 0)
    assert tv.domain.spacing == pytest.approx((10**0.5, 10**-0.5), rel=0.05)
