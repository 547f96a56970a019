"""Each prior, and the duals, by what they do to a small salt body and to the iteration."""

import numpy as np
import pytest
from helpers import blob, relative, salt_job, small_job

import parwri
from parwri import optimize
from parwri.methods.irwri.method import IRWRI


@pytest.fixture(scope="module")
def salt():
    return parwri.invert(salt_job(method="irwri"))


def test_irwri_finds_the_salt(salt):
    inside = salt.arrays["true/velocity"] == 4200
    assert salt.error < 0.45 * relative(salt.arrays["start/velocity"], salt.arrays["true/velocity"])
    assert salt.velocity[inside].mean() > 3400


@pytest.mark.parametrize("without", [{"method": "wri"}, {"prior": "bounds"}], ids=["duals", "tv"])
def test_the_salt_is_worse_without(salt, without):
    assert parwri.invert(salt_job(**without)).error > 1.15 * salt.error


def test_tv_helps_fwi_under_noise():
    noisy = {"synthetic": {"snr": 10.0}}
    plain, smooth = (
        parwri.invert(small_job(method="fwi", prior=p, iterations=25) | noisy)
        for p in ("bounds", "tv")
    )
    assert smooth.error < 0.9 * plain.error


def last_iterate(monkeypatch, job):
    """Before the result is clipped and projected."""
    step, methods = IRWRI.step, []
    monkeypatch.setattr(IRWRI, "step", lambda self, k: methods.append(self) or step(self, k))
    parwri.invert(job | {"run": {"guard": False, "report": False}})
    return methods[-1]


@pytest.mark.parametrize("sign", [1, -1], ids=["upper", "lower"])
def test_each_velocity_bound_acts_within_the_iteration(monkeypatch, sign):
    job = small_job(prior="bounds", iterations=15, tv={"weight": 3.0})
    job["model"] |= {
        "true": blob(peak=sign * 200.0),
        "bounds": sorted([2000.0 + sign * 60, 2000.0 - sign * 500]),
    }
    velocity = last_iterate(monkeypatch, job).model.physical().velocity
    assert 55 < np.max(sign * (velocity - 2000)) < 75


@pytest.mark.parametrize("sign", [1, -1], ids=["upper", "lower"])
def test_each_bound_on_alpha_acts_within_the_iteration(monkeypatch, sign):
    job = small_job(invert=["attenuation"], prior="bounds", iterations=15, alpha_tv={"weight": 3.0})
    job["model"] |= {
        "start": blob(),
        "start_alpha": 0.1,
        "true_alpha": blob(background=0.1, peak=sign * 0.08),
    }
    job["model"]["alpha_bounds"] = sorted([0.1 + sign * 0.02, 0.1 - sign * 0.1])
    alpha = last_iterate(monkeypatch, job).model.physical().alpha
    assert 0.018 < np.max(sign * (alpha - 0.1)) < 0.026


@pytest.mark.parametrize(
    "stage",
    [{}, {"invert": ["complex"]}, {"invert": ["complex"], "prior": "tv-magnitude-phase"}],
    ids=str,
)
def test_constraints_act_within_the_iteration(monkeypatch, stage):
    def fall(**more):
        job = small_job(iterations=12, tv={"weight": 2.0, "threshold": 0.01}, **stage, **more)
        velocity = last_iterate(monkeypatch, job).model.physical().velocity
        return np.maximum(-np.diff(velocity, axis=0), 0).sum()

    assert fall(constraints=[{"kind": "slope", "axis": "z", "min": 0.0}]) < 0.4 * fall()


def test_the_leak_scales_both_duals(monkeypatch):
    whole, half = (
        last_iterate(monkeypatch, small_job(leak=leak, data_dual=True, iterations=1))._fields[0]
        for leak in (1.0, 0.5)
    )
    assert relative(2 * half.b, whole.b) < 1e-12 and relative(2 * half.d, whole.d) < 1e-12


def test_bregman_tv_acts_on_an_alpha_that_starts_at_zero():
    def roughness(weight):
        job = small_job(method="fwi", invert=["attenuation"], bregman={"weight": weight})
        job["model"] |= {"start": blob(), "true_alpha": blob(background=0.02, peak=0.06)}
        return optimize.total_variation(parwri.invert(job).alpha, (1, 1))

    assert roughness(10.0) < 0.8 * roughness(0.01)


def test_a_later_stages_relative_radius_refers_to_its_own_start():
    job, sets = (
        small_job(),
        [{"kind": "tv", "relative": 1.0}, {"kind": "slope", "axis": "z", "min": 0.1}],
    )
    job["stage"].append({"frequencies": [9.0], "iterations": 2, "constraints": sets})
    assert np.diff(parwri.invert(job).velocity, axis=0).min() > 2.5 - 1e-6


@pytest.mark.parametrize("least", [0.004, 0.01, 0.04])
def test_a_small_gap_between_sets_is_found(least):
    sets = [{"kind": "tv", "radius": 1.0}, {"kind": "slope", "axis": "z", "min": least}]
    with pytest.raises(parwri.InputError, match="intersection is empty"):
        parwri.invert(small_job(constraints=sets))
