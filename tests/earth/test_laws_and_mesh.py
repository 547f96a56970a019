import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parwri.earth.grid import Grid
from parwri.earth.medium import LAWS
from parwri.earth.mesh import Mesh
from parwri.survey.wavelet import Ricker, Sampled


@pytest.mark.parametrize("name", LAWS)
@given(alpha=st.floats(1e-4, 0.2), omega=st.floats(5, 300))
def test_a_law_loses_energy_round_trips_and_knows_its_slope(name, alpha, omega):
    law, alpha = LAWS[name](60.0), np.array([alpha])
    slowness = 2e-7 * law.factor(alpha, omega)
    assert slowness.imag > 0
    assert np.ravel(law.extract(slowness, omega)) == pytest.approx([2e-7, alpha[0]], rel=1e-10)
    difference = (law.factor(alpha + 1e-6, omega) - law.factor(alpha - 1e-6, omega)) / 2e-6
    assert law.slope(alpha, omega) == pytest.approx(difference, rel=1e-7)


@pytest.mark.parametrize("name", LAWS)
def test_velocity_and_q_are_those_at_the_reference_frequency(name):
    factor = LAWS[name](60.0).factor(np.array([0.02]), 60.0)
    assert np.sqrt(factor).real == pytest.approx(1)
    assert factor.imag / factor.real == pytest.approx(0.02, rel=1e-3)


@pytest.mark.parametrize("inner", [(9, 12, 7), (5, 6, 7), (17, 23, 13)])
def test_fold_is_the_adjoint_of_extend_which_keeps_constants(inner):
    mesh = Mesh(Grid((9, 12, 7), (1.0, 2.0, 3.0), (0.0, 0.0, 0.0)), inner, 4, True)
    random = np.random.default_rng(0)
    model, field = random.random(mesh.grid.shape), random.random(mesh.size)
    assert mesh.extend(model) @ field == pytest.approx(np.vdot(model, mesh.fold(field)))
    assert mesh.extend(np.ones(mesh.grid.shape)) == pytest.approx(1)


def test_ricker_spectrum_is_that_of_its_samples():
    t = np.arange(-0.2, 0.6, 1e-3)
    a = (np.pi * 12 * (t - 0.1)) ** 2
    omega = 2 * np.pi * np.array([3, 12, 25]) + 1.5j
    assert Ricker(12, 0.1).spectrum(omega) == pytest.approx(
        Sampled(t, (1 - 2 * a) * np.exp(-a)).spectrum(omega)
    )
