"""Windows of the model, against the whole mesh."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import LAW, SPEEDS, misfit_of, relative, simulation_of
from taylor import jacobian_errors

from parwri.earth.grid import Grid
from parwri.earth.interfaces import SeaFloor, Surface
from parwri.earth.medium import Medium
from parwri.earth.mesh import Mesh
from parwri.misfits.slices import Observed
from parwri.misfits.wavelet import WaveletEstimation
from parwri.parallel.comm import Comm
from parwri.physics.acoustic.equation import Thomsen
from parwri.physics.acoustic.physics import AcousticPhysics
from parwri.simulation.windows import cut_windows, in_tiles
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey
from parwri.timing import clock

GRID = Grid((15, 241), (25.0, 25.0), (0.0, 1000.0))
MESH = Mesh(GRID, GRID.shape, 8, True, margin=400.0)


def streamer(sources, cable):
    """Each of the `sources` (ns, ndim) has receivers at the `cable`'s offsets (m, ndim)."""
    ends = (
        np.repeat(sources, len(cable), axis=0),
        (sources[:, None] + cable).reshape(-1, len(cable.T)),
    )
    return Survey.of_positions(*ends)[0]


def line(last=6900.0, shots=32):
    sources = np.column_stack([np.full(shots, 60.0), np.linspace(1600, last, shots)])
    return streamer(sources, np.column_stack([np.full(12, 10.0), np.linspace(-500, -80, 12)]))


def spectra_of(survey, frequency=10.0):
    return Spectra.zeros(survey, np.array([frequency]), np.array([4.0]), Comm())


def earth(kind, grid=GRID):
    z, x = np.indices(grid.shape)[[0, -1]]
    wavy = np.sin(x / 9) * np.cos(z / 3)
    medium = Medium.of((2000 + 20 * z + 100 * wavy) ** -2.0, 0.01 + 0 * wavy, LAW)
    physics = AcousticPhysics()
    if kind == "marine":
        physics = AcousticPhysics("gardner", floor=SeaFloor(grid, 120 + 30 * np.sin(x[0] / 20)))
    if kind == "land":
        surface = Surface(grid, 20 + 15 * np.sin(x[0] / 15))
        physics = AcousticPhysics(
            surface=surface, thomsen=Thomsen(0.1 + wavy / 20, 0.05 + 0 * wavy)
        )
    return physics, medium


def predicted(physics, mesh, medium, spectra):
    with simulation_of(physics.discretize(mesh, medium, SPEEDS), spectra) as simulation:
        return simulation.predict(medium), len(simulation.windows)


@pytest.mark.parametrize("inner", [GRID.shape, (11, 150), (29, 481)], ids=str)
@pytest.mark.parametrize("low", [0.0, 2345.6, 6900.0])
def test_a_window_has_the_nodes_and_the_model_of_its_mesh(inner, low):
    mesh, model = replace(MESH, inner=inner), np.random.default_rng(0).random(GRID.shape)
    window, box = mesh.window((low,), (1500.0,))
    assert window.shape == mesh.window((3000.0,), (1500.0,))[0].shape
    first = (window.corner[1] - GRID.origin[1]) / mesh.spacing[1]
    assert first == pytest.approx(round(first), abs=1e-9)
    assert window.corner[1] <= max(low, 1000)
    assert (
        window.corner[1] + (window.inner[1] - 1) * window.spacing[1] > min(low + 1500, 7000) - 1e-6
    )
    whole = mesh.extend(model).reshape(mesh.shape)[:, 8 + round(first) :][:, : window.inner[1]]
    assert relative(window.extend(model[box]).reshape(window.shape)[:, 8:-8], whole) < 1e-9


@pytest.mark.parametrize("kind", ["plain", "marine", "land"])
@pytest.mark.parametrize("inner", [GRID.shape, (12, 190)], ids=str)
def test_damped_data_are_those_of_the_whole_mesh(kind, inner):
    (physics, medium), mesh, spectra = earth(kind), replace(MESH, inner=inner), spectra_of(line())
    found, count = predicted(physics, mesh, medium, spectra)
    whole, one = predicted(physics, replace(mesh, margin=np.inf), medium, spectra)
    assert count > one == 1
    assert relative(found, whole) < 0.01


