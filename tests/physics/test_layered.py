import numpy as np
import pytest
from scipy.special import hankel1

from parwri.physics.layered import LayeredWaves, Layers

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
