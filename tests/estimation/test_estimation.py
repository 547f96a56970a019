"""What a job leaves unsaid is measured, and what it states stands."""

import numpy as np
import pytest
from helpers import interrupted, relative

import parwri
from parwri.estimation.score import Score
from parwri.survey.gathers import Windows
from parwri.survey.geometry import Survey

Z, X = 30.0 * np.indices((24, 81))
FLOOR = 205.0


def marine_job(**stage):
    """A lens under 205 m of water, 700 × 2400 m."""
    start = np.where(Z < FLOOR, 1500.0, 1750 + 1.2 * (Z - FLOOR))
    lens = 200 * np.exp(-(((X - 1200) / 400) ** 2) - ((Z - 450) / 100) ** 2)
    return {
        "grid": {"dx": 30.0, "dz": 30.0, "free_surface": True},
        "model": {"start": start, "true": start + lens * (Z > FLOOR), "bounds": [1400.0, 3000.0]},
        "survey": {
            "sources": {"x": np.linspace(110, 2290, 8).tolist(), "z": 12.0},
            "receivers": {"x": np.linspace(20, 2380, 60).tolist(), "z": 17.0},
            "offsets": [100.0, 2400.0],
        },
        "stage": [{"frequencies": [4.0, 6.0], "batch": 1, "iterations": 5, **stage}],
        "run": {"figures": False},
    }


def changed(job, **tables):
    """A value of None takes its key out."""
    merged = {name: job.get(name, {}) | keys for name, keys in tables.items()}
    return job | {name: {k: x for k, x in t.items() if x is not None} for name, t in merged.items()}


def at_sea(**stage):
    density = np.where(Z < FLOOR, 1000.0, 1900.0)
    return changed(marine_job(**stage), model={"sea_floor": FLOOR, "density": density})


def recorded(job, snr=30.0, **tables):
    """On a finer grid than the inversion's, and with noise."""
    return parwri.simulate(changed(job, synthetic={"refine": 2, "snr": snr}, **tables))


def setting(result):
    names = (name for name in result.arrays if name.startswith("setting/"))
    return {name.removeprefix("setting/"): result.arrays[name].item() for name in names}


def gain(result):
    return result.error / relative(result.arrays["start/velocity"], result.arrays["true/velocity"])


def test_nothing_is_made_up_where_the_job_is_right():
    job = at_sea()
    data = recorded(job)
    result = parwri.invert(job, data)
    unmeasured = parwri.invert(changed(job, data={"measure": False}), data)
    assert np.array_equal(result.velocity, unmeasured.velocity)
    assert not result.warnings and result.alpha is None and not setting(unmeasured)


@pytest.mark.parametrize("method", ["auto", "irwri", "wri", "fwi"])
def test_point_sources_and_absorption_are_found(method):
    job = at_sea(method=method, iterations=10)
    alpha = 0.06 * (Z > FLOOR)
    # The nearest traces set the noise's level. At 30 dB it drowns the far ones, and hides loss.
    data = recorded(job, 45.0, survey={"point_sources": True}, model={"true_alpha": alpha})
    result = parwri.invert(job, data)
    assert setting(result)["point_sources"] and not result.warnings
    assert result.alpha == pytest.approx(alpha, rel=0.2)
    assert gain(result) < 0.9


def test_absorption_does_not_pass_for_point_sources(tmp_path):
    job = changed(at_sea(), run={"figures": True})
    data = recorded(job, model={"true_alpha": 0.08 * (Z > FLOOR)})
    result = parwri.invert(job, data, output=tmp_path)
    assert (tmp_path / "alpha.png").exists() and setting(parwri.load_result(tmp_path)) == setting(
        result
    )
    assert not setting(result)["point_sources"]
    assert setting(result)["alpha"] == pytest.approx(0.08, rel=0.1)


@pytest.mark.parametrize("depth", [170.0, 200.0, 245.0])
def test_the_floors_depth_and_contrast_are_found(depth):
    job, water = marine_job(), depth > Z
    rock = job["model"]["true"].copy()
    rock[Z < FLOOR] = 1750.0
    true = {"true": np.where(water, 1500.0, rock), "density": np.where(water, 1000.0, 1900.0)}
    result = parwri.invert(job, recorded(job, model=true | {"sea_floor": depth}))
    assert result.arrays["sea_floor"] == pytest.approx(depth, abs=3)
    assert result.arrays["density"][-1] == pytest.approx(1900, rel=0.06)
    assert result.velocity[depth - 3 > Z] == pytest.approx(1500, abs=5)


