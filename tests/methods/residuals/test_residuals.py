import numpy as np
import pytest

from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.noise import Eigenbasis
from parwri.parallel.comm import Comm


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(0, np.sqrt(0.5), (*shape, 2)).view(complex)[..., 0]


def spectrum(decay, level):
    w = np.linalg.qr(normal(120, 120))[0] * np.exp(-np.arange(120) / decay)
    basis = Eigenbasis(w @ w.conj().T, np.ones((8, 120), bool), Comm())
    return basis.spectrum(normal(8, 120, seed=1) @ w.T + level * normal(8, 120, seed=2))


@pytest.mark.parametrize("level", [0.003, 0.03, 0.3])
def test_noise_is_told_from_model_error(level):
    ratio, variance = spectrum(10, level).noise()
    assert np.sqrt(variance) == pytest.approx(level, rel=0.08)
    assert ratio == pytest.approx(level**2, rel=0.35)
    assert spectrum(10, level).noise(level**2) == pytest.approx((level**2,) * 2, rel=0.5)


def test_receivers_that_waves_fill_show_no_noise():
    assert spectrum(1e4, 0.0).noise() == (0, 0)


def test_each_shot_takes_its_own_sub_block():
    w, live = normal(9, 9), np.random.default_rng(0).random((6, 9)) < np.linspace(0, 1, 6)[:, None]
    matrix, r = w @ w.conj().T + 0.1 * np.eye(9), normal(6, 9, seed=1)
    covariance = ResidualCovariance(w @ w.conj().T, 0.1, live)
    for shot, used in enumerate(live):
        inverse = np.zeros((9, 9), complex)
        inverse[np.ix_(used, used)] = np.linalg.inv(matrix[np.ix_(used, used)])
        assert covariance.solve(r)[shot] == pytest.approx(inverse @ r[shot])
        assert covariance.diagonal()[shot] == pytest.approx(inverse.diagonal().real)


@pytest.mark.parametrize("others", [1.0, 0.999])
def test_a_weight_scales_a_traces_pull_by_its_square(others):
    w, weights = normal(9, 9), np.full((1, 9), others)
    whole = ResidualCovariance(w @ w.conj().T, 0.1, np.ones((1, 9))).inverse(0)
    weights[0, 4] = 0.3
    weighed = ResidualCovariance(w @ w.conj().T, 0.1, weights)
    assert weighed.diagonal()[0, 4] == pytest.approx(0.09 * whole[4, 4].real, rel=0.01)
    assert weighed.solve(r := normal(1, 9))[0] == pytest.approx(weighed.inverse(0) @ r[0])
