"""Time stepping against exact solutions and the direct solver, and its Jacobian against itself."""

from dataclasses import replace

import numpy as np
import pytest
from half_spaces import in_vti_layers, two_half_spaces
from helpers import LAW, blob, relative, simulation_of, stepped_simulation
from scipy.special import hankel1
from taylor import rates

from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor
from parwri.earth.medium import LAWS, Medium
from parwri.earth.mesh import Mesh
from parwri.parallel.comm import Comm
from parwri.physics.acoustic.equation import Thomsen
from parwri.physics.acoustic.physics import AcousticEquation
from parwri.simulation.stepping.duration import Ringing
from parwri.simulation.stepping.pulses import pulse_for_each
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey
from parwri.timing import clock

SPEEDS = 1400.0, 4000.0


def mesh_of(shape, free_surface=True):
    grid = Grid(shape, (50.0,) * len(shape), (0.0,) * len(shape))
    return Mesh(grid, shape, 10 if len(shape) == 2 else 6, free_surface)


def spectra_of(mesh, frequencies, damping, depths=(33.0, 410.0), sources=1, kinds=None):
    """Sources at one side, and receivers across the other. None lies on a node."""
    ends = np.array(mesh.grid.end[1:])
    shots = np.array([[171.0, *ends * (0.13 + 0.04 * n)] for n in range(sources)])
    receivers = np.array([[z, *ends * x] for z in depths for x in np.linspace(0.41, 0.97, 7)])
    survey, frequencies = Survey.of_mask(shots, receivers), np.array(frequencies)
    survey = survey if kinds is None else replace(survey, kinds=kinds)
    return Spectra.zeros(survey, frequencies, damping + 0 * frequencies, Comm())


def miss(found, wanted):
    """Return the greatest relative error of any frequency."""
    return max(map(relative, found, wanted))


def in_half_space(spectra, slowness, free_surface):
    survey = spectra.survey

    def green(source):
        r = np.linalg.norm(survey.receivers - source, axis=1)
        kr = np.outer(spectra.omega * slowness, r)
        return 0.25j * hankel1(0, kr) if len(source) == 2 else np.exp(1j * kr) / (4 * np.pi * r)

    image = survey.sources[0] * np.where(np.arange(survey.sources.shape[1]), 1, -1)
    return green(survey.sources[0]) - free_surface * green(image)


@pytest.mark.parametrize("free_surface", [False, True])
@pytest.mark.parametrize("shape", [(21, 81), (11, 27, 30)], ids=["2D", "3D"])
@pytest.mark.parametrize("damping", [0.0, 1.0, np.array([0.5, 2.0, 0.5])], ids=str)
def test_one_run_gives_the_greens_function_at_all_frequencies(shape, free_surface, damping):
    mesh, medium = mesh_of(shape, free_surface), Medium.of(np.full(shape, 1500.0**-2), None, LAW)
    spectra, before = spectra_of(mesh, [2.0, 3.5, 6.0], damping), clock.counts["solves"]
    found = stepped_simulation(AcousticEquation(mesh, SPEEDS), spectra).predict(medium)
    assert miss(found, in_half_space(spectra, 1 / 1500, free_surface)) < 0.015
    assert clock.counts["solves"] - before <= len(np.unique(damping))


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("frequencies", [[5.0], [4.0, 6.0], [0.7, 1.5, 3.0, 6.0]], ids=len)
def test_loss_follows_its_law_across_the_band(law, frequencies):
    mesh, shape = mesh_of((21, 81)), (21, 81)
    medium = Medium.of(np.full(shape, 1600.0**-2), np.full(shape, 1 / 25), LAWS[law](25.0))
    spectra = spectra_of(mesh, frequencies, 0.5)
    slowness = np.sqrt([medium.squared_slowness(omega)[0, 0] for omega in spectra.omega])
    found = stepped_simulation(AcousticEquation(mesh, SPEEDS), spectra).predict(medium)
    assert miss(found, in_half_space(spectra, slowness, True)) < 0.02


def marine(mesh, thomsen=None, alpha=None):
    """Return the equation and the medium of layered rock under a dipping sea floor."""
    z, x = 50.0 * np.indices(mesh.grid.shape)[[0, -1]]
    floor = SeaFloor(mesh.grid, 215 + x[0] / 60)
    rock = ~floor.water
    velocity = np.where(rock, 1750 + 0.9 * z + 100 * np.sin(z / 90 + x / 700), 1500.0)
    medium = Medium.of(velocity**-2, None if alpha is None else alpha * rock, LAW)
    vti = thomsen and Thomsen(*(each * rock * np.minimum(z / 600, 1) for each in thomsen))
    density = np.where(rock, 310 * velocity**0.25, 1000.0)
    return AcousticEquation(mesh, SPEEDS, density, floor, None, vti, medium), medium


