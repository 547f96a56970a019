"""Topography, geophones and forces, against the method of images."""

import numpy as np
import pytest
from half_spaces import two_half_spaces
from helpers import blob, relative, simulate
from scipy.special import hankel1

OMEGA = 2 * np.pi * 10
KINDS = {"pressure": None, "vertical": 0, "inline": -1}


def derivative(function, points, kind):
    if KINDS[kind] is None:
        return function(points)
    step = 0.01 * np.eye(points.shape[1])[KINDS[kind]]
    return (function(points + step) - function(points - step)) / 0.02


def by_images(source, receivers, origin, normal, kinds):
    """In 1500 m/s and 1000 kg/m³, under the plane through `origin`."""

    def free(at, points):
        r = np.linalg.norm(points - at, axis=1)
        k = OMEGA / 1500
        return (
            0.25j * hankel1(0, k * r) if len(normal) == 2 else np.exp(1j * k * r) / (4 * np.pi * r)
        )

    def field(points):
        def pair(at):
            return free(at, points) - free(
                at - 2 * ((at - origin) @ normal)[:, None] * normal, points
            )

        return derivative(pair, source, kinds[0])

    return derivative(field, receivers, kinds[1]) / (1 if kinds[1] == "pressure" else 1000j * OMEGA)


def slope_error(degrees, h, kinds, depths, top=101.0):
    slope, x = np.tan(np.radians(degrees)), np.linspace(450, 1100, 27)
    source = np.array([[top + slope * 303 + depths[0], 303.0]])
    receivers = np.stack([top + slope * x + depths[1], x], axis=1)
    grid = {"dx": h, "dz": h, "nx": int(1300 / h) + 1, "nz": int(1000 / h) + 1}
    grid["surface"] = top + slope * h * np.arange(grid["nx"])
    data = simulate(grid, {"true": 1500.0}, source, receivers, kinds=kinds)[0]
    normal = np.array([1, -slope]) / np.hypot(1, slope)
    return relative(data, by_images(source, receivers, np.array([top, 0]), normal, kinds))


@pytest.mark.parametrize(
    ("kinds", "depths"),
    [
        (("pressure", "pressure"), (60, 12)),
        (("pressure", "pressure"), (9, 200)),
        (("pressure", "vertical"), (150, 0)),
        (("pressure", "inline"), (150, 0)),
        (("vertical", "vertical"), (0, 0)),
        (("inline", "vertical"), (70, 40)),
    ],
    ids=str,
)
@pytest.mark.parametrize(("degrees", "h"), [(20, 25.0), (20, 12.5)])
def test_a_tilted_surface(degrees, h, kinds, depths):
    # At 6 points per wavelength, the weak wave that grazes the surface feels the nodes under it.
    grazing = depths == (0, 0) and h == 25
    assert slope_error(degrees, h, kinds, depths) < 0.03 + 0.01 * grazing


@pytest.mark.parametrize("top", [0.0, 7.0, 25.0, 62.5])
def test_a_level_surface_anywhere_between_the_nodes(top):
    assert slope_error(0, 25.0, ("pressure", "vertical"), (150, 0), top) < 0.03


def test_geophones_on_the_grids_own_free_surface():
    source, receivers = np.array([[0.0, 303.0]]), np.array([[z, 700.0] for z in (0, 11, 90, 400)])
    grid, kinds = (
        {"dx": 25.0, "dz": 25.0, "nx": 40, "nz": 25, "free_surface": True},
        ("vertical",) * 2,
    )
    data = simulate(grid, {"true": 1500.0}, source, receivers, kinds=kinds)[0]
    assert (
        np.abs(data / by_images(source, receivers, np.zeros(2), np.eye(2)[0], kinds) - 1).max()
        < 0.02
    )


def test_a_tilted_surface_in_three_dimensions():
    y, x = 25.0 * np.indices((13, 21))
    grid = {
        "dx": 25.0,
        "dy": 25.0,
        "dz": 25.0,
        "nx": 21,
        "ny": 13,
        "nz": 17,
        "surface": 40 + 0.3 * x + 0.2 * y,
    }
    source, normal = np.array([[210.0, 140.0, 90.0]]), np.array([1, -0.2, -0.3]) / np.sqrt(1.13)
    receivers = np.array(
        [[40 + 0.3 * x + 0.2 * y, y, x] for x in (230, 310, 400) for y in (70, 210)]
    )
    kinds = "pressure", "vertical"
    data = simulate(grid, {"true": 1500.0}, source, receivers, kinds=kinds)[0]
    assert (
        relative(data, by_images(source, receivers, np.array([40.0, 0, 0]), normal, kinds)) < 0.04
    )


@pytest.mark.parametrize("floor", [400.0, 412.0])
def test_vertical_geophones_at_the_sea_floor(floor):
    source, x = np.array([[130.0, 203.0]]), np.linspace(270, 1000, 8)
    receivers = np.array([[floor - height, at] for height in (80, 0, -80) for at in x])
    model = {"true": 2000.0, "water_velocity": 1500.0, "density": 2000.0, "sea_floor": floor}
    grid = {"dx": 25.0, "dz": 25.0, "nx": 44, "nz": 30}
    data = simulate(grid, model, source, receivers, kinds=("pressure", "vertical"))[0]

    def pressure(points):
        return two_half_spaces(source[0], points, floor, (1500, 2000), (1e3, 2e3), OMEGA)

    density = np.where(receivers[:, 0] > floor, 2e3, 1e3)
    exact = derivative(pressure, receivers - [0.02, 0], "vertical") / (1j * OMEGA * density)
    for found, wanted in zip(data.reshape(3, -1), exact.reshape(3, -1), strict=True):
        assert relative(found, wanted) < 0.02


@pytest.mark.parametrize("kinds", [("vertical", "inline"), ("pressure", "pressure")], ids=str)
def test_reciprocity_with_every_term(kinds):
    rough = np.random.default_rng(0).random((3, 21, 31))
    grid = {"dx": 25.0, "dz": 25.0, "surface": 60 + 40 * np.sin(np.arange(31) / 3)}
    model = {
        "true": blob(),
        "epsilon": 0.3 * rough[0],
        "delta": 0.15 * rough[1],
        "true_alpha": 0.02,
    }
    a, b = np.array([[120.0, 100.0]]), np.array([[333.0, 610.0]])
    density = 2000 + 500 * rough[2]
    density[3:7, 2:7] = density[12:16, 23:27] = 2200
    there, back = (
        simulate(grid, model | {"density": density}, *ends, kinds=order)
        for ends, order in (((a, b), kinds), ((b, a), kinds[::-1]))
    )
    assert relative(there, back) < 1e-9
