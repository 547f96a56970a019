"""Anisotropy, against exact solutions and dispersion relations."""

import tracemalloc

import numpy as np
import pytest
from helpers import blob, relative, simulate
from scipy.optimize import newton
from scipy.sparse.linalg import spsolve
from scipy.special import hankel1

from parwri.earth.grid import Grid
from parwri.earth.mesh import Mesh
from parwri.physics.acoustic.equation import Thomsen
from parwri.physics.acoustic.physics import AcousticEquation
from parwri.survey.geometry import Survey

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


OMEGA = 2 * np.pi * 10
ANELLIPTIC = [(0.2, 0.05), (0.05, 0.15)]


def operator_on(shape, epsilon, delta, wavenumber=0, omega=OMEGA, inner=None, free_surface=False):
    """On cells of 25 m, for any velocity from 1500 to 4500 m/s."""
    grid = Grid(shape, (25.0,) * len(shape), (0.0,) * len(shape))
    mesh = Mesh(grid, inner or shape, 8 if len(shape) == 2 else 2, free_surface)
    thomsen = Thomsen(epsilon * np.ones(shape), delta * np.ones(shape))
    return AcousticEquation(mesh, (1500.0, 4500.0), thomsen=thomsen).operator(omega, wavenumber)


def recorded(operator, velocity, sources, receivers):
    """Data (nr, ns) in a `velocity` on the user's grid."""
    everything = np.ones((len(sources), len(receivers)), bool)
    points, sampling = operator.stations(Survey.of_mask(sources, receivers, everything))
    matrix = operator.matrix(operator.extend(velocity**-2))
    w = spsolve(matrix.sparse().tocsc(), matrix.left.transposed_times(points.toarray().T))
    return sampling @ (operator.mass.sparse() @ w)


def alkhalifah(vertical, horizontal, epsilon, delta):
    """ω²/v² of a P wave with these squared wavenumbers."""
    elliptic = (1 + 2 * epsilon) * horizontal + vertical
    return (elliptic + np.sqrt(elliptic**2 - 8 * (epsilon - delta) * horizontal * vertical)) / 2


