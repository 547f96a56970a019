"""Faults of the recording are found and named, and leave the model alone."""

import typing
from dataclasses import replace

import numpy as np
import pytest
from helpers import blob, relative, small_job
from records import DEPTHS, DT, RECEIVERS, SHOTS, SPEED, job, pressure

import parwri
from parwri.job.stage import Stage
from parwri.screening import faults

CLEAN = pressure().reshape(len(SHOTS), len(RECEIVERS), -1)
RANDOM, TIMES = np.random.default_rng, DT * np.arange(CLEAN.shape[2])
LEVEL = CLEAN.std()


def invert(samples, tables=None, **options):
    ends = (np.c_[0 * x + z, x] for x, z in zip((SHOTS, RECEIVERS), DEPTHS, strict=True))
    return parwri.invert(job() | (tables or {}), parwri.Traces(samples, DT, *ends), **options)


def spoilt(where, factor=1.0, added=0.0):
    samples = CLEAN.copy()
    samples[where] = factor * samples[where] + added
    return samples


def test_clean_traces_are_left_alone():
    result = invert(CLEAN)
    assert not result.warnings and result.arrays["survey/used"].all()
    assert (result.arrays["survey/receiver_factors"] == 1).all() and np.ptp(result.velocity) < 10


FAULTS = {
    "reversed, and has been corrected: receiver 9 (x = 340 m), receiver 10": spoilt(
        np.s_[:, 8:10], -1
    ),
    "reversed, and has been corrected: shot 4": spoilt(3, -1),
    "rescaled: shot 7": spoilt(6, 0.2),
    "rescaled: receiver 21": spoilt(np.s_[:, 20], 3),
    "dead, and left out: receiver 5": spoilt(np.s_[:, 4], 0),
    "neighbours, and left out: receiver 13": spoilt(
        np.s_[:, 12], 0, RANDOM(0).normal(0, LEVEL, (10, 400))
    ),
    "louder than the neighbours, and left out: receiver 3": spoilt(
        np.s_[:, 2], 1, 9 * LEVEL * np.sin(14 * np.pi * TIMES)
    ),
    "1 trace, at [shot, receiver] [6, 18]": spoilt((5, 17), -1),
    "1 trace, at [shot, receiver] [2, 25]": spoilt(
        (1, 24), 1, RANDOM(0).normal(0, 99 * LEVEL, 400)
    ),
}


@pytest.mark.parametrize("named", FAULTS)
def test_a_fault_is_named_and_does_no_harm(named):
    result = invert(FAULTS[named])
    assert [named in warning for warning in result.warnings] == [True]
    assert np.abs(result.velocity - SPEED).max() < 10


def test_uneven_stations_get_their_factors_in_a_wrong_start():
    shots, receivers = RANDOM(1).lognormal(0, 0.2, 10), RANDOM(2).lognormal(0, 0.2, 30)
    result = invert(CLEAN * np.outer(shots, receivers)[..., None], {"model": {"start": 1950.0}})
    for name, factors in (("source", shots), ("receiver", receivers)):
        assert np.std(np.log(result.arrays[f"survey/{name}_factors"] * factors)) < 0.07


def test_a_few_shots_that_differ_by_a_tenth_get_their_factors():
    gains, some = np.array([1.1, 0.9, 1.0, 0.92, 1.08]), np.s_[::2]
    ends = (np.c_[0 * x + z, x] for x, z in zip((SHOTS[some], RECEIVERS), DEPTHS, strict=True))
    traces = parwri.Traces(CLEAN[some] * gains[:, None, None], DT, *ends)
    result = parwri.invert(job() | {"model": {"start": 1980.0}}, traces)
    assert np.std(np.log(result.arrays["survey/source_factors"] * gains)) < 0.03


def test_a_wrong_spreading_is_not_taken_for_uneven_shots():
    """The shots lie on and between the receivers in turn, so their nearest offsets alternate."""
    shots, receivers = 100 + 225.0 * np.arange(9), np.arange(25.0, 2000, 50)
    tables = {
        "grid": {"dx": 25.0, "dz": 25.0, "nx": 81, "nz": 21, "free_surface": True},
        "model": {"start": 1800.0, "true": 1800.0, "bounds": [1500.0, 2200.0]},
        "stage": [{"frequencies": [3.0, 3.5], "iterations": 1, "time_damping": 0.6}],
    }
    survey = {"sources": {"x": shots, "z": 25.0}, "receivers": {"x": receivers, "z": 25.0}}
    data = parwri.simulate(tables | {"survey": survey | {"point_sources": True}})
    kept = abs(shots[:, None] - receivers) >= 75
    data = replace(data, mask=kept)
    result = parwri.invert(tables | {"data": {"measure": False}}, data)
    assert np.ptp(np.log(result.arrays["survey/source_factors"])) < 0.02


