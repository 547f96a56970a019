import numpy as np
import pytest
from scipy.special import hankel1

from parwri.start.layers import LayeredWaves, Layers

OMEGA = 2 * np.pi * np.array([4.0, 7.0]) + 1j
PATHS = np.array([[30.0, 400.0, 900.0], [400.0, 30.0, 0.0], [50.0, 50.0, 2500.0]])


def exact(paths):
    r, k = np.hypot(paths[:, 1] - paths[:, 0], paths[:, 2]), OMEGA[:, None] / 2000
    return 0.25j * hankel1(0, k * r)


@pytest.mark.parametrize("vertical", [False, True])
def test_a_free_surface_and_a_jump_in_density_act_as_mirrors(vertical):
    def field(paths):
        down = np.array([0, 0.01, 0])
        slope = (exact(paths + down) - exact(paths - down)) / 0.02
        return slope if vertical else 1000 * exact(paths)

    paths = PATHS[:2] if vertical else PATHS
    waves = LayeredWaves(paths, OMEGA, (2000.0, 4000.0), vertical)
    top, speed = np.array([0.0, 100.0, 500.0]), np.full(3, 2000.0)
    ghost = field(paths) - field(paths * [-1, 1, 1])
    assert waves(Layers(top, speed, np.full(3, 1000.0), True)) == pytest.approx(ghost, rel=0.02)
    echo = field(paths) + field(paths * [-1, 1, 1] + [1000, 0, 0]) / 3
    dense = np.array([1000.0, 1000.0, 2000.0])
    assert waves(Layers(top, speed, dense, False)) == pytest.approx(echo, rel=0.02)


@pytest.mark.parametrize("point", [False, True])
def test_the_ghost_of_shallow_stations_is_exact_near_and_far(point):
    paths = np.array([[8.0, 10.0, offset] for offset in (30.0, 200.0, 1500.0)])

    def field(paths):
        r = np.hypot(paths[:, 1] - paths[:, 0], paths[:, 2])
        return np.exp(1j * OMEGA[:, None] * r / 2000) / (4 * np.pi * r) if point else exact(paths)

    layers = Layers(np.array([0.0, 5.0]), np.full(2, 2000.0), np.ones(2), True)
    waves = LayeredWaves(paths, OMEGA, (2000.0, 4000.0), False, point)
    assert waves(layers) == pytest.approx(field(paths) - field(paths * [-1, 1, 1]), rel=0.01)
    dense = Layers(np.array([0.0, 500.0]), np.full(2, 2000.0), np.array([1.0, 2.0]), False)
    echo = field(paths) + field(paths * [-1, 1, 1] + [1000, 0, 0]) / 3
    assert waves(dense) == pytest.approx(echo, rel=0.02)
