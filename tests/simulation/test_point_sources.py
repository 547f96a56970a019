"""Point sources on a 2D grid, against exact solutions and against the 3D operator."""

import numpy as np
import pytest
from helpers import blob, land_job, relative

import parwri
from parwri.earth.grid import Grid
from parwri.simulation.point_sources import ACCURACY, wavenumber_sum
from parwri.survey.geometry import Survey


def spherical(source, receivers, k, ghost=False):
    """Rows (z, y, x). The `ghost` is the image in a free surface at z = 0."""
    r = np.linalg.norm(receivers - source, axis=1)
    direct = np.exp(1j * k * r) / (4 * np.pi * r)
    return direct - spherical(source * [-1, 1, 1], receivers, k) if ghost else direct


def modelled(grid, model, sources, receivers, frequency, **survey):
    """For rows (z, y, x), in the order of the pairs."""
    survey |= {
        "sources": dict(zip("zyx", np.transpose(sources), strict=True)),
        "receivers": dict(zip("zyx", np.transpose(receivers), strict=True)),
        "point_sources": True,
    }
    job = {"grid": grid, "model": model, "survey": survey, "stage": [{"frequencies": frequency}]}
    return parwri.simulate(job).values.ravel()


@pytest.mark.parametrize("aside", [0.0, 0.1])
def test_two_to_forty_wavelengths_under_a_free_surface(aside):
    x = 200 * np.geomspace(2, 40, 25)
    source = np.array([67.0, 0.0, 110.0])
    receivers = np.column_stack([np.full(25, 91.0), aside * x, 110 + x])
    grid = {"dx": 20.0, "dz": 20.0, "nx": 421, "nz": 61, "free_surface": True, "pml": 20}
    data = modelled(grid, {"true": 2000.0}, [source], receivers, 10.0)
    exact = spherical(source, receivers, 2 * np.pi / 200, ghost=True)
    assert np.abs(data / exact - 1).max() < 0.02


def test_a_crooked_line_in_an_absorbing_earth():
    x = np.linspace(150, 1500, 19)
    source = np.array([300.0, -40.0, 50.0])
    receivers = np.column_stack([np.full(19, 210.0), -40 + 0.8 * x * np.sin(x / 90), 50 + x])
    grid = {"dx": 20.0, "dz": 20.0, "nx": 81, "nz": 31}
    data = modelled(grid, {"true": 2000.0, "true_alpha": 0.04}, [source], receivers, 10.0)
    exact = spherical(source, receivers, 2 * np.pi / 200 * (1 + 0.02j))
    assert np.abs(data / exact - 1).max() < 0.02


@pytest.mark.parametrize("kinds", [("pressure", "pressure"), ("vertical", "inline")], ids=str)
def test_density_anisotropy_topography_and_geophones_as_in_3d(kinds):
    shape, wide = (12, 21), 9
    model = {"true": blob(shape), "density": blob(shape, peak=500.0), "true_alpha": 0.05}
    model |= {"epsilon": blob(shape, 0.1, 0.1), "delta": 0.05}
    grid = {"dx": 25.0, "dz": 25.0, "pml": 6, "surface": 40 + 15 * np.cos(np.arange(21) / 5)}
    x = np.linspace(270, 450, 7)
    stations = [[150.0, 75.0, 70.0]], np.column_stack([np.full(7, 180.0), 75 + x / 8, x])
    keys = dict(zip(("source", "component"), kinds, strict=True))
    flat = modelled(grid, model, *stations, 10.0, **keys)

    def widened(table):
        return {
            key: np.repeat(np.expand_dims(x, -2), wide, axis=-2) if np.ndim(x) else x
            for key, x in table.items()
        }

    whole = modelled(widened(grid) | {"dy": 25.0}, widened(model), *stations, 10.0, **keys)
    assert relative(flat, whole) < 0.02


def test_reciprocity_is_exact():
    job = land_job()
    ends = [[120.0, 10.0, 90.0]], [[170.0, 60.0, 610.0]]
    there, back = (
        modelled(job["grid"], job["model"], *pair, 9.0, source=kind, component=kind)
        for pair, kind in ((ends, "vertical"), (ends[::-1], "vertical"))
    )
    assert there == pytest.approx(back, rel=1e-9)


def test_an_arrays_nearest_element_counts():
    source, receiver = np.array([150.0, 0.0, 350.0]), np.array([[160.0, 30.0, 800.0]])
    grid = {"dx": 20.0, "dz": 20.0, "nx": 46, "nz": 16}
    array = {"x": [-320.0, 320.0], "weights": 1.0}
    data = modelled(grid, {"true": 2000.0}, [source], receiver, 10.0, source_array=array)
    exact = sum(spherical(np.add(source, [0, 0, x]), receiver, np.pi / 100) for x in array["x"])
    assert relative(data, exact) < 0.02


def terms_for(nearest, farthest, aside):
    grid = Grid((41, 2001), (10.0, 10.0), (0.0, 0.0))
    x = np.geomspace(nearest, farthest, 30)
    receivers = np.column_stack([0 * x, aside * x, x])
    survey = Survey.of_mask(np.zeros((1, 3)), receivers).on_line()
    return wavenumber_sum(survey, grid, np.array([60.0 + 0j]), (1500.0, 4500.0))


def test_the_survey_decides_how_many_wavenumbers_it_takes():
    sums = [terms_for(*case) for case in ((500, 1500, 0), (30, 15000, 0), (30, 15000, 0.3))]
    assert len(sums[0]) < len(sums[1]) < len(sums[2])
    assert max(terms.error for terms in sums) <= ACCURACY


def test_a_broadside_trace_is_named_and_stays_finite(tmp_path):
    job = {
        "grid": {"dx": 25.0, "dz": 25.0, "nx": 21, "nz": 11},
        "model": {"start": 2000.0, "true": 2100.0},
        "survey": {
            "sources": {"x": 50.0, "z": 100.0},
            "receivers": {"x": [50.0, 120.0, 300.0, 400.0], "y": 200.0, "z": 100.0},
            "point_sources": True,
        },
        "stage": [{"frequencies": 6.0, "iterations": 1}],
    }
    assert np.isfinite(parwri.simulate(job).values).all()
    result = parwri.invert(job)
    assert "2 traces run across the line" in result.warnings[0]
    assert np.isnan(result.arrays["traces/start_phase"][0]).tolist() == [True, True, False, False]
