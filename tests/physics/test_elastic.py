"""The elastic operator against exact answers, on the meshes that jobs get."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import elastic_job, misfit_of, relative, simulation_of
from scipy.special import hankel1
from solids import lamb, under_water
from taylor import jacobian_errors, misfit_orders

import parwri
from parwri.inputs.problem import prepare
from parwri.misfits.slices import Observed
from parwri.misfits.wavelet import WaveletEstimation
from parwri.parallel.comm import Comm
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey

OMEGA = 2 * np.pi * 10


def modelled(grid, model, sources, receivers, **survey):
    survey |= {"sources": np.array(sources, float), "receivers": np.array(receivers, float)}
    job = {"grid": grid, "model": model, "survey": survey | {"wavelet": "impulse"}}
    return parwri.simulate(job | {"synthetic": {"frequencies": [10.0]}}).values[0]


def lossy(speed, alpha):
    return speed / (1 + 0.5j * alpha)


@pytest.mark.parametrize(("ratio", "degrees"), [(1.7, 0), (3, 0), (10, 0), (1.7, 15), (10, 15)])
def test_lambs_problem_from_two_to_ten_wavelengths(ratio, degrees):
    """A slope ends with the grid. Its kinks echo, so they lie far off and the loss is higher."""
    angle, offsets = np.radians(degrees), np.linspace(40, 200, 37)
    grid = {"dx": 4.0, "dz": 4.0, "nx": 62, "nz": 21, "free_surface": True}
    alpha = 0.025 if degrees else 0.01
    if degrees:
        grid = {"dx": 4.0, "dz": 4.0, "nx": 140, "nz": 53, "x0": -200.0, "z0": -56.0}
        grid["surface"] = np.tan(angle) * (4.0 * np.arange(140) - 200)
    model = {"true": 200.0 * ratio, "true_vs": 200.0, "true_alpha": alpha, "density": 2000.0}
    down_slope = np.array([np.sin(angle), np.cos(angle)])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    exact = turn @ lamb(offsets, OMEGA, lossy(200 * ratio, alpha), lossy(200, alpha), 2000) @ turn.T
    stations = [21.3 * down_slope], np.outer(21.3 + offsets, down_slope)
    for force, name in enumerate(("vertical", "inline")):
        found = modelled(grid, model, *stations, source=name, component=["vertical", "inline"])
        for motion in (0, 1):
            assert relative(found[0, motion::2], exact[:, motion, force]) < 0.02


@pytest.mark.parametrize(("vs", "free_surface"), [(400.0, True), (1200.0, False), (2000.0, True)])
def test_a_fluid_over_a_solid(vs, free_surface):
    """The source lies close to the floor, and so makes Scholte waves."""
    grid = {"dx": 10.0, "dz": 10.0, "nx": 81, "nz": 31, "free_surface": free_surface}
    model = {"true": 3400.0, "true_vs": vs, "density": 2200.0}
    model |= {"sea_floor": 143.0, "water_velocity": 1500.0}
    offsets = np.linspace(150, 650, 30)
    job = {
        "grid": grid,
        "model": model,
        "survey": {
            "sources": {"x": 71.0, "z": 131.0},
            "receivers": {"x": (71 + offsets).tolist(), "z": 143.0},
            "component": ["pressure", "vertical", "inline"],
            "wavelet": "impulse",
        },
        "stage": [{"frequencies": [10.0], "time_damping": 0.5}],
    }
    exact = under_water(offsets, 131, 143, 143, OMEGA + 0.5j, 3400, vs, 2200, free_surface)
    for found, wanted in zip(parwri.simulate(job).values.reshape(30, 3).T, exact, strict=True):
        assert relative(found, wanted) < 0.02


def test_an_explosion_in_a_solid_sends_out_p_waves_alone():
    grid = {"dx": 10.0, "dz": 10.0, "nx": 71, "nz": 71}
    angles = np.linspace(0, 6, 9)
    receivers = 350 + 280 * np.column_stack([np.cos(angles), np.sin(angles)])
    model = {"true": 2000.0, "true_vs": 900.0, "density": 2300.0}
    found = modelled(grid, model, [[350, 350]], receivers)
    exact = (1 - 0.45**2) ** 2 * 0.25j * hankel1(0, OMEGA / 2000 * 280)
    assert relative(found, np.full(found.shape, exact)) < 0.02


def test_a_fibre_records_the_stretch_of_the_ground():
    grid = {"dx": 4.0, "dz": 4.0, "nx": 62, "nz": 21, "free_surface": True}
    model = {"true": 400.0, "true_vs": 200.0, "true_alpha": 0.01, "density": 2000.0}
    offsets = np.linspace(60, 180, 25)
    stations = [[0, 20]], np.column_stack([0 * offsets, 20 + offsets])
    survey = {"source": "vertical", "component": "strain-rate", "gauge_length": 6.0}
    rock = OMEGA, lossy(400, 0.01), lossy(200, 0.01), 2000
    ahead, behind = (lamb(offsets + end, *rock)[:, 1, 0] for end in (3, -3))
    assert relative(modelled(grid, model, *stations, **survey)[0], (ahead - behind) / 6) < 0.02


def posed(sea):
    """A rough earth with all four parameters, its equation, and stations of every kind."""
    earth, random = prepare(elastic_job(sea), inverting=True).earth, np.random.default_rng(0)
    free, true = earth.limits.free, earth.true
    rough = {
        name: true[name] * (1 + 0.1 * free * random.random(free.shape)) for name in ("m", "vs")
    }
    density = earth.physics.density_in(true) * (1 + 0.1 * free * random.random(free.shape))
    medium = true.having(**rough, alpha=0.03 * ~earth.water, density=density)
    points = np.array([[23.0, 41.0], [26.0, 203.0], [77.0, 122.0], [93.0, 260.0]])
    survey = Survey.of_mask(np.repeat(points[::2], 3, axis=0), np.repeat(points[1::2], 3, axis=0))
    kinds = ["pressure", "vertical", "inline"] * 2
    survey = replace(survey.with_components(0, kinds).with_components(1, kinds), balanced=True)
    return earth.equation(earth.full_mesh(frequency=7.0), medium), medium, free, survey


def spectra_of(survey):
    return Spectra.zeros(survey, np.array([7.0]), np.array([1.0]), Comm())


@pytest.mark.parametrize("sea", [False, True])
def test_reciprocity_between_explosions_and_forces_in_water_and_in_rock(sea):
    equation, medium, _, survey = posed(sea)
    turned = replace(survey.swapped(), reciprocal=False, balanced=False)
    found = []
    for each in (replace(survey, balanced=False), turned):
        with simulation_of(equation, spectra_of(each)) as simulation:
            data = simulation.predict(medium).reshape(6, 6)
        # An explosion's strength goes with 1/ρ at its place, and a force's with iω.
        density = np.where(sea & (each.sources[:, 0] < 27), 1000, 0)
        rock = equation.mesh.grid.sample(medium["density"], np.maximum(each.sources, [40, 0]))
        density = np.where(density, density, rock)
        strengths = np.where(np.arange(6) % 3, 1j * (14 * np.pi + 1j), 1 / density)
        found.append(data / strengths[:, None])
    deep_or_directed = (np.arange(6) > 0) | sea
    chosen = np.ix_(deep_or_directed, deep_or_directed)
    assert np.abs(found[0][chosen] / found[1].T[chosen] - 1).max() < 1e-8


@pytest.mark.parametrize("sea", [False, True])
def test_taylor_and_adjoint_tests_of_each_parameter(sea):
    equation, medium, free, survey = posed(sea)
    spectra = spectra_of(survey)
    with simulation_of(equation, spectra, keep=True) as simulation:
        values = simulation.predict(medium.having(vs=1.03 * medium["vs"]))
        observed = Observed(replace(spectra, values=values), WaveletEstimation("shared"))
        for name in medium.parameters:
            assert max(jacobian_errors(simulation, medium, [name], free)) < 1e-5
            misfit = misfit_of(simulation, observed, medium, [name], True, free)
            direction = free * medium[name] * np.random.default_rng(1).random(free.shape)
            assert misfit_orders(misfit, medium, name, direction) == pytest.approx(2, abs=0.05)


def test_born_data_of_another_sea_are_right_to_first_order():
    equation, medium, free, survey = posed(True)
    medium, spectra = medium.having(density=None), spectra_of(survey)
    slower = medium.having(m=medium.m * (1 + 1e-4 * equation.floor.water))
    deeper = replace(equation, floor=replace(equation.floor, depth=equation.floor.depth - 1e-3))
    with simulation_of(deeper, spectra) as simulation:
        changed = simulation.predict(slower)[0]
    with simulation_of(equation, spectra) as simulation:
        jacobian = simulation.linearize(medium, ["m"], np.ones(free.shape, bool))
        assert relative(jacobian.scattered(0, slower, deeper), changed - jacobian.data(0)) < 0.01


def test_elements_grow_with_the_shear_velocity_but_never_abruptly():
    job = elastic_job()
    job["model"]["start_vs"] = {"profile": [[0, 150], [20, 150], [21, 1000]], "below_surface": True}
    mesh = prepare(job, inverting=True).earth.full_mesh()
    heights = np.diff(mesh.rock)
    assert heights[-1] > 4 * heights[0] and (heights[1:] / heights[:-1]).max() < 1.8
    assert mesh.width < 0.5 * 150 / 13
