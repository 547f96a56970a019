import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der

from parwri import optimize as op
from parwri.optimizers.gradient import SPG, Bregman, ConjugateGradients
from parwri.optimizers.lbfgs import LBFGS
from parwri.parallel.slabs import Slabs
from parwri.priors.domain import Domain
from parwri.priors.tv import LaggedTV

START = np.array([0.2, 0.6, 0.3, 0.7])
MAKERS = {
    "lbfgs": lambda f: LBFGS(f, START, -2.0, 0.8),
    "cg": lambda f: ConjugateGradients(f, START, -2.0, 0.8),
    "spg": lambda f: SPG(f, START, lambda x: np.clip(x, -2, 0.8)),
}
each = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def smooth_tv(x):
    tv = LaggedTV(x[:, None], Slabs((1, len(x))), Domain([1]), 1.0, 0.0, 0.01)
    return tv.value(), tv.gradient[:, 0]


def rosenbrock(scale=1.0):
    return lambda x: (scale * rosen(x), scale * rosen_der(x))


@each
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_bounded_minimum_is_scipys_at_any_scale(make, scale):
    optimizer = make(rosenbrock(scale))
    assert any(optimizer.step() for _ in range(3000))
    expected = minimize(rosen, START, jac=rosen_der, bounds=[(-2, 0.8)] * 4, tol=1e-14).x
    assert optimizer.x == pytest.approx(expected, abs=1e-4)


@each
@pytest.mark.parametrize("bregman", [False, True])
def test_a_restored_optimizer_continues_exactly(make, bregman):
    def build():
        return Bregman(rosenbrock(), make, smooth_tv, 0.1, 3) if bregman else make(rosenbrock())

    first, second = build(), build()
    for _ in range(5):
        first.step()
    second.restore({name: np.array(x) for name, x in first.state().items()})
    saved, restored = (getattr(each, "optimizer", each) for each in (first, second))
    restored.restore_rows(lambda name, rows: saved.rows()[name][1][rows])
    for _ in range(5):
        first.step(), second.step()
    assert np.array_equal(first.state()["x"], second.state()["x"])


@each
def test_a_zero_gradient_is_not_convergence(make):
    assert make(lambda x: (1.0, 0 * x)).step() == "zero gradient"


@each
def test_a_lower_value_is_kept_though_the_gradient_promised_far_more(make):
    optimizer = make(lambda x: (1e-9 * x.sum(), np.ones(4)))
    assert optimizer.step() is None
    assert optimizer.value < 1e-9 * START.sum()


@each
def test_a_trial_that_is_not_finite_shortens_the_step(make):
    optimizer = make(
        lambda x: (rosen(x) if np.abs(x - START).max() < 1e-3 else np.nan, rosen_der(x))
    )
    assert optimizer.step() is None
    assert optimizer.value < rosen(START)


def test_every_spg_trial_is_feasible():
    target, seen = np.random.default_rng(0).normal(5, 2, (6, 7)), []
    weight = np.linspace(1, 30, 42).reshape(6, 7)

    def objective(x):
        seen.append(x)
        return np.sum(weight * (x - target) ** 2), 2 * weight * (x - target)

    found = op.minimize(
        objective,
        target,
        [op.bounds(4, 7), op.slope(0, (1, 1), 0), op.tv_ball(12, (1, 1))],
        iterations=15,
    )
    assert found.value < 0.99 * objective(seen[0])[0]
    for x in seen:
        assert x.min() >= 4 - 1e-12 and x.max() <= 7 + 1e-12 and np.diff(x, axis=0).min() >= -1e-12
        assert op.total_variation(x, (1, 1)) <= 12 * (1 + 1e-4)


def test_bregman_iterations_remove_the_bias_of_a_tv_penalty():
    data = np.repeat([1.0, 2.0, 1.0], 8)

    def misfit(x):
        return np.sum((x - data) ** 2), 2 * (x - data)

    bregman = Bregman(
        misfit,
        lambda f: LBFGS(f, np.full(24, 1.3), -9, 9),
        smooth_tv,
        2.0,
        40,
    )
    errors = []
    for _ in range(400):
        bregman.step()
        errors.append((bregman.p.any(), np.abs(bregman.x - data).max()))
    assert [error for updated, error in errors if not updated][-1] > 0.1
    assert errors[-1][1] < 0.02


def test_lbfgs_finds_the_minimum_with_tv_in_few_steps():
    random = np.random.default_rng(0)
    data = np.kron(random.random((3, 3)), np.ones((5, 5))) + random.normal(0, 0.05, (15, 15))
    light = np.exp(-np.indices((1, 15, 15))[1] / 2)

    slabs = Slabs(light.shape)
    data, light = slabs.part(data), slabs.part(light)

    def misfit(x):
        return np.sum(light * (x - data) ** 2), 2 * light * (x - data)

    def tv(x):
        return LaggedTV(x, slabs, Domain([1, 1]), 0.01, 0.0, 0.01)

    def whole(flat):
        x = flat.reshape(light.shape)
        return misfit(x)[0] + tv(x).value(), (misfit(x)[1] + tv(x).gradient).ravel()

    best = minimize(whole, np.full(225, 0.5), jac=True, bounds=[(0.2, 0.8)] * 225, tol=1e-14)
    optimizer = LBFGS(misfit, 0 * light + 0.5, 0.2, 0.8, slabs)
    optimizer.diagonal = light
    for _ in range(40):
        optimizer.prior = tv(optimizer.x)
        optimizer.step()
    assert whole(optimizer.x)[0] == pytest.approx(best.fun, rel=2e-3) and best.nfev > 150


def test_the_direction_is_that_of_the_two_loop_recursion():
    random, slabs = np.random.default_rng(0), Slabs((1, 60, 100))  # in three blocks
    x, gradient, diagonal = map(slabs.part, random.uniform(-1, 1, (3, 60, 100)))
    x, diagonal, steps = np.clip(x, -0.8, 0.8), diagonal + 2, random.normal(size=(4, *x.shape))
    optimizer = LBFGS(None, x, -0.8, 0.8, slabs)
    optimizer.prior = tv = LaggedTV(x, slabs, Domain([1, 1]), 1.0, 0.0, 0.01)
    optimizer.diagonal, free = diagonal, np.where(gradient > 0, x > -0.8, x < 0.8)
    signs = 1, -1, 1, 1  # The second pair is not convex.
    optimizer._pairs = [(s, k * s * diagonal**2) for s, k in zip(steps, signs, strict=True)]

    q, loop = gradient * free, []
    for s, y in (optimizer._pairs[i] for i in (3, 2, 0)):
        s, change = s * free, y.copy()
        tv.add_hessian(s, change)
        loop.append((s, change, np.vdot(s, q) / np.vdot(s, change)))
        q = q - loop[-1][2] * change
    s, y = optimizer._pairs[-1]
    scaled = np.vdot(y * free, y / diagonal) / np.vdot(s * free, y) * diagonal
    q = tv.solve(scaled, q, free, np.max(free * tv.diagonal / scaled))
    for s, change, alpha in reversed(loop):
        q = q + (alpha - np.vdot(change, q) / np.vdot(s, change)) * s
    assert optimizer._direction(gradient) == pytest.approx(-q, abs=1e-12)