def velocity_that_carries(operator, wavenumbers, guess):
    """The vertical velocity at which a plane wave solves the equation at the mesh's centre."""
    shape = operator.mesh.shape
    centre = np.ravel_multi_index(np.array(shape) // 2, shape)
    wave = np.exp(25j * np.tensordot(wavenumbers, np.indices(shape), 1)).ravel()

    def residual(velocity):
        matrix = operator.matrix(np.full(len(wave), velocity**-2))
        return (matrix.sparse(np.array([centre])) @ wave)[0]

    return newton(residual, guess + 0j, tol=1e-3)


@pytest.mark.parametrize(("epsilon", "delta"), ANELLIPTIC)
@pytest.mark.parametrize("speed", [1500.0, 4500.0])
@pytest.mark.parametrize(
    ("in_plane", "across"),
    [
        ((1, 0), 0),
        ((0, 0.85), 0),
        ((0.68, 0.68), 0),
        ((0.68, 0.4, 0.55), 0),
        ((0.68, 0), 0.68),
        ((0.68, 0.55), 0.4),
        ((0, 0.75), 0.45),
        ((0.68, 0.68), 0.3 * np.exp(-0.25j * np.pi)),
    ],
)
def test_phase_velocities_of_slow_and_fast_rock(epsilon, delta, speed, in_plane, across):
    """The wavenumbers on the grid, and the k_y `across` it, are in units of ω/`speed`."""
    k, k_y = OMEGA / speed * np.array(in_plane), OMEGA / speed * across
    operator = operator_on((7,) * len(k), epsilon, delta, k_y)
    expected = OMEGA / np.sqrt(alkhalifah(k[0] ** 2, np.sum(k[1:] ** 2) + k_y**2, epsilon, delta))
    assert velocity_that_carries(operator, k, speed) == pytest.approx(expected, rel=0.002)


@pytest.mark.parametrize(("epsilon", "delta"), ANELLIPTIC)
def test_one_operator_carries_slow_and_fast_waves(epsilon, delta):
    angle, radii = np.radians([0, 45, 90]), np.arange(700, 1301, 25.0)
    source, operator = np.array([[103.0, 108.0]]), operator_on((61, 61), epsilon, delta)
    for speed in (1500.0, 4500.0):
        data = recorded(operator, np.full((61, 61), speed), source, source + ring(radii, angle))
        phase = np.unwrap(np.angle(data.reshape(len(radii), -1)), axis=0)
        found = OMEGA / np.polyfit(radii, phase, 1)[0]
        assert found == pytest.approx(speed / group_slowness(angle, epsilon, delta), rel=0.003)


@pytest.mark.parametrize("wavenumber", [0, 0.005 - 0.005j])
def test_reciprocity_in_rough_rock(wavenumber):
    shape, random = (15, 19), np.random.default_rng(0)
    operator = operator_on(shape, blob(shape, 0.05, 0.25), 0.15, wavenumber, free_surface=True)
    stations = random.uniform(30, 320, (4, 2))
    data = recorded(operator, random.uniform(1500, 4500, shape), stations, stations)
    assert relative(data, data.T) < 1e-10


@pytest.mark.parametrize(("epsilon", "delta"), ANELLIPTIC)
def test_a_free_surface_is_a_mirror(epsilon, delta):
    source, mirrored = np.array([[110.0, 100.0]]), np.array([[-110.0, 100.0]])
    receivers = np.stack([np.linspace(300, 100, 9), np.linspace(150, 700, 9)], axis=1)
    half = operator_on((17, 33), epsilon, delta, free_surface=True)
    found = recorded(half, np.full((17, 33), 1500.0), source, receivers)
    whole, shift = operator_on((33, 33), epsilon, delta), np.array([400.0, 0.0])
    pair = np.vstack([source, mirrored]) + shift
    both = recorded(whole, np.full((33, 33), 1500.0), pair, receivers + shift)
    assert relative(found, both[:, 0] - both[:, 1]) < 1e-3


@pytest.mark.parametrize(("epsilon", "delta"), ANELLIPTIC)
def test_data_of_a_sharp_fast_body_do_not_depend_on_the_mesh(epsilon, delta):
    """False waves along the body's edge would. On the coarse mesh m also rings to near zero."""
    velocity, source = np.full((41, 61), 1500.0), np.array([[100.0, 200.0]])
    velocity[14:27, 18:43] = 4500.0
    receivers = np.stack([np.full(12, 900.0), np.linspace(100, 1400, 12)], axis=1)
    fine, coarse = (
        recorded(
            operator_on(velocity.shape, epsilon, delta, omega=0.3 * OMEGA, inner=inner),
            velocity,
            source,
            receivers,
        )
        for inner in (None, (21, 31))
    )
    assert relative(coarse, fine) < 0.04


def test_the_operator_holds_no_rows_until_some_are_asked_for():
    shape, random = (30, 32, 34), np.random.default_rng(0)
    grid = Grid(shape, (25.0,) * 3, (0.0,) * 3)
    thomsen = Thomsen(random.uniform(0.1, 0.2, shape), np.full(shape, 0.05))
    acoustics = AcousticEquation(Mesh(grid, shape, 2, False), (1500.0, 4500.0), thomsen=thomsen)
    tracemalloc.start()
    operator = acoustics.operator(60 + 0j)
    matrix = operator.matrix(np.full(acoustics.mesh.size, 2500.0**-2))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 16 * 125 * acoustics.mesh.size / 6
    rows, x = random.permutation(acoustics.mesh.size)[:500], random.random((acoustics.mesh.size, 1))
    assert matrix.sparse(rows) @ x == pytest.approx(matrix.times(x + 0j)[rows])
