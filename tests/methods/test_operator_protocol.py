"""The methods ask nothing of an operator beyond its protocol, and no symmetry."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from helpers import LAW, SPEEDS, crosswell, data_form, engine_for, misfit_of, relative

from parwri.earth.medium import Medium
from parwri.physics.acoustic.equation import Acoustics
from parwri.physics.acoustic.helmholtz import Helmholtz
from parwri.solvers.matrix import GridMatrix


class Skewed:
    """The same equation for the field S u, with a diagonal S of modulus 1: G becomes S G S⁻¹."""

    nonlinear = None

    def __init__(self, mesh, omega, wavenumber=0):
        self._plain = plain = Helmholtz(Acoustics(mesh, SPEEDS), omega, wavenumber)
        self.s = np.exp(2j * np.pi * np.random.default_rng(0).random(mesh.size))
        self.mass, self.sensitivity = (
            self._skewed(plain.mass),
            plain.sensitivity,
        )
        self.extend, self.fold, self.lump = plain.extend, plain.fold, plain.lump

    def matrix(self, m):
        return self._skewed(self._plain.matrix(m))

    def _skewed(self, matrix):
        return GridMatrix.from_sparse(matrix.shape, sp.diags_array(self.s) @ matrix.sparse())

    def stations(self, survey):
        sources, receivers = self._plain.stations(survey)
        return sources.multiply(self.s).tocsr(), receivers.multiply(1 / self.s).tocsr()


MESH, _, OBSERVED = crosswell(wavelet="shared")
START = Medium.of(np.full(MESH.grid.shape, 2000.0**-2), None, LAW)


def test_the_gradient():
    def gradient(operator):
        with engine_for(MESH, operator=operator) as engine:
            return misfit_of(engine, OBSERVED, START)(START, ["m"])[1]

    assert relative(gradient(partial(Skewed, MESH)), gradient(None)) < 1e-9


def test_the_reconstruction():
    def wavefields(operator):
        with engine_for(MESH, operator=operator) as engine:
            (freq,) = OBSERVED.slices(engine)
            form = data_form(freq, freq.squared_slowness(START), 3e4)
            return np.hstack([block.w for block in form.wavefields(freq.data, None)])

    assert relative(wavefields(partial(Skewed, MESH)), wavefields(None)) < 1e-9
