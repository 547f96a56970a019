"""Modelled data against analytic Green's functions."""

import numpy as np
import pytest
from helpers import blob, relative
from scipy.special import hankel1

import parwri
from parwri.earth.medium import LAWS
from parwri.physics.acoustic.stencil import fit_stencil


def simulate(velocity, grid, source, receivers, frequency, **model):
    names = "zx" if len(source) == 2 else "zyx"
    survey = {
        "sources": dict(zip(names, source, strict=True)),
        "receivers": dict(zip(names, receivers.T, strict=True)),
    }
    job = {
        "grid": grid,
        "model": {"true": velocity, **model},
        "survey": survey,
        "stage": [{"frequencies": [frequency]}],
    }
    return parwri.simulate(job).values[0, 0]


def ring(centre, radii, count=24):
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False) + 0.05
    return np.concatenate([centre + r * np.stack([np.sin(angle), np.cos(angle)], 1) for r in radii])


def hankel(k, source, receivers):
    return 0.25j * hankel1(0, k * np.linalg.norm(receivers - source, axis=1))


@pytest.mark.parametrize("dz", [25.0, 15.0])
def test_hankel_at_six_points_per_wavelength_off_the_grid(dz):
    source = np.array([803.7, 791.2])
    receivers = ring(source, (150, 410, 750))
    data = simulate(
        1500.0, {"dx": 25.0, "dz": dz, "nx": 65, "nz": int(1600 / dz) + 1}, source, receivers, 10.0
    )
    assert np.abs(data / hankel(2 * np.pi / 150, source, receivers) - 1).max() < 0.01


def test_free_surface_gives_the_image_solution():
    source = np.array([31.0, 407.0])
    receivers = np.stack([np.tile([9.0, 140.0, 600.0], 10), np.linspace(600, 1190, 30)], axis=1)
    data = simulate(
        1500.0,
        {"dx": 25.0, "dz": 25.0, "nx": 49, "nz": 30, "free_surface": True},
        source,
        receivers,
        10.0,
    )
    k = 2 * np.pi / 150
    assert (
        relative(data, hankel(k, source, receivers) - hankel(k, source * (-1, 1), receivers)) < 0.01
    )


@pytest.mark.parametrize("points", [8, 30, 150])
def test_waves_that_graze_the_absorbing_layer(points):
    source, receivers = (
        np.array([9.0, 110.0]),
        np.stack([np.full(30, 9.0), np.linspace(500, 3990, 30)], 1),
    )
    data = simulate(
        1500.0, {"dx": 25.0, "dz": 25.0, "nx": 161, "nz": 12}, source, receivers, 60 / points
    )
    assert relative(data, hankel(2 * np.pi / (25 * points), source, receivers)) < 0.01


@pytest.mark.parametrize("law", LAWS)
def test_lossy_medium(law):
    source = np.array([803.7, 791.2])
    receivers = ring(source, (150, 410, 750))
    grid = {"dx": 25.0, "dz": 25.0, "nx": 65, "nz": 65}
    data = simulate(
        1500.0, grid, source, receivers, 8.0, true_alpha=0.05, law=law, reference_frequency=12.0
    )
    w, reference = 2 * np.pi * 8, 2 * np.pi * 12
    if law == "sls":
        long, short = (np.hypot(1, 0.05) + 0.05) / reference, (np.hypot(1, 0.05) - 0.05) / reference
        root = np.sqrt(
            (1 - 1j * np.array([w, reference]) * short) / (1 - 1j * np.array([w, reference]) * long)
        )
        k = w / 1500 * root[0] / root[1].real
    else:
        k = w / 1500 * (1 - 0.05 / np.pi * np.log(w / reference) + 0.025j)
    assert np.abs(data / hankel(k, source, receivers) - 1).max() < 0.01
    kept = np.abs(data / hankel(w / 1500, source, receivers)).reshape(3, -1).mean(axis=1)
    assert 1 > kept[0] > kept[1] > kept[2]


@pytest.mark.parametrize("free_surface", [False, True])
def test_three_dimensions_along_axes_and_diagonals(free_surface):
    source = np.array([43.0, 36.0, 29.0])
    directions = np.array(
        [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [0, 1, 1], [1, 1, 1], [1, 2, 3]]
    )
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    receivers = np.concatenate([source + r * directions for r in (151, 297)])
    grid = {
        "dx": 25.0,
        "dy": 25.0,
        "dz": 25.0,
        "nx": 15,
        "ny": 15,
        "nz": 15,
        "free_surface": free_surface,
    }
    data = simulate(1500.0, grid, source, receivers, 10.0)
    r, image = (np.linalg.norm(receivers - source * (sign, 1, 1), axis=1) for sign in (1, -1))
    direct, ghost = (np.exp(2j * np.pi * x / 150) / (4 * np.pi * x) for x in (r, image))
    assert (np.abs(data - direct + free_surface * ghost) / np.abs(direct)).max() < 0.02


@pytest.mark.parametrize("free_surface", [False, True])
def test_reciprocity_is_exact_in_a_rough_lossy_medium(free_surface):
    velocity = blob() + np.random.default_rng(0).uniform(0, 900, (21, 31))
    a, b = np.array([13.0, 4.0]), np.array([480.0, 611.0])
    grid = {"dx": 25.0, "dz": 25.0, "free_surface": free_surface}
    there, back = (
        simulate(velocity, grid, s, r[None], 11.0, true_alpha=0.03) for s, r in ((a, b), (b, a))
    )
    assert relative(there, back) < 1e-10


@pytest.mark.parametrize(
    ("points", "published"), [((4, 5), (0.784, 0.383, -0.006)), ((10, 400), (0.827, 0.354, -0.008))]
)
def test_stencil_weights_are_those_of_chen_and_others(points, published):
    stencil = fit_stencil((1.0, 1.0), 2 * np.pi / points[1], 2 * np.pi / points[0])
    corner = stencil.mass[0, 1]
    found = 1 - stencil.laplacian[0, 1], 4 * (stencil.mass[0,] - 2 * corner), 4 * corner
    assert found == pytest.approx(published, abs=0.008)