def test_shots_with_their_own_delays_get_their_own_wavelets():
    late = RANDOM(0).integers(0, 12, len(SHOTS))
    result = invert(
        np.array([np.roll(shot, n, axis=1) for shot, n in zip(CLEAN, late, strict=True)])
    )
    omega = 10 * np.pi + 1j * result.arrays["wavelet/damping"][0]
    turned = result.arrays["wavelet/values"][0] * np.exp(-1j * omega * DT * late)
    assert relative(turned, turned.mean() + 0 * turned) < 0.01 and np.ptp(result.velocity) < 20


@pytest.mark.parametrize("scale", [1.0, 1.2, -1.0, 1e4])
@pytest.mark.parametrize("method", ["auto", "irwri"])
def test_a_stated_wavelet_gives_the_shape(scale, method):
    tables = {"survey": {"wavelet": {"ricker": 8.0, "delay": 0.2}}}
    result = invert(scale * CLEAN, tables | {"stage": [job()["stage"][0] | {"method": method}]})
    assert np.abs(result.velocity - SPEED).max() < 10 and not result.warnings
    assert ("wavelet/values" in result.arrays) == (scale != 1)


def test_a_frequency_with_no_signal_is_skipped():
    stages = [{"frequencies": [1.0, 6.0, 8.0], "batch": 1, "iterations": 1}]
    result = invert(CLEAN + RANDOM(0).normal(0, LEVEL, CLEAN.shape), {"stage": stages})
    assert [b["frequencies"].partition(",")[0] for b in result.batches] == ["6 Hz", "8 Hz"]
    assert (
        "the data have no signal at 1 Hz, which the run skips. `parwri info --output` draws the "
        "usable band."
    ) in result.warnings


# Point sources in an absorbing earth would explain the first, if they were tried.
@pytest.mark.parametrize(("power", "measure"), [(-1.0, False), (1.0, True)])
def test_amplitudes_that_no_earth_explains_are_ignored(power, measure):
    pattern = np.hypot(SHOTS[:, None] - RECEIVERS, 200) ** power
    tables = {"data": {"measure": measure}}
    result = invert(CLEAN * pattern[..., None], tables)
    assert "Amplitudes were ignored" in result.verdict and np.ptp(result.velocity) < 10
    stage = job()["stage"][0] | {"misfit": "l2", "method": "fwi"}
    assert np.ptp(invert(CLEAN * pattern[..., None], tables | {"stage": [stage]}).velocity) > 100


def test_a_resumed_run_keeps_its_edits(tmp_path):
    samples, tables = spoilt(np.s_[:, 8], -1), {"model": {"start": 1950.0}}
    with pytest.raises(parwri.Stopped):
        invert(samples, tables | {"run": {"wall_time": 1e-3}}, output=tmp_path)
    resumed, whole = invert(samples, tables, output=tmp_path, resume=True), invert(samples, tables)
    assert relative(resumed.velocity, whole.velocity) < 1e-12 and resumed.warnings == whole.warnings


@pytest.fixture(scope="module")
def crosswell():
    """A job that does not screen its traces, and data of which some are wrong."""
    tables = small_job(iterations=8) | {"data": {"condition": False}}
    tables["survey"]["receivers"]["z"] = {"first": 10.0, "step": 16.0, "count": 31}
    data = parwri.simulate(tables)
    bad = RANDOM(0).random(data.mask.shape) < 0.06
    return tables, data, replace(data, values=np.where(bad, -2 * data.values, data.values)), bad


def with_stage(tables, **keys):
    return tables | {"stage": [tables["stage"][0] | keys]}


