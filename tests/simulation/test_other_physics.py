"""A physics that shares no code with the acoustic one runs behind the same interfaces.

It has two unknowns at each node, which two parameters govern and two components record. They are
coupled one way more than the other, so that the operator is not symmetric.
"""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import LAW, blob, misfit_of, relative, simulation_of
from scipy.sparse.linalg import spsolve
from taylor import jacobian_errors, misfit_orders

from parwri.earth.grid import Grid
from parwri.earth.medium import Limits, Medium
from parwri.earth.mesh import Mesh
from parwri.methods.descent import Descent, HeldOutShots
from parwri.methods.fwi import FWI, MeasuredTV
from parwri.misfits.slices import Observed
from parwri.misfits.wavelet import WaveletEstimation
from parwri.parallel.comm import Comm
from parwri.physics.protocol import Parameter
from parwri.priors.domain import Domain
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.protocol import Fields
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey
from parwri.survey.sensors import COMPONENTS

PARAMETERS = {
    "m": Parameter("velocity", "velocity", "slowness"),
    "shear": Parameter("vs", "vs", "slowness"),
}
GRID = Grid((17, 21), (25.0, 25.0), (0.0, 0.0))
MESH = Mesh(GRID, GRID.shape, 4, False)
FREE = np.ones(GRID.shape, bool)


@dataclass(frozen=True)
class TwoWaves:
    mesh: Mesh
    speeds: tuple = (1400.0, 2500.0)

    @property
    def shape(self):
        return (*self.mesh.shape, 2)

    def operator(self, omega, wavenumber=0):
        return TwoWaveOperator(self.mesh, omega)


class TwoWaveOperator:
    def __init__(self, mesh, omega):
        self.mesh, self.shape = mesh, (*mesh.shape, 2)
        self.square = omega**2 * np.repeat(1 + 0.05j + 1j * (1 - mesh.interior), 2)
        second = [sp.diags([1, -2, 1], [-1, 0, 1], (n, n)) / 25.0**2 for n in mesh.shape]
        coupling = omega**2 / 2000.0**2 * np.array([[0, 0.3], [0.1, 0]])
        self.fixed = sp.kron(sp.kronsum(*second[::-1]), sp.eye(2)) + sp.kron(
            sp.eye(mesh.size), coupling
        )
        identity = np.zeros((1, 27), complex)
        identity[0, 13] = 1
        self.mass = GridMatrix(self.shape, 1, np.zeros(2 * mesh.size, np.int32), (identity,))

    def diagonal(self, medium):
        return (
            self.square * np.column_stack([self.mesh.extend(medium[n]) for n in PARAMETERS]).ravel()
        )

    def assemble(self, medium):
        return GridMatrix.from_sparse(self.shape, self.fixed + sp.diags(self.diagonal(medium)))

    def stations(self, survey):
        rows = []
        for side, points in enumerate((survey.sources, survey.receivers)):
            plain = self.mesh.sampling(points).tocoo()
            second = survey.station_components(side) == COMPONENTS.index("inline")
            entries = plain.data, (plain.row, 2 * plain.col + second[plain.row])
            rows.append(sp.csr_array(entries, (len(points), 2 * self.mesh.size)))
        return rows

    def derivative(self, names, free):
        return TwoWaveDerivative(self)


class TwoWaveDerivative:
    def __init__(self, operator):
        self.operator = operator
        self.forward_nodes = self.adjoint_nodes = np.arange(len(operator.square))

    def incident(self, w):
        return Fields(np.array(w.at(None)))

    def scattering(self, before, after):
        change = self.operator.diagonal(before) - self.operator.diagonal(after)
        return lambda w: Fields(change[:, None] * w.values)

    def gradient(self, medium, pairs):
        image = self.operator.square * sum(np.sum(w.values * z.at(None), axis=1) for w, z in pairs)
        return {name: MESH.fold(image[i::2].real) for i, name in enumerate(PARAMETERS)}

    def curvature(self, medium, power):
        power = power * np.abs(self.operator.square) ** 2
        return {name: 16 * MESH.lump(power[i::2]) for i, name in enumerate(PARAMETERS)}


def ring(count, turn):
    angle = 2 * np.pi * (np.arange(count) + turn) / count
    return np.c_[200 + 170 * np.sin(angle), 250 + 220 * np.cos(angle)]


START = Medium(
    {"m": np.full(GRID.shape, 2000.0**-2), "shear": np.full(GRID.shape, 1500.0**-2)}, LAW
)
TRUE = START.having(m=blob(GRID.shape) ** -2, shear=blob(GRID.shape, 1500.0, -100.0) ** -2)


@pytest.fixture(scope="module")
def posed():
    """Every receiver's place has a vertical and a horizontal component."""
    survey = Survey.of_mask(ring(12, 0.3), np.repeat(ring(20, 0.0), 2, axis=0))
    survey = survey.with_components(0, ["vertical", "inline"] * 6)
    survey = survey.with_components(1, ["vertical", "inline"] * 20)
    spectra = Spectra.zeros(survey, np.array([5.0, 8.0]), np.zeros(2), Comm())
    with simulation_of(TwoWaves(MESH), spectra, keep=True) as simulation:
        spectra = replace(spectra, values=simulation.predict(TRUE))
        yield simulation, Observed(spectra, WaveletEstimation("shared"))


def test_its_data_are_those_of_a_general_solver(posed):
    spectra = posed[1].spectra
    operator = TwoWaveOperator(MESH, spectra.omega[1])
    sources, receivers = operator.stations(spectra.survey)
    fields = spsolve(operator.assemble(TRUE).sparse().tocsc(), sources.T.toarray())
    assert relative(spectra.values[1], (receivers @ fields).T.ravel()) < 1e-9


def test_its_jacobian_and_gradients(posed):
    assert max(jacobian_errors(posed[0], START, list(PARAMETERS), FREE)) < 1e-5
    misfit = misfit_of(*posed, START, list(PARAMETERS), weighted=True)
    for name in PARAMETERS:
        direction = START[name] * np.random.default_rng(0).random(GRID.shape)
        assert misfit_orders(misfit, START, name, direction) == pytest.approx(2, abs=0.05)


def test_the_default_descent_finds_both_of_its_parameters(posed):
    bounds = {"shear": (np.full(GRID.shape, 2000.0**-2), np.full(GRID.shape, 1000.0**-2))}
    limits = Limits((np.full(GRID.shape, 1500.0), np.full(GRID.shape, 3000.0)), bounds, FREE)
    misfit = misfit_of(*posed, START, list(PARAMETERS), weighted=True, born=True)
    tv = MeasuredTV(Domain(GRID.spacing), 25.0, START, START, FREE)
    descent = Descent(FWI(misfit, START, PARAMETERS, limits, "lbfgs", tv), HeldOutShots(12, 0, 25))
    for iteration in range(25):
        descent.step(iteration)
    found = descent.result(exact=True)
    for name in PARAMETERS:
        assert relative(found[name], TRUE[name]) < 0.4 * relative(START[name], TRUE[name])
