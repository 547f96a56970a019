import cvxpy as cp
import numpy as np
import pytest
import scipy.fft
from helpers import relative
from oracles import differences, total_variation

from parwri import InputError
from parwri import optimize as op

H = (10.0, 25.0)
MODEL = 2000 + 60 * np.indices((9, 11))[0] + np.random.default_rng(0).normal(0, 250, (9, 11))
DCT = np.kron(*(scipy.fft.dct(np.eye(n), norm="ortho", axis=0) for n in MODEL.shape))
DFT = np.kron(*(scipy.fft.fft(np.eye(n), norm="ortho") for n in MODEL.shape))
BASIS = [np.ones(MODEL.shape), *np.indices(MODEL.shape)]

SETS = {
    "bounds": (op.bounds(1900, 2500), lambda v: [v >= 1900, v <= 2500]),
    "monotonic": (op.slope(0, H, 0), lambda v: [v[1:] >= v[:-1]]),
    "rising": (op.slope(0, H, 2, 9), lambda v: [v[1:] - v[:-1] >= 20, v[1:] - v[:-1] <= 90]),
    "smooth": (op.slope(1, H, -1, 1), lambda v: [cp.abs(v[:, 1:] - v[:, :-1]) <= 25]),
    "tv": (op.tv_ball(700, H), lambda v: [total_variation(v, H) <= 700]),
    "one-sided": (op.one_sided_tv_ball(100, H), lambda v: [cp.sum(cp.pos(v[:-1] - v[1:])) <= 1000]),
    "l1-gradient": (
        op.l1_ball(900, "gradient", H),
        lambda v: [cp.sum(cp.abs(differences(v, H))) <= 900],
    ),
    "l2-gradient": (
        op.l2_ball(90, "gradient", H),
        lambda v: [cp.norm(differences(v, H), "fro") <= 90],
    ),
    "l1-dct": (op.l1_ball(3e4, "dct"), lambda v: [cp.norm1(DCT @ cp.vec(v, order="C")) <= 3e4]),
    "l1-fourier": (
        op.l1_ball(3e4, "fourier"),
        lambda v: [cp.norm1(DFT @ cp.vec(v, order="C")) <= 3e4],
    ),
    "subspace": (op.subspace(BASIS), lambda v: [v == sum(cp.Variable() * b for b in BASIS)]),
}
MIXES = [
    "bounds tv",
    "tv bounds",
    "monotonic smooth bounds",
    "one-sided l1-dct bounds",
    "subspace bounds",
]


@pytest.mark.parametrize("names", [*SETS, *MIXES])
def test_convex_projections_match_cvxpy(names):
    v, chosen = cp.Variable(MODEL.shape), [SETS[name] for name in names.split()]
    cp.Problem(
        cp.Minimize(cp.norm(v - MODEL, "fro")), [c for _, rule in chosen for c in rule(v)]
    ).solve(solver="CLARABEL")
    assert relative(MODEL, v.value) > 0.01
    assert relative(op.project(MODEL, [member for member, _ in chosen]), v.value) < 1e-5


@pytest.mark.parametrize("order", [1, -1])
def test_the_papers_toy_example(order):
    sets = [op.bounds(upper=np.array([np.inf, 2])), op.l2_ball(3)][::order]
    assert op.project([2.5, 3], sets) == pytest.approx([np.sqrt(5), 2], abs=1e-6)


def test_slopes_and_bounds_hold_to_rounding():
    v = op.project(MODEL, [SETS[name][0] for name in ("monotonic", "smooth", "bounds")])
    assert np.diff(v, axis=0).min() >= -1e-9
    assert np.abs(np.diff(v, axis=1)).max() <= 25 + 1e-9
    assert v.min() >= 1900 and v.max() <= 2500


@pytest.mark.parametrize("other", [op.slope(0, H, 20), op.l2_ball(100), op.bounds(2600, 2700)])
def test_an_empty_intersection_is_reported(other):
    with pytest.raises(InputError, match="empty"):
        op.project(MODEL, [other, op.bounds(1900, 2500)])


def test_rank_and_cardinality():
    values = np.linalg.svd(MODEL, compute_uv=False)
    assert np.linalg.norm(op.project(MODEL, [op.rank(2)]) - MODEL) == pytest.approx(
        np.linalg.norm(values[2:])
    )
    assert op.project([3.0, -5, 1, 4], [op.cardinality(2)]) == pytest.approx([0, -5, 0, 4])
    steps = op.project(
        np.repeat([1.0, 3, 2], 10) + np.sin(np.arange(30)) / 50,
        [op.cardinality(2, "gradient", [1.0])],
    )
    assert steps == pytest.approx(np.repeat([1, 3, 2], 10), abs=0.01)
    assert np.sum(np.abs(np.diff(steps)) > 1e-4) == 2
