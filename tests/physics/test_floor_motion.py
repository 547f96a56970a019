"""Vertical geophones and forces at the sea floor, against exact solutions."""

import numpy as np
import pytest
from half_spaces import two_half_spaces, vertical_velocity
from helpers import LAW, blob, relative, simulate
from scipy.sparse.linalg import spsolve

from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor
from parwri.earth.medium import Medium
from parwri.earth.mesh import Mesh
from parwri.physics.acoustic.physics import AcousticEquation
from parwri.survey.geometry import Survey

OMEGA = 2 * np.pi * 10  # 6 points per wavelength in the water, at 25 m
KINDS = "pressure", "vertical"
SOFT, HARD = (1500.0, 1300.0), (2550.0, 2300.0)  # m/s and kg/m³
HEIGHTS = 110, 25, 8, 0, -8, -25, -110  # m above the floor


def layers(floor, rock):
    return {"true": rock[0], "water_velocity": 1500.0, "density": rock[1], "sea_floor": floor}


def lines(floor, x, heights=HEIGHTS):
    return np.array([[floor - height, at] for height in heights for at in x])


def worst(data, exact, count):
    """The error of the worst line of `count` receivers."""
    return max(map(relative, data.reshape(-1, count), exact.reshape(-1, count)))


def solved(source, receivers, floor, rock, h=25.0, omega=OMEGA, wavenumber=0, depth=600):
    """On a mesh of 25 m, from a grid of `h`."""
    grid = Grid((round(depth / h) + 1, round(900 / h) + 1), (h, h), (0.0, 0.0))
    mesh = Mesh(grid, (depth // 25 + 1, 37), 10, False)
    sea = SeaFloor(grid, np.full(grid.shape[1], floor))
    medium = Medium.of(np.where(sea.water, 1500.0, rock[0]) ** -2, None, LAW)
    density = np.where(sea.water, 1000.0, rock[1])
    acoustics = AcousticEquation(mesh, (1500.0, rock[0]), density, sea, medium=medium)
    operator = acoustics.operator(omega + 0j, wavenumber)
    shot, receiver = np.zeros(len(receivers), int), np.arange(len(receivers))
    survey = Survey.of_pairs(source[None], receivers, shot, receiver, KINDS)[0]
    emit, record = operator.stations(survey)
    matrix = operator.matrix(operator.extend(medium.m)).sparse().tocsc()
    return record @ (operator.mass.sparse() @ spsolve(matrix, emit.toarray()[0] + 0j))


@pytest.mark.parametrize("rock", [SOFT, HARD, (1500.0, 2300.0), (2550.0, 1300.0)], ids=str)
@pytest.mark.parametrize("floor", [350.0, 356.0, 362.5, 369.0])
@pytest.mark.parametrize(
    ("height", "x"),
    [(270, (20, 250)), (140, (450, 850)), (-190, (150, 850))],
    ids=["steep", "grazing", "from the rock"],
)
def test_wherever_the_floor_lies_in_a_cell(floor, rock, height, x):
    source, receivers = np.array([floor - height, 103.0]), lines(floor, np.linspace(*x, 6))
    exact = vertical_velocity(source, receivers, floor, *rock, OMEGA)
    assert worst(solved(source, receivers, floor, rock), exact, 6) < 0.045


@pytest.mark.parametrize(
    "change",
    [
        {"h": 10.0},
        {"wavenumber": 0.3 * OMEGA / 1500 * np.exp(-0.25j * np.pi)},
        {"wavenumber": 0.8 * OMEGA / 1500 * np.exp(-0.05j * np.pi)},
        {"omega": OMEGA + 5j},
        {"omega": OMEGA / 3},
    ],
    ids=["coarse mesh", "small k_y", "large k_y", "time damping", "low frequency"],
)
def test_other_meshes_and_waves(change):
    source, receivers = np.array([90.0, 103.0]), lines(357.0, np.linspace(50, 850, 8))
    waves = change.get("omega", OMEGA), change.get("wavenumber", 0)
    exact = vertical_velocity(source, receivers, 357.0, *HARD, *waves)
    assert worst(solved(source, receivers, 357.0, HARD, **change), exact, 8) < 0.04


def test_the_depth_of_the_water_does_not_matter():
    source, receivers = np.array([4590.0, 103.0]), lines(4857.0, np.linspace(50, 850, 8))
    exact = vertical_velocity(source, receivers, 4857.0, *HARD, OMEGA)
    assert worst(solved(source, receivers, 4857.0, HARD, depth=5100), exact, 8) < 0.03


@pytest.mark.parametrize("top", [{"free_surface": True}, {"surface": 0.0}], ids=str)
@pytest.mark.parametrize(("floor", "limits"), [(31, (4, 10)), (81, (6, 8)), (312, (4, 4))])
def test_under_a_free_surface(floor, limits, top):
    """The limits (%) are for the grid's own surface, and for topography.

    In shallow water the nearest geophones read nodes beside the source and the surface.
    """
    source, rock = np.array([9.0, 103.0]), (1800.0, 1900.0)
    receivers = lines(floor, np.linspace(200, 800, 8), (8, 0, -8, -25))
    grid = {"dx": 25.0, "dz": 25.0, "nx": 37, "nz": 23} | top
    data = simulate(grid, layers(float(floor), rock), source[None], receivers, kinds=KINDS)[0]
    exact = vertical_velocity(source, receivers, floor, *rock, OMEGA, surface=True)
    assert 100 * worst(data, exact, 8) < limits["surface" in top]


def test_a_floor_with_no_density():
    source, receivers = np.array([90.0, 103.0]), lines(357.0, np.linspace(50, 850, 8))
    model = {"true": 2200.0, "water_velocity": 1500.0, "sea_floor": 357.0}
    grid = {"dx": 25.0, "dz": 25.0, "nx": 37, "nz": 25}
    data = simulate(grid, model, source[None], receivers, kinds=KINDS)[0]
    assert worst(data, vertical_velocity(source, receivers, 357.0, 2200, 1000, OMEGA), 8) < 0.03


def test_an_elliptic_rock():
    """The mesh has the jump in ε midway between two nodes, so the floor lies there."""
    source, receivers = np.array([90.0, 103.0]), lines(362.5, np.linspace(50, 850, 8), (8, 0, -8))
    epsilon = 0.15 * (25 * np.indices((25, 37))[0] > 362.5)
    model = layers(362.5, (2000.0, 2000.0)) | {"epsilon": epsilon, "delta": epsilon}
    grid = {"dx": 25.0, "dz": 25.0, "nx": 37, "nz": 25}
    data = simulate(grid, model, source[None], receivers, kinds=KINDS)[0]
    exact = vertical_velocity(source, receivers, 362.5, 2000, 2000, OMEGA, epsilon=0.15)
    assert worst(data, exact, 8) < 0.04


@pytest.mark.parametrize("degrees", [-8, 3, 8])
def test_a_dipping_floor(degrees):
    """The motion along the floor has a vertical part, which differs between its two sides."""
    dip = np.radians(degrees)
    turn = np.array([[np.cos(dip), np.sin(dip)], [-np.sin(dip), np.cos(dip)]])
    source = np.array([-220.0, -300.0])
    receivers = lines(0.0, np.linspace(-250, 350, 8), (10, 0, -10))
    sources, placed = (p @ turn.T + (400, 500) for p in (source[None], receivers))
    floor = 400 + np.tan(dip) * (25.0 * np.arange(41) - 500)
    grid = {"dx": 25.0, "dz": 25.0, "nx": 41, "nz": 27}
    data = simulate(grid, layers(floor, (1900.0, 2000.0)), sources, placed, kinds=KINDS)[0]
    at, above = (
        two_half_spaces(source, receivers - step * turn[0], 1e-9, (1500, 1900), (1, 2), OMEGA)
        for step in (0, 0.01)
    )
    exact = (at - above) / 0.01 / (1j * OMEGA * np.where(receivers[:, 0] > 0, 2000, 1000))
    assert worst(data, exact, 8) < 0.04


def test_three_dimensions():
    source = np.array([30.0, 50.0, 45.0])
    places = [(60, 70), (55, 180), (190, 50), (170, 160), (240, 260), (70, 290)]
    receivers = np.array([[z, y, x] for z in (172, 182, 192) for y, x in places], float)
    grid = {"dx": 25.0, "dy": 25.0, "dz": 25.0, "nx": 14, "ny": 12, "nz": 13, "pml": 6}
    data = simulate(grid, layers(182.0, HARD), source[None], receivers, kinds=KINDS)[0]
    assert worst(data, vertical_velocity(source, receivers, 182.0, *HARD, OMEGA), 6) < 0.04


def test_a_force_on_the_floor():
    """Its pressure in the water is iωρ times the velocity that a shot there gives on the floor."""
    force, receivers = np.array([[362.0, 103.0]]), lines(90.0, np.linspace(50, 850, 8), [0])
    grid = {"dx": 25.0, "dz": 25.0, "nx": 37, "nz": 25}
    data = simulate(grid, layers(362.0, HARD), force, receivers, kinds=KINDS[::-1])[0]
    velocity = np.array([vertical_velocity(r, force, 362.0, *HARD, OMEGA)[0] for r in receivers])
    assert relative(data, 1000j * OMEGA * velocity) < 0.03


@pytest.mark.parametrize("free_surface", [False, True])
def test_reciprocity_on_a_rough_floor(free_surface):
    rough = np.random.default_rng(0).random((2, 21, 31))
    floor = 150 + 90 * np.sin(np.arange(31) / 5)
    model = {"true": blob(), "water_velocity": 1500.0, "true_alpha": 0.03, "sea_floor": floor}
    model |= {"density": 1800 + 600 * rough[0], "epsilon": 0.2 * rough[1]}
    grid = {"dx": 25.0, "dz": 25.0, "free_surface": free_surface}
    a = np.array([[floor[4], 100.0], [450.0, 210.0]])
    b = np.array([[floor[24] + 9, 600.0], [floor[12] - 5, 303.0]])
    there, back = (
        simulate(grid, model, *ends, kinds=("vertical", "vertical")) for ends in ((a, b), (b, a))
    )
    assert relative(there, back.T) < 1e-9