@pytest.mark.parametrize("shape", [(21, 61), (13, 21, 25)], ids=["2D", "3D"])
def test_a_sea_floor_reflects_as_the_exact_one_does(shape):
    mesh = mesh_of(shape, False)
    floor = SeaFloor(mesh.grid, np.full(shape[1:], 262.0))
    medium = Medium.of(np.where(floor.water, 1500.0, 1900.0) ** -2, None, LAW)
    equation = AcousticEquation(mesh, SPEEDS, np.where(floor.water, 1e3, 1.9e3), floor)
    spectra = spectra_of(mesh, [3.0, 4.5], 0.5, depths=(33.0, 261.0))
    stations = spectra.survey.sources[0], spectra.survey.receivers
    exact = [
        two_half_spaces(*stations, 262.0, (1500, 1900), (1e3, 1.9e3), w) for w in spectra.omega
    ]
    assert miss(stepped_simulation(equation, spectra).predict(medium), exact) < 0.02


@pytest.mark.parametrize(
    ("shape", "physics", "kinds"),
    [
        ((25, 81), {"alpha": 0.02}, None),
        ((25, 81), {}, ("pressure", "vertical")),
        ((25, 81), {"thomsen": (0.15, 0.15)}, None),
        ((13, 17, 25), {"alpha": 0.02}, None),
    ],
    ids=str,
)
def test_a_marine_survey_has_the_direct_solvers_data(shape, physics, kinds):
    mesh = mesh_of(shape)
    equation, medium = marine(mesh, **physics)
    spectra = spectra_of(mesh, [3.0, 4.5], 0.75, depths=(12.0, 214.0), kinds=kinds)
    with simulation_of(equation, spectra) as direct:
        wanted = direct.predict(medium)
    assert miss(stepped_simulation(equation, spectra).predict(medium), wanted) < 0.02


def test_both_engines_have_alkhalifahs_waves_under_a_sea_floor():
    def earth(z):
        rock, rise = z > 225.5, np.sin(np.clip((z - 225) / 700, 0, 1) * np.pi / 2) ** 2
        return 1500 + 300 * rock + 900 * rise, 1000.0 * (1 + rock), 0.15 * rock, 0.05 * rock

    mesh, (velocity, density, *vti) = mesh_of((25, 81)), earth(50.0 * np.indices((25, 81))[0])
    medium, floor = Medium.of(velocity**-2, None, LAW), SeaFloor(mesh.grid, np.full(81, 225.5))
    equation = AcousticEquation(mesh, SPEEDS, density, floor, None, Thomsen(*vti), medium)
    spectra = spectra_of(mesh, [3.0, 4.5], 0.75, depths=(12.0, 60.0, 224.0))
    stations = spectra.survey.sources[0], spectra.survey.receivers
    exact = [in_vti_layers(*stations, earth, omega) for omega in spectra.omega]
    assert miss(stepped_simulation(equation, spectra).predict(medium), exact) < 0.015
    with simulation_of(equation, spectra) as direct:
        assert miss(direct.predict(medium), exact) < 0.03


def test_anisotropy_in_3d_is_the_same_along_x_and_y():
    mesh = mesh_of((11, 17, 17))
    equation, medium = marine(mesh, (0.15, 0.05))
    spectra = spectra_of(mesh, [4.0], 1.5, depths=(214.0,))
    vti, floor = equation.thomsen, SeaFloor(mesh.grid, equation.floor.depth.T)
    turned = Thomsen(vti.epsilon.swapaxes(1, 2), vti.delta.swapaxes(1, 2))
    turned = AcousticEquation(mesh, SPEEDS, equation.density.swapaxes(1, 2), floor, None, turned)
    found = stepped_simulation(turned, spectra).predict(medium.having(m=medium.m.swapaxes(1, 2)))
    assert miss(found, stepped_simulation(equation, spectra).predict(medium)) < 0.005


def test_a_uniform_anisotropy_is_a_stretch():
    mesh, shape = mesh_of((21, 81)), (21, 81)
    medium, vti = Medium.of(np.full(shape, 1500.0**-2), None, LAW), np.full(shape, 0.2)
    equation = AcousticEquation(mesh, SPEEDS, thomsen=Thomsen(vti, vti))
    spectra = spectra_of(mesh, [3.0, 6.0], 0.5)
    with simulation_of(equation, spectra) as direct:
        wanted = direct.predict(medium)
    assert miss(stepped_simulation(equation, spectra).predict(medium), wanted) < 0.02


