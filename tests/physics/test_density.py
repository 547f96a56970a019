"""Density and the sea floor, against exact solutions."""

import numpy as np
import pytest
from half_spaces import two_half_spaces
from helpers import blob, relative, simulate
from scipy.special import hankel1

from parwri.earth.grid import Grid
from parwri.earth.interfaces import MeshedFloor, SeaFloor
from parwri.earth.mesh import Mesh

OMEGA = 2 * np.pi * 10  # 6 points per wavelength in the water, at 25 m


def layers(floor, rock, density=2000.0):
    return {"true": rock, "water_velocity": 1500.0, "density": density, "sea_floor": floor}


def line_errors(floor, rock, source_heights, receiver_heights, dz=25.0, density=2000.0, **tables):
    """For each source and each line of receivers, at these heights (m) above the floor."""
    sources = np.array([[floor - height, 203.0] for height in source_heights])
    receivers = np.array(
        [[floor - height, x] for height in receiver_heights for x in np.linspace(270, 1100, 8)]
    )
    grid = {"dx": 25.0, "dz": dz, "nx": 49, "nz": int(1000 / dz) + 1}
    data = simulate(grid, layers(floor, rock, density), sources, receivers, **tables)
    exact = np.array(
        [two_half_spaces(s, receivers, floor, (1500, rock), (1e3, density), OMEGA) for s in sources]
    )
    data, exact = (x.reshape(len(sources), -1, 8) for x in (data, exact))
    return np.linalg.norm(data - exact, axis=2) / np.linalg.norm(exact, axis=2)


@pytest.mark.parametrize("rock", [1500.0, 2200.0])
@pytest.mark.parametrize("floor", [500.0, 505.0, 512.5, 519.0])
def test_two_half_spaces_with_stations_on_either_side(floor, rock):
    assert line_errors(floor, rock, (210, -190), (300, 60, -70, -310)).max() < 0.03


@pytest.mark.parametrize("floor", [502.0, 512.5, 519.0])
def test_receivers_on_the_sea_floor(floor):
    assert line_errors(floor, 1800.0, (400, 100), (10, 0, -10)).max() < 0.03


@pytest.mark.parametrize(
    "change",
    [{"dz": 10.0}, {"dz": 16.0}, {"synthetic": {"refine": 2}}, {"density": 1400.0}],
    ids=str,
)
def test_other_cells_and_contrasts(change):
    assert line_errors(507.0, 1900.0, (210, -190), (200, 0, -130), **change).max() < 0.03


def test_a_dipping_floor():
    dip = np.radians(15)
    turn = np.array([[np.cos(dip), np.sin(dip)], [-np.sin(dip), np.cos(dip)]])
    source = np.array([-160.0, -300.0])
    receivers = np.array([[z, x] for z in (-120, 0, 140) for x in np.linspace(-150, 350, 8)])
    sources, placed = (p @ turn.T + (500, 750) for p in (source[None], receivers))
    floor = 500 + np.tan(dip) * (25.0 * np.arange(61) - 750)
    grid = {"dx": 25.0, "dz": 25.0, "nx": 61, "nz": 41}
    exact = two_half_spaces(source, receivers, 1e-9, (1500, 1900), (1, 2), OMEGA)
    assert relative(simulate(grid, layers(floor, 1900.0), sources, placed)[0], exact) < 0.03


def test_three_dimensions():
    sources = np.array([[40.0, 110.0, 45.0], [290.0, 90.0, 50.0]])
    receivers = np.array([[z, 140.0, x] for z in (70, 157, 260) for x in (180, 260, 340)])
    grid = {"dx": 25.0, "dy": 25.0, "dz": 25.0, "nx": 16, "ny": 10, "nz": 14}
    data = simulate(grid, layers(157.0, 1900.0), sources, receivers)
    for source, found in zip(sources, data, strict=True):
        exact = two_half_spaces(source, receivers, 157, (1500, 1900), (1, 2), OMEGA)
        assert relative(found, exact) < 0.03


