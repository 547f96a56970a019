"""Anisotropy, against exact solutions and dispersion relations."""

import numpy as np
import pytest
from helpers import simulate
from scipy.special import hankel1

SOURCE, K = np.array([[803.7, 791.2]]), 2 * np.pi / 150


def elliptic(points, epsilon, k=K):
    stretch = np.sqrt(1 + 2 * epsilon)
    r = np.hypot(points[:, 0], np.linalg.norm(points[:, 1:], axis=1) / stretch)
    if points.shape[1] == 2:
        return 0.25j * hankel1(0, k * r) / stretch
    return np.exp(1j * k * r) / (4 * np.pi * r * stretch**2)


def ring(radii, angle):
    return np.concatenate([r * np.stack([np.cos(angle), np.sin(angle)], 1) for r in radii])


@pytest.mark.parametrize("varying", [False, True])
def test_an_elliptic_medium_at_six_points_per_wavelength(varying):
    epsilon, around = np.full((65, 65), 0.2), ring((150, 400, 700), np.arange(0.05, 6.3, 0.3))
    epsilon[1, 1] -= 0.2 * varying  # so that all of it goes through the wide operator
    model = {"true": 1500.0, "epsilon": epsilon, "delta": epsilon}
    data = simulate({"dx": 25.0, "dz": 25.0, "nx": 65, "nz": 65}, model, SOURCE, SOURCE + around)
    assert np.abs(data[0] / elliptic(around, 0.2) - 1).max() < 0.02


def test_an_elliptic_medium_in_three_dimensions():
    source, around = (
        np.array([[210.0, 190.0, 205.0]]),
        np.array([[150, 0, 10], [0, 140, 120], [90, -100, 110.0]]),
    )
    grid = {f"d{a}": 25.0 for a in "xyz"} | {f"n{a}": 17 for a in "xyz"}
    data = simulate(grid, {"true": 1500.0, "epsilon": 0.2, "delta": 0.2}, source, source + around)
    assert np.abs(data[0] / elliptic(around, 0.2) - 1).max() < 0.02


def group_slowness(angle, epsilon, delta):
    """Times the vertical velocity, by Alkhalifah's relation: the most of any phase's."""
    phase = np.linspace(0, np.pi / 2, 2001)
    x, z = np.sin(phase) ** 2, np.cos(phase) ** 2
    elliptic = (1 + 2 * epsilon) * x + z
    speed = np.sqrt((elliptic + np.sqrt(elliptic**2 - 8 * (epsilon - delta) * x * z)) / 2)
    return np.max(np.cos(np.subtract.outer(angle, phase)) / speed, axis=1)


@pytest.mark.parametrize(
    ("epsilon", "delta", "h"),
    [(0.2, 0.05, 25.0), (0.2, 0.05, 12.5), (0.05, 0.15, 25.0), (0.4, 0.0, 25.0)],
)
def test_velocities_at_every_angle_and_no_shear_wave(epsilon, delta, h):
    angle, radii = np.linspace(0, np.pi / 2, 13), np.arange(400, 1001, 25.0)
    source, n = np.array([[103.0, 108.0]]), int(1200 / h) + 1
    model = {"true": 1500.0, "epsilon": epsilon, "delta": delta}
    data = simulate(
        {"dx": h, "dz": h, "nx": n, "nz": n}, model, source, source + ring(radii, angle)
    )
    data = data.reshape(len(radii), -1) * np.sqrt(radii)[:, None]
    slowness = np.polyfit(radii, np.unwrap(np.angle(data), axis=0), 1)[0] / K
    errors = np.abs(slowness / group_slowness(angle, epsilon, delta) - 1)
    # A second wave, or an echo of the absorbing layers, would make the amplitude beat.
    beat = np.ptp(np.abs(data), axis=0) / np.abs(data).mean(axis=0)
    assert errors.max() < 0.005 and beat.max() < 0.03