def test_sources_and_receivers_may_change_places():
    mesh = mesh_of((25, 61))
    equation, medium = marine(mesh, (0.15, 0.05), 0.01)
    spectra = spectra_of(mesh, [3.0, 4.5], 1.0, depths=(214.0,), kinds=("pressure", "vertical"))
    swapped = Spectra.zeros(spectra.survey.swapped(), spectra.frequency, spectra.damping, Comm())
    forth, back = (stepped_simulation(equation, x).predict(medium) for x in (spectra, swapped))
    assert miss(forth, back) < 0.005


CASES = [("m", {}), ("m", {"thomsen": (0.15, 0.05), "alpha": 0.01}), ("alpha", {"alpha": 0.02})]


@pytest.mark.parametrize(("name", "physics"), CASES, ids=str)
@pytest.mark.parametrize("store", [True, False])
def test_the_gradient_passes_taylors_test_and_is_the_jacobians_adjoint(name, physics, store):
    mesh = mesh_of((17, 41))
    equation, medium = marine(mesh, **physics)
    simulation = stepped_simulation(equation, spectra_of(mesh, [3.0, 4.5], 1.5, sources=2), store)
    change = blob((17, 41), 0.3, 1.0) * medium[name] * ~equation.floor.water
    scale = 0.02 if name == "m" else 0.8

    def data(step):
        return simulation.predict(medium.having(**{name: medium[name] + scale * step * change}))

    observed, before = data(-1.0), clock.counts["solves"]
    jacobian = simulation.linearize(medium, [name], np.ones((17, 41), bool))
    residual = np.array([jacobian.data(row) for row in range(2)]) - observed
    slope = 2 * scale * np.vdot(jacobian.adjoint(enumerate(residual))[name], change)
    assert clock.counts["solves"] - before == 2 * (3 - store)
    steps = 0.5 ** np.arange(3)
    rises = [np.sum(np.abs(data(h) - observed) ** 2 - np.abs(residual) ** 2) for h in steps]
    assert rates(np.abs(rises - slope * steps)) == pytest.approx(2, abs=0.15)
    direction = {name: scale * change}
    applied = [jacobian.apply(row, direction) for row in range(2)]
    assert 2 * np.vdot(residual, applied).real == pytest.approx(slope, rel=0.01)


def test_born_data_of_another_equation_are_the_direct_solvers():
    mesh = mesh_of((17, 41))
    (equation, medium), spectra = marine(mesh), spectra_of(mesh, [3.0, 4.5], 1.0, (12.0, 214.0))
    deeper = replace(equation, floor=SeaFloor(mesh.grid, equation.floor.depth + 0.01))
    found = []
    with simulation_of(equation, spectra) as direct:
        for simulation in (direct, stepped_simulation(equation, spectra)):
            jacobian = simulation.linearize(medium, ["m"], np.ones((17, 41), bool))
            found.append([jacobian.scattered(row, medium, deeper) for row in range(2)])
    assert miss(*found) < 0.1


def test_threads_change_nothing():
    mesh = mesh_of((9, 15, 17))
    (equation, medium), spectra = marine(mesh), spectra_of(mesh, [3.0, 4.5], 2.0)
    one, two = (stepped_simulation(equation, spectra, threads=n).predict(medium) for n in (1, 2))
    assert miss(one, two) < 1e-4


def test_undamped_waves_that_ring_on_are_refused():
    mesh, shape = mesh_of((21, 21)), (21, 21)
    cavity = np.full(shape, 6000.0)
    cavity[:11, 1:-1] = 1500.0
    medium = Medium.of(cavity**-2, None, LAW)
    equation = AcousticEquation(mesh, SPEEDS, cavity / 1.5, medium=medium)
    with pytest.raises(Ringing, match="`time_damping`"):
        stepped_simulation(equation, spectra_of(mesh, [3.0], 0.0)).predict(medium)


def test_pulses_have_the_spectra_that_are_asked_for():
    omega, dt = 2 * np.pi * (2 + np.arange(30) / 5) + 0.6j, 0.004
    wanted = np.random.default_rng(0).standard_normal((30, 2)).view(complex)[:, 0]
    signal = (wanted @ pulse_for_each(omega, dt).samples).real
    assert (
        relative(np.exp(1j * np.outer(omega, dt * np.arange(len(signal)))) @ signal, wanted) < 1e-8
    )


def test_tiny_numbers_survive_a_run():
    mesh, medium = mesh_of((11, 21)), Medium.of(np.full((11, 21), 1500.0**-2), None, LAW)
    stepped_simulation(AcousticEquation(mesh, SPEEDS), spectra_of(mesh, [3.0], 1.0)).predict(medium)
    assert np.finfo(float).tiny / 4 > 0
