"""The lattice and the filter, against the whole K from a general sparse solver."""

from contextlib import contextmanager

import numpy as np
import pytest
from helpers import LAW, blob, observed_in, reconstruction_of, relative, simulation_of
from scipy.linalg import eigvalsh
from scipy.sparse.linalg import splu

from parwri.earth.grid import Grid
from parwri.earth.medium import Medium
from parwri.earth.mesh import Mesh
from parwri.misfits.covariance import ResidualCovariance
from parwri.misfits.probes import probes
from parwri.simulation.direct.covariance import PROBES, measure_modes, receiver_power
from parwri.survey.geometry import Survey
from parwri.timing import clock


def cables(channels):
    """Three shots, each with a wavy cable of its own."""
    behind = np.linspace(0, 700, channels)
    sources = np.array([[30.0, x] for x in (813.0, 1011.0, 1187.0)])
    receivers = [np.c_[40 + np.sin(behind / 90 + x), x - 90 - behind] for _, x in sources]
    return Survey.of_positions(np.repeat(sources, channels, axis=0), np.vstack(receivers))[0]


def ring(count):
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    points = np.c_[190 + 160 * np.sin(angle), 600 + 500 * np.cos(angle)]
    return Survey.of_mask(np.array([[100.0, 300.0], [250.0, 800.0], [200.0, 600.0]]), points)


def carpet(side):
    y, x = np.random.default_rng(0).normal(0, 5, (2, side, side)) + np.meshgrid(
        *[np.linspace(20, 680, side)] * 2
    )
    receivers = np.c_[np.full(side**2, 30.0), y.ravel(), x.ravel()]
    return Survey.of_mask(np.array([[150.0, 200.0, 300.0], [160.0, 500.0, 400.0]]), receivers)


def start(grid):
    return Medium.of(np.full(grid.shape, 2000.0**-2), None, LAW)


@contextmanager
def posed(survey, free_surface=False, exact=False):
    """A frequency of 8 Hz in a uniform start, its Green's operator, and each trace's row of P G."""
    grid = Grid((16, 49), (25.0, 25.0), (0.0, 0.0))
    if survey.sources.shape[1] == 3:
        grid = Grid((5, 15, 15), (50.0,) * 3, (0.0,) * 3)
    mesh = Mesh(grid, grid.shape, 4, free_surface)
    observed = observed_in(mesh, survey, Medium.of(blob(grid.shape) ** -2, None, LAW), [8.0])
    with simulation_of(mesh, observed.spectra, exact=exact) as simulation:
        (freq,), [[acquisition]] = observed.slices(simulation), simulation.acquisitions
        sampling = acquisition.with_mass(acquisition.sampling[:]).toarray()
        matrix = acquisition.operator.assemble(start(grid)).sparse().tocsc()
        rows = splu(matrix).solve(sampling.T.copy(), "T").T
        yield freq, acquisition.green(start(grid)), rows[freq.local.receiver]


def spread_of_eigenvalues(freq, modes, rows, penalty):
    """Of C⁻¹ (K + λ) in the last gather. They are all 1 where the modes are exact."""
    mine = freq.spectra.gathers[-1].traces
    covariance = ResidualCovariance(modes, penalty, np.ones(len(rows)))
    inverse = np.array([covariance.solve(unit)[mine] for unit in np.eye(len(rows))[mine]]).T
    true = rows[mine] @ rows[mine].conj().T / modes.xi + penalty * np.eye(len(inverse))
    return eigvalsh(true, np.linalg.inv(inverse))


@pytest.mark.parametrize("free_surface", [False, True])
@pytest.mark.parametrize("survey", [cables(150), ring(200)], ids=["cables", "ring"])
def test_the_lattice_weighs_as_the_whole_covariance_does(survey, free_surface):
    with posed(survey, free_surface) as (freq, green, rows):
        modes = measure_modes([green])
        found = spread_of_eigenvalues(freq, modes, rows, 1e-3)
    assert modes.lattices[0].shape[0] < len(survey.receivers) / 2
    # A few evanescent patterns are missed, which count as noise.
    assert found.min() > 1 - 1e-6 and found.max() < 1.5 and found.mean() < 1.02


def test_a_filter_weighs_a_carpet_nearly_so():
    with posed(carpet(18), free_surface=True) as (freq, green, rows):
        modes = measure_modes([green])
        found = spread_of_eigenvalues(freq, modes, rows, 1e-2)
    assert not modes.lattices and found.max() / found.min() < 12  # and 100 without it


def test_ten_times_the_receivers_take_no_more_solves_or_modes():
    def cost(channels):
        with posed(cables(channels)) as (_, green, _):
            before = clock.counts["solves"]
            modes = measure_modes([green])
            return clock.counts["solves"] - before, len(modes.patches[0].eigenvalues)

    assert cost(400) == pytest.approx(cost(40), rel=0.2)


@pytest.mark.parametrize(
    ("survey", "exact", "excess"),
    [(cables(150), True, 1e-6), (cables(150), False, 0.01), (carpet(18), False, 0.05)],
    ids=["exact", "lattice", "iterations"],
)
def test_the_reconstruction_nearly_minimises_the_papers_objective(survey, exact, excess):
    with posed(survey, True, exact) as (freq, green, rows):
        mine = freq.spectra.gathers[0].traces
        q = rows[mine] @ rows[mine].conj().T
        penalty = 1e-2 * eigvalsh(q).max()
        medium = start(green.acquisition.window.equation.mesh.grid)
        solver = reconstruction_of(freq, green.acquisition, medium, penalty)
        block = next(solver.wavefields(freq.data, freq.weight, None))
        miss = (freq.data[block.shots.traces] - block.shots.read(block.w))[mine]
        r = (freq.data - green.unit_data())[mine]
    least = penalty * np.vdot(r, np.linalg.solve(q + penalty * np.eye(len(q)), r)).real
    reached = np.linalg.norm(miss) ** 2 + penalty * np.linalg.norm(block.r[:, 0]) ** 2
    assert -1e-6 < reached / least - 1 < excess and least < 0.1 * np.linalg.norm(r) ** 2


def illuminated(survey):
    """The estimate at some nodes, and each gather's exact pᴴ C⁻¹ p there."""
    with posed(survey) as (freq, green, rows):
        covariance = ResidualCovariance(measure_modes([green]), 1e-2, np.ones(len(rows)))
        nodes = np.flatnonzero(green.acquisition.window.equation.mesh.interior)[::5]
        drawn = probes(freq, covariance, green.acquisition.wavelength, PROBES)
        found = receiver_power(green, drawn, nodes)
    return found, np.array([freq.dots(p, covariance.solve(p)).real for p in rows.T[nodes]]).T


@pytest.mark.parametrize(("count", "error"), [(200, 0.2), (40, 1e-8)])
def test_the_illumination_is_a_gathers_answer_to_a_source(count, error):
    found, exact = illuminated(ring(count))
    assert relative(found, exact[0]) < error


def test_the_illumination_does_not_fade_where_few_cables_pass():
    found, exact = illuminated(cables(150))
    ratio = found / exact.max(axis=0)
    averaged = exact.mean(axis=0) / exact.max(axis=0)
    assert 1.1 * np.quantile(averaged, 0.02) < np.quantile(ratio, 0.02) < ratio.max() < 1.5