@pytest.mark.parametrize("method", ["auto", "irwri", "fwi"])
def test_students_t_and_weights_resist_wrong_traces(crosswell, method, tmp_path):
    tables, _, wrong, bad = crosswell
    plain, robust = (
        parwri.invert(with_stage(tables, method=method, misfit=m), wrong).error
        for m in ("l2", "student")
    )
    np.savetxt(tmp_path / "w.txt", np.c_[np.argwhere(bad) + 1, np.full(bad.sum(), 0.03)])
    weighed = tables | {"data": tables["data"] | {"weights": str(tmp_path / "w.txt")}}
    assert (
        max(robust, parwri.invert(with_stage(weighed, method=method), wrong).error) < 0.85 * plain
    )


def test_a_patch_of_odd_traces_is_a_scatterer_and_a_row_of_them_a_fault(crosswell, monkeypatch):
    tables, data, *_ = crosswell
    tables = tables | {"data": {"measure": False}}
    flagged = np.zeros(data.values.shape[1:], bool)
    flagged[1:3, 4:7] = True  # neighbouring shots, on neighbouring channels
    flagged[4, 12:15] = True

    def flag(screen):
        screen.predict()
        screen.bad = flagged.ravel().copy()

    monkeypatch.setattr(faults, "find_outliers", flag)
    monkeypatch.setattr(faults, "check_receivers", lambda screen: None)
    monkeypatch.setattr(faults, "clearly_bad", lambda screen: screen.bad)
    used = parwri.invert(with_stage(tables, method="fwi", iterations=1), data).arrays["survey/used"]
    assert np.argwhere(~used).tolist() == [[4, 12], [4, 13], [4, 14]]


STATED = set(typing.get_args(Stage.model_fields["misfit"].annotation)) - {"auto", "l2"}


@pytest.mark.parametrize("method", ["irwri", "fwi"])
def test_each_misfit_that_a_job_may_name_acts(crosswell, method):
    tables, _, wrong, _ = crosswell
    tables = tables | {"solver": {"form": "normal"}}
    plain, *others = (
        parwri.invert(with_stage(tables, method=method, misfit=name, iterations=1), wrong).velocity
        for name in ("l2", *STATED)
    )
    assert all(np.abs(velocity - plain).max() > 1 for velocity in others)


@pytest.mark.parametrize("method", ["auto", "irwri", "fwi"])
def test_the_phase_misfit_does_not_see_amplitudes(crosswell, method):
    tables, data, _, _ = crosswell
    uneven = replace(data, values=data.values * RANDOM(0).lognormal(0, 1, data.values.shape))
    first, second = (
        parwri.invert(with_stage(tables, method=method, misfit="phase", passes=3, iterations=2), d)
        for d in (data, uneven)
    )
    assert relative(first.velocity, second.velocity) < 1e-8
    assert first.error < 0.9 * relative(2000 + 0 * blob(), blob())


@pytest.mark.parametrize("method", ["auto", "irwri", "fwi"])
def test_an_offset_weight_turns_from_the_near_traces(crosswell, method):
    tables, data, _, _ = crosswell
    distance = np.linalg.norm(data.sources[:, None] - data.receivers, axis=-1)
    wrong = replace(data, values=data.values * np.exp(0.5j * np.exp(-(distance - 690) / 10)))

    def harm(**keys):
        models = (
            parwri.invert(with_stage(tables, method=method, **keys), d).velocity
            for d in (data, wrong)
        )
        return relative(*models)

    assert harm(offset_weight=12.0) < 0.7 * harm()


def test_radar_velocities_refer_to_their_own_band():
    radar = small_job(frequencies=[6e6, 9e6])
    radar["grid"] |= {"dx": 2.5e-5, "dz": 2.5e-5}
    radar["survey"] = {"sources": {"x": 5e-5, "z": 2.5e-4}, "receivers": {"x": 7e-4, "z": 2.5e-4}}
    radar["model"] |= {"true": blob(peak=0.0)}
    lossless = parwri.simulate(radar).values
    radar["model"]["true_alpha"] = 0.05
    assert np.abs(np.angle(parwri.simulate(radar).values / lossless)).max() < 0.15


def test_a_lens_does_not_make_amplitudes_suspect():
    tables = small_job(frequencies=[4.0, 6.0], iterations=1)
    tables["model"] |= {"true": np.where(blob() > 2150, 2600.0, 2000.0)}
    tables["survey"]["receivers"]["z"] = {"first": 10.0, "step": 16.0, "count": 31}
    data = parwri.simulate(tables)
    assert "Amplitudes" not in parwri.invert(tables | {"survey": {}}, data).verdict