@pytest.mark.parametrize("floor", [44.0, 183.0])
def test_a_water_layer_under_a_free_surface(floor):
    """With one velocity, the field is that of the source's images in both interfaces.

    The ghost leaves little but reverberations, whose errors add up. So the grid is finer here.
    """
    source = np.array([[9.0, 110.0]])
    receivers = np.array([[z, x] for z in (12.0, floor) for x in np.linspace(200, 700, 8)])
    grid = {"dx": 15.0, "dz": 15.0, "nx": 55, "nz": 32, "free_surface": True}
    data = simulate(grid, layers(floor, 1500.0), source, receivers)[0]
    exact = sum(
        sign
        * (-1 / 3) ** abs(n)
        * 0.25j
        * hankel1(0, OMEGA / 1500 * np.hypot(*(receivers - (2 * n * floor + sign * 9, 110)).T))
        for n in range(-15, 16)
        for sign in (1, -1)
    )
    assert relative(data, exact) < 0.03


def test_a_smooth_density_with_no_sea_floor():
    """In ρ = exp(z/L) the potential is constant, 1/(2L)²."""
    z, length = 25.0 * np.indices((41, 41))[0], 500.0
    source, receivers = (
        np.array([[500.0, 400.0]]),
        np.array([[z, 600.0] for z in range(300, 701, 50)]),
    )
    model = {"true": 1500 + 0 * z, "true_alpha": 0.1, "density": 1000 * np.exp(z / length)}
    data = simulate({"dx": 25.0, "dz": 25.0}, model, source, receivers)[0]
    k = np.sqrt((OMEGA / 1500 * (1 + 0.05j)) ** 2 - 0.25 / length**2)
    apart = receivers - source
    exact = 0.25j * hankel1(0, k * np.hypot(*apart.T)) * np.exp(apart[:, 0] / (2 * length))
    assert relative(data, exact) < 0.01


@pytest.mark.parametrize("free_surface", [False, True])
def test_reciprocity_holds_with_the_ratio_of_the_densities(free_surface):
    density = np.random.default_rng(0).uniform(1800, 2600, (21, 31))
    density[16:, 20:] = 2400.0
    model = {"true": blob(), "true_alpha": 0.03, "density": density}
    model["sea_floor"] = np.linspace(90, 210, 31)
    grid = {"dx": 25.0, "dz": 25.0, "free_surface": free_surface}
    a, b = np.array([[13.0, 4.0]]), np.array([[480.0, 611.0]])
    there, back = (simulate(grid, model, s, r)[0, 0] for s, r in ((a, b), (b, a)))
    assert there / back == pytest.approx(2.4, rel=1e-9)
    # With more sources than receivers, the two swap places.
    assert simulate(grid, model, np.vstack([a, a + 50]), b)[0, 0] == pytest.approx(there, rel=1e-9)


def test_a_constant_density_changes_nothing():
    stations = np.array([[13.0, 4.0]]), np.array([[480.0, 611.0], [40.0, 300.0]])
    plain, dense = (
        simulate({"dx": 25.0, "dz": 25.0}, {"true": blob()} | more, *stations)
        for more in ({}, {"density": 2.2})
    )
    assert relative(dense, plain) < 1e-10


@pytest.mark.parametrize("nodes", [41, 29, 18, 81])
def test_the_floor_keeps_its_depth_on_every_mesh(nodes):
    grid = Grid((41, 5), (25.0, 25.0), (0.0, 0.0))
    mesh, floor = Mesh(grid, (nodes, 5), 6, False), SeaFloor(grid, np.full(5, 431.0))
    water = MeshedFloor(mesh, floor, np.zeros(5)).extend(floor.water * 1.0).reshape(mesh.shape)
    assert (water[:, 7].sum() - 6.5) * mesh.spacing[0] == pytest.approx(431, abs=0.5)
