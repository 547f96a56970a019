"""Rayleigh waves in flat layers against exact answers, and what is measured from them."""

import numpy as np
import pytest
from scipy.special import hankel1
from solids import lamb

import parwri
from parwri.dispersion import layers, search
from parwri.dispersion.images import Spreads
from parwri.dispersion.layers import Layers, SurfaceWaves
from parwri.survey.geometry import Survey

CRUST = Layers(*np.array([[0, 2, 6, 14.0], [400, 600, 1400, 1400], [190, 120, 180, 360]]), 0.02)


def spread(x, omega, values):
    return Spreads.of(Survey.of_mask(np.zeros((1, 2)), np.column_stack([0 * x, x])), omega, values)


def test_layers_of_one_rock_solve_lambs_problem():
    omega, offsets, k = 2 * np.pi * 20 + 4j, np.array([8.0, 30.0]), np.arange(0.001, 12, 0.002)
    rock = (np.full(3, v + 0j) for v in (500.0, 200.0))
    motion = layers._surface_motion(k, omega + 0 * k, np.array([1.0, 3.0]), *rock)
    line = np.cos(np.outer(offsets, k)) @ (motion * np.exp(-((k / 7) ** 8))) * 0.002 / np.pi
    assert -1j * omega * line == pytest.approx(lamb(offsets, omega, 500, 200, 1)[:, 0, 0], rel=0.01)


def test_a_point_force_on_a_poisson_solid_makes_rayleighs_wave():
    solid = Layers(np.array([0.0, 5.0]), np.full(2, 200 * 3**0.5), np.full(2, 200.0))
    omega, offsets = 2 * np.pi * 30 + 6j, np.linspace(30, 60, 7)
    assert solid.modes(np.array([10.0, 30.0]), 1)[0] == pytest.approx(183.88, rel=1e-3)
    k = omega / 183.88
    exact = 0.0918j * k / 200**2 * hankel1(0, k * offsets)
    assert SurfaceWaves(np.array([omega]), offsets, 150.0)(solid)[0] == pytest.approx(
        exact, rel=0.1
    )


def test_the_ridge_under_a_stiff_crust_climbs_from_mode_to_mode():
    x, frequency = np.arange(10.0, 70, 1.25), np.array([14.0, 15, 36, 38])
    omega = 2 * np.pi * frequency + 2j
    image = spread(x, omega, SurfaceWaves(omega, x, 90.0)(CRUST)).image()
    apart = np.abs(CRUST.modes(frequency, 3) / image.ridge - 1)
    assert image.clear.all() and np.nanmin(apart, axis=0).max() < 0.03
    assert np.nanargmin(apart, axis=0).tolist() == [0, 0, 1, 1]


def test_noise_has_no_ridge():
    values = np.exp(7j * np.random.default_rng(0).random((40, 24)))
    omega = 2 * np.pi * np.geomspace(5, 60, 40) + 0j
    assert spread(2.0 + 2 * np.arange(24), omega, values).image().clear.sum() < 4


def test_the_search_finds_a_stiff_crust_from_one_shot_off_the_end(monkeypatch):
    monkeypatch.setattr(search, "_TOPS", (0.7,))
    monkeypatch.setattr(search, "_FREQUENCIES", 7)
    x, omega = np.arange(6.0, 53, 2), 2 * np.pi * np.geomspace(6, 38, 20) + 3j
    spreads = spread(x, omega, SurfaceWaves(omega, x, 90.0)(CRUST))
    found, z = search.LayerSearch(spreads, spreads.image()).best(None), np.arange(0.05, 10, 0.1)
    times = [np.cumsum(1 / m.vs[np.searchsorted(m.top, z) - 1]) for m in (found.layers, CRUST)]
    assert found.misfit < 0.1 and times[0][[29, 59, 99]] == pytest.approx(
        times[1][[29, 59, 99]], rel=0.12
    )


@pytest.mark.parametrize(("points", "allowed"), [(False, 0.02), (True, 0.1)])
def test_the_elements_model_a_force_on_a_gradient_near_it_and_far_from_it(points, allowed):
    def vs(z):
        return np.minimum(150 + 25 * z, 400)

    model, x, top = vs(0.5 * np.indices((41, 81))[0]), np.arange(3.0, 26, 2), np.arange(0, 11, 0.25)
    job = {
        "grid": {"dx": 0.5, "dz": 0.5, "free_surface": True},
        "model": {"true": 2.2 * model, "true_vs": model, "density": 2000.0},
        "survey": {"sources": {"x": 3.0, "z": 0.0}, "receivers": {"x": 3 + x, "z": 0.0}}
        | {"component": "vertical", "point_sources": points, "wavelet": "impulse"},
        "stage": [{"frequencies": [12.0, 30.0], "time_damping": 4.0}],
    }
    waves = SurfaceWaves(2 * np.pi * np.array([12.0, 30]) + 4j, x, 120.0, not points, 40)
    exact = waves(Layers(top, 2.2 * vs(top + 0.125), vs(top + 0.125)))
    ratio = (parwri.simulate(job).values[:, 0] / exact)[0]
    assert ratio == pytest.approx(ratio.mean(), rel=allowed)