def patch(count=8):
    across = np.linspace(250, 2900, count)
    sources = np.array([[60.0, y, x] for x in across for y in across])
    near = [[10.0, y, x] for x in (-110.0, 110.0) for y in (-110.0, 0.0, 110.0)]
    return streamer(sources, np.array(near))


def test_windows_in_3d_are_tiles_with_the_data_of_the_whole_mesh():
    grid = Grid((4, 64, 64), (50.0,) * 3, (0.0,) * 3)
    mesh, survey = Mesh(grid, (4, 48, 48), 4, True, margin=250.0), in_tiles(patch())
    (physics, medium), spectra = earth("plain", grid), spectra_of(survey, 6.0)
    assert max(cut_windows(survey, mesh).size) < 2000
    found = predicted(physics, mesh, medium, spectra)[0]
    assert (
        relative(found, predicted(physics, replace(mesh, margin=np.inf), medium, spectra)[0]) < 0.01
    )


@pytest.mark.parametrize(("kind", "name"), [("marine", "m"), ("land", "m"), ("marine", "density")])
def test_the_jacobian_and_its_adjoint_are_exact(kind, name):
    physics, medium = earth(kind)
    if name == "density":
        medium = medium.having(density=physics.density_in(medium))
    equation = physics.discretize(replace(MESH, inner=(12, 190)), medium, SPEEDS)
    free = np.indices(GRID.shape)[0] > 6
    with simulation_of(equation, spectra_of(line()), together=True) as simulation:
        assert max(jacobian_errors(simulation, medium, [name], free)) < 1e-5


def test_the_weighted_gradient_and_the_curvature_are_near_those_of_the_whole_mesh():
    (physics, medium), spectra = earth("plain"), spectra_of(line(shots=64))
    spectra.values[:] = predicted(physics, MESH, medium.having(m=1.02 * medium.m), spectra)[0]
    found = []
    for margin in (400.0, np.inf):
        equation = physics.discretize(replace(MESH, margin=margin), medium, SPEEDS)
        with simulation_of(equation, spectra, keep=True) as simulation:
            misfit = misfit_of(
                simulation, Observed(spectra, WaveletEstimation()), medium, "m", True
            )
            found.append(misfit(medium, with_curvature=True))
    assert relative(found[0].gradient, found[1].gradient) < 0.05
    columns = [each.curvature[0, 4:, 30:220].sum(axis=0) for each in found]
    assert np.abs(np.log(columns[0] / columns[1])).max() < np.log(2)  # which a preconditioner bears


def test_held_factors_serve_the_adjoint_of_every_window():
    medium, spectra = earth("plain")[1], spectra_of(line())
    spectra.values[:] = 1
    counts, gradients = [], []
    for together in (True, False):
        with simulation_of(MESH, spectra, together=together) as simulation:
            misfit = misfit_of(simulation, Observed(spectra, WaveletEstimation("shared")), medium)
            before = clock.counts["factorizations"]
            gradients.append(misfit(medium).gradient)
            counts.append(clock.counts["factorizations"] - before)
    assert counts == [2, 4] and relative(*gradients) < 1e-9


def test_ten_times_the_line_takes_ten_times_the_unknowns_and_solves_no_larger_mesh():
    sizes = []
    for times in (2, 20):
        grid = replace(GRID, shape=(15, 240 * times + 1))
        mesh = replace(MESH, grid=grid, inner=grid.shape)
        windows = cut_windows(line(900 + 6000 * times, 32 * times), mesh)
        sizes.append(np.array([1, len(windows)]) * windows.of_mesh(mesh)[0].size)
    each, in_all = sizes[1] / sizes[0]
    assert each < 1.3 and 8 < in_all < 13


def test_a_fixed_spread_is_not_divided():
    survey = line()
    fixed = Survey.of_mask(survey.sources, survey.receivers[::9])
    assert cut_windows(fixed, MESH).whole
    short = cut_windows(Survey.of_mask(survey.sources[:4], survey.receivers[:40]), MESH)
    assert len(short) == 1 and short.size[0] < 2000


def test_the_cut_on_which_saved_wavefields_lie_stays_as_it_is():
    windows = cut_windows(line(), MESH)
    assert np.ravel(windows.corners) == pytest.approx([1000, 3435.5], abs=0.1)
    assert windows.of_mesh(MESH)[0].shape == (22, 161)