def test_the_waters_velocity_is_found():
    job = at_sea()
    result = parwri.invert(job, recorded(job, model={"water_velocity": 1475.0}))
    assert result.velocity[Z < FLOOR] == pytest.approx(1475, abs=3)


@pytest.mark.parametrize("free", [False, True])
def test_a_free_surface_is_found_and_named(free):
    job = changed(at_sea(), grid={"free_surface": None})
    result = parwri.invert(job, recorded(job, grid={"free_surface": free}))
    assert setting(result)["free_surface"] == free and gain(result) < 0.9
    assert ["grid.free_surface" in text for text in result.warnings] == [True] * free


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ({"grid": {"free_surface": False}}, "`grid.free_surface` is used as stated"),
        ({"survey": {"point_sources": True}}, "prefer line sources"),
        ({"model": {"sea_floor": 185.0}}, "sea floor at a mean depth of 20"),
        ({"model": {"water_velocity": 1530.0}}, "`model.water_velocity` is used as stated"),
        ({"model": {"density": 1000.0}}, "`model.density` is used as stated"),
        ({"model": {"start_alpha": 0.08 * (Z > FLOOR)}}, "`model.start_alpha` is used as stated"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_stated_value_stands_with_a_warning(stated, words):
    job = changed(at_sea(iterations=2), **stated)
    data = recorded(at_sea())
    result = parwri.invert(job, data)
    assert sum(words in text for text in result.warnings if text != result.verdict) == 1
    assert words in result.verdict and result.verdict_level != "supported"
    unmeasured = parwri.invert(changed(job, data={"measure": False}), data)
    assert relative(result.velocity, unmeasured.velocity) < 2e-3


@pytest.mark.parametrize("method", ["auto", "irwri"])
def test_a_resumed_run_has_the_same_setting_and_corrections(method, tmp_path, monkeypatch):
    monkeypatch.setattr(parwri.tuning, "STALE", 0.0)
    job = at_sea(method=method, iterations=7)
    data = recorded(job, survey={"point_sources": True}, model={"true_alpha": 0.06 * (Z > FLOOR)})
    whole = parwri.invert(job, data)
    result, stops = interrupted(job, tmp_path, monkeypatch, data)
    assert stops > 4 and setting(result) == setting(whole)
    assert "point sources is renewed" in (tmp_path / "run.log").read_text()
    assert relative(result.velocity, whole.velocity) < 1e-9


def test_the_order_of_the_stations_changes_nothing():
    job = at_sea(iterations=2)
    data = recorded(job, survey={"point_sources": True}, model={"true_alpha": 0.06 * (Z > FLOOR)})
    shots, stations = map(np.random.default_rng(0).permutation, data.values.shape[1:])
    values = data.values[:, shots][:, :, stations]
    shuffled = parwri.Data(
        values,
        data.frequency,
        data.sources[shots],
        data.receivers[stations],
        data.mask[shots][:, stations],
    )
    assert np.array_equal(*(parwri.invert(job, each).velocity for each in (data, shuffled)))


def score_with(data, responses):
    x = np.linspace(0, 1, data.shape[1] // 3)
    survey = Survey.of_mask(np.zeros((3, 2)), np.column_stack([0 * x, x]))
    return Score(Windows.of(survey), data, np.array(responses))


def test_the_costs_gradient():
    random = np.random.default_rng(0)
    first, *slopes, noise = random.standard_normal((4, 2, 144, 2)).view(complex)[..., 0]
    score = score_with((2 - 1j) * first + noise, [first, *slopes])
    x, h = np.array([0.1, -0.2]), 1e-5
    rises = [score.mean_cost(x + d)[0] - score.mean_cost(x - d)[0] for d in h * np.eye(2)]
    assert score.mean_cost(x)[1] == pytest.approx(np.array(rises) / (2 * h), rel=0.01)


def test_wrong_phases_are_not_taken_for_loss():
    """Least squares would weaken the far traces, which the prediction has late."""
    offset = np.tile(np.linspace(0, 1, 48), 3)[None]
    data = np.exp(40j * offset)
    late = data * np.exp(2j * offset**3 * np.repeat([1, -1, 0.7], 48))
    best = score_with(data, [late, -offset * late]).best(np.array([-0.5]), np.array([0.5]))
    assert abs(best[0]) < 0.02
