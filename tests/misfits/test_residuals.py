"""The covariance and the noise estimate, against dense linear algebra on a known Q."""

import numpy as np
import pytest

from parwri.misfits.covariance import NoiseMeter, ResidualCovariance
from parwri.parallel.comm import Comm
from parwri.simulation.covariance import Modes, Patch, Spread
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(0, np.sqrt(0.5), (*shape, 2)).view(complex)[..., 0]


def modes_of(w, shots):
    """Of Q = w wᴴ, for so many `shots` on all its receivers."""
    vectors, sizes, _ = np.linalg.svd(w, full_matrices=False)
    traces = np.arange(shots * len(w)).reshape(shots, -1)
    spread = Spread(np.arange(shots), np.arange(len(w)), traces, shots, (0,))
    return Modes([Patch(spread, vectors * sizes, sizes**2)], 1.0)


def noise(decay, level, stated=None, rank=120):
    w = (np.linalg.qr(normal(120, 120))[0] * np.exp(-np.arange(120) / decay))[:, :rank]
    survey = Survey.of_mask(np.zeros((8, 2)), np.zeros((120, 2)))
    spectra = Spectra.zeros(survey, np.ones(1), np.zeros(1), Comm())
    residual = normal(8, rank, seed=1) @ w.T + level * normal(8, 120, seed=2)
    found = NoiseMeter(spectra, modes_of(w, 8), np.ones(960, bool))(residual.ravel(), stated)
    return found


@pytest.mark.parametrize("rank", [120, 70])
@pytest.mark.parametrize("level", [0.003, 0.03, 0.3])
def test_noise_is_told_from_model_error(level, rank):
    ratio, variance = noise(10, level, rank=rank)
    assert np.sqrt(variance) == pytest.approx(level, rel=0.08)
    assert ratio == pytest.approx(level**2, rel=0.35)
    assert noise(10, level, level**2, rank) == pytest.approx((level**2,) * 2, rel=0.5)


def test_receivers_that_waves_fill_show_no_noise():
    assert noise(1e4, 0.0) == (0, 0)


@pytest.mark.parametrize("rank", [9, 3])
def test_each_shot_takes_its_own_sub_block(rank):
    w, r = normal(9, rank), normal(6, 9, seed=1)
    live = np.random.default_rng(0).random((6, 9)) < np.linspace(0, 1, 6)[:, None]
    q, covariance = w @ w.conj().T, ResidualCovariance(modes_of(w, 6), 0.1, live.ravel())
    y, waves = (f(r.ravel()).reshape(6, 9) for f in (covariance.solve, covariance.waves))
    for shot, used in enumerate(live):
        inverse = np.zeros((9, 9), complex)
        inverse[np.ix_(used, used)] = np.linalg.inv((q + 0.1 * np.eye(9))[np.ix_(used, used)])
        assert y[shot] == pytest.approx(inverse @ r[shot])
        assert waves[shot] == pytest.approx(q @ inverse @ r[shot])
        assert covariance.diagonal().reshape(6, 9)[shot] == pytest.approx(inverse.diagonal().real)


@pytest.mark.parametrize("others", [1.0, 0.999])
def test_a_weight_scales_a_traces_pull_by_its_square(others):
    w, weights = normal(9, 9), np.full(9, others)
    whole = np.linalg.inv(w @ w.conj().T + 0.1 * np.eye(9))
    weights[4] = 0.3
    weighed = ResidualCovariance(modes_of(w, 1), 0.1, weights)
    assert weighed.diagonal()[4] == pytest.approx(0.09 * whole[4, 4].real, rel=0.01)
    inverse = np.linalg.inv(w @ w.conj().T + np.diag(1 / weighed.precision))
    assert weighed.solve(r := normal(9)) == pytest.approx(inverse @ r)
