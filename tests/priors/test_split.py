"""The split iteration, run to rest, against CVXPY's minimiser of the same problem."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import relative
from hypothesis import given
from hypothesis import strategies as st
from oracles import differences, total_variation
from scipy.optimize import minimize

from parwri import complex_tv
from parwri.parallel.slabs import Slabs
from parwri.priors.domain import Domain, Quadratic, gradient, gradient_adjoint, magnitude, shrink
from parwri.priors.tv import LaggedTV, Regularization, Split


@given(shape=st.lists(st.integers(2, 6), min_size=1, max_size=3))
def test_gradient_adjoint(shape):
    random, h = np.random.default_rng(0), (1.0, 2.5, 0.5)[: len(shape)]
    x, p = random.random(shape), random.random((len(shape), *shape))
    assert np.vdot(gradient(x, h), p) == pytest.approx(np.vdot(x, gradient_adjoint(p, h)))


@given(z=st.tuples(st.floats(-3, 3), st.floats(-3, 3)), threshold=st.floats(0.01, 2))
def test_shrink_is_the_brute_force_minimiser(z, threshold):
    z = np.array(z)

    def cost(p):
        return threshold * np.linalg.norm(p) + np.sum((p - z) ** 2) / 2

    best = minimize(cost, z, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    assert cost(shrink(z[:, None], threshold)[:, 0]) <= best.fun + 1e-10


def settle(target, illumination, prior, free=None, half_steps=True, box=(0.2, 0.9), iterations=600):
    free = np.ones(target.shape, bool) if free is None else free
    x = np.full(target.shape, 0.5)
    split = Split(x, prior, Domain((1.0, 2.0)), lambda x: np.clip(x, *box), free, half_steps)
    for iteration in range(iterations):
        x = split.step(
            x, Quadratic(illumination * (target - x), illumination, illumination), iteration
        )
    return x, split


@pytest.mark.parametrize("half_steps", [True, False])
@pytest.mark.parametrize("one_sided", [0.0, 3.0])
def test_weighted_tv_with_bounds_and_a_fixed_row(half_steps, one_sided):
    random = np.random.default_rng(0)
    target, illumination, weight = random.random((3, 6, 7)) + np.array([0, 0.5, 0.2])[:, None, None]
    free = np.indices((6, 7))[0] > 0
    prior = Regularization("tv", 0.5, 0.1, spatial=weight, one_sided=one_sided)
    x, split = settle(target, illumination, prior, free, half_steps)

    # The threshold adapts, so read the weight of TV off the state at rest.
    strength = 0.5 * illumination.mean() * 0.1 * magnitude(gradient(x, (1, 2)) - split.q).max()
    v = cp.Variable((6, 7))
    rises = cp.sum(cp.multiply(weight.ravel(), cp.pos(differences(v, (1, 2))[0])))
    cost = cp.sum(cp.multiply(illumination, (v - target) ** 2)) / 2 + strength * (
        total_variation(v, (1, 2), weight) + one_sided * rises
    )
    cp.Problem(cp.Minimize(cost), [v >= 0.2, v <= 0.9, v[0] == 0.5]).solve(solver="CLARABEL")
    assert relative(x, v.value) < 1e-4


def test_no_prior_is_least_squares_and_damping_shortens_the_step():
    target, illumination = np.random.default_rng(0).random((2, 5, 6)) * 3 + 1
    assert settle(target, illumination, Regularization("none", 1, 0.1), iterations=1)[
        0
    ] == pytest.approx(target)
    damped = settle(
        target, illumination, Regularization("none", 1, 0.1, step_weight=0.5), iterations=1
    )[0]
    assert damped == pytest.approx(
        0.5 + (target - 0.5) * illumination / (illumination + 0.5 * illumination.mean())
    )


def test_the_weight_halves_down_to_its_floor():
    prior = Regularization("tv", 0.2, 0.02, start_weight=1.0, halve_every=10)
    assert [prior.weight_at(k) for k in (0, 9, 10, 20, 30)] == [1, 1, 0.5, 0.25, 0.2]


def test_a_smooth_part_removes_the_staircase():
    z = np.indices((40, 6))[0]
    truth = 0.01 * z + 0.3 * (z > 20)
    noisy, illumination = (
        truth + np.random.default_rng(0).normal(0, 0.03, z.shape),
        np.ones(z.shape),
    )
    plain, compound = (
        settle(
            noisy,
            illumination,
            Regularization("tv", 1.0, 0.3, smoothing=s),
            box=(-9, 9),
            iterations=150,
        )[0]
        for s in (0, 6)
    )
    assert relative(compound, truth) < 0.9 * relative(plain, truth)


def test_lagged_tv():
    random, domain = np.random.default_rng(0), Domain((1, 2, 3), np.indices((4, 5, 3))[0] > 0)
    (x, d, weight), trend = random.random((3, 2, 4, 5, 3)), random.random((2, 3, 4, 5, 3))
    slabs = Slabs(x.shape)
    plain = np.sum(
        weight * np.sqrt(np.sum(([domain.gradient(p) for p in x] - trend) ** 2, 1) + 0.01)
    )
    x, d, weight, *trend = map(slabs.part, (x, d, weight, *trend.swapaxes(0, 1)))
    tv = LaggedTV(x, slabs, domain, weight, np.array(trend), 0.1)
    assert tv.value() == pytest.approx(plain)
    ahead, behind = (tv.rise(x + s * d).sum() for s in (1e-6, -1e-6))
    assert (ahead - behind) / 2e-6 == pytest.approx(np.vdot(tv.gradient, d))
    # With no trend, the lagged Hessian times x is the gradient.
    tv, free = LaggedTV(x, slabs, domain, 20 * weight, 0.0, 0.1), d > 0.2
    product, diagonal = np.zeros_like(x), weight + 0.1
    tv.add_hessian(x, product)
    assert product == pytest.approx(tv.gradient)
    rhs = diagonal * x * free
    tv.add_hessian(x * free, rhs)
    solved = tv.solve(diagonal, rhs, free, np.max(free * tv.diagonal / diagonal))
    assert relative(solved, x * free) < 0.1


def test_one_sided_tv_spares_the_imaginary_part():
    x = np.zeros((4, 3), complex)
    x[2:] = 1 + 1j
    prior = Regularization("tv-parts", 1.0, 0.1, one_sided=5.0)
    split = Split(x, prior, Domain((1, 1)), lambda x: x, np.ones(x.shape, bool), False)
    assert split._prox(gradient(x, (1, 1)))[0, 1] == pytest.approx(0.45 + 0.9j, abs=0.06)


@pytest.mark.parametrize("prior", ["joint", "real-imaginary", "magnitude-phase"])
def test_complex_tv_recovers_a_blocky_signal_from_few_measurements(prior):
    truth = np.repeat([1, 2 * np.exp(0.5j), 1.5 * np.exp(-0.3j)], 20)
    g = np.random.default_rng(0).standard_normal((20, 60, 2)).view(complex)[..., 0]
    assert relative(complex_tv.solve(g, g @ truth, (60,), prior, iterations=200), truth) < 0.01
