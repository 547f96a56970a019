"""The wavefield step against a dense least-squares solve."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import LAW, crosswell, data_form, engine_for, relative

from parwri.earth.medium import Medium
from parwri.methods.irwri.reconstruction import NormalForm

PENALTY = 3e4
FORMS = "normal", "data-space"


def reconstruct(mesh, observed, form, exact=False):
    with engine_for(mesh, exact=exact) as engine:
        (freq,) = observed.slices(engine)
        m = freq.squared_slowness(Medium.of(np.full(mesh.grid.shape, 2000.0**-2), None, LAW))
        dual = np.random.default_rng(0).normal(0, 1e-6, (3, mesh.size, 2)).view(complex)[..., 0]
        if form == "normal":
            solver = NormalForm(freq, engine.solver(True), PENALTY)
            solver.factor(m)
        else:
            solver = data_form(freq, m, PENALTY)
        blocks = list(solver.wavefields(freq.data, lambda block: dual[block].T.copy()))
    return (
        freq,
        m,
        dual,
        (freq.operator.mass.sparse() @ np.hstack([b.w for b in blocks])).T,
        np.hstack([b.r for b in blocks]),
    )


def dense(freq, m, dual, shot, estimate):
    """u and the wavelet, from [P B, c; √λ A, √λ δ] [w; wavelet] ≈ [d; √λ dual]."""
    live, root = freq.local.shot == shot, np.sqrt(PENALTY)
    sampling = freq.with_mass(freq.sampling[:]).toarray()[freq.local.receiver[live]]
    left = np.vstack([sampling, root * freq.operator.matrix(m).sparse().toarray()])
    source = np.concatenate([freq.correction[live], -root * freq.points[[shot]].toarray()[0]])
    right = np.concatenate([freq.data[live], root * dual[shot]])
    if estimate:
        left = np.column_stack([left, source])
    q, r = np.linalg.qr(left)
    solution = np.linalg.solve(r, q.conj().T @ (right if estimate else right - source))
    return freq.operator.mass.sparse() @ solution[: len(m)], solution[-1]


@pytest.mark.parametrize("wavelet", ["nothing", "each"])
@pytest.mark.parametrize("form", FORMS)
def test_fixed_spread(form, wavelet):
    mesh, _, observed = crosswell(free_surface=True, wavelet=wavelet)
    observed = replace(observed, correction=np.random.default_rng(1).normal(0, 1e-3, (1, 21)) + 0j)
    freq, m, dual, u, _ = reconstruct(mesh, observed, form)
    expected, found = dense(freq, m, dual, 1, wavelet == "each")
    assert relative(u[1], expected) < 1e-8
    assert freq.wavelet[1] == pytest.approx(found if wavelet == "each" else 1, rel=1e-8)


@pytest.mark.parametrize("missing", [[2], [0, 1, 3, 4, 6]])
def test_a_missing_trace_is_left_out_and_not_fitted_as_zero(missing):
    mesh, _, observed = crosswell(missing=missing)
    freq, m, dual, u, _ = reconstruct(mesh, observed, "data-space")
    assert relative(u[1], dense(freq, m, dual, 1, False)[0]) < 1e-8


def test_the_forms_agree_on_a_shared_wavelet():
    mesh, _, observed = crosswell(wavelet="shared")
    normal, data = (reconstruct(mesh, observed, form) for form in FORMS)
    assert normal[0].wavelet == pytest.approx(data[0].wavelet, rel=1e-8)
    assert relative(normal[3], data[3]) < 1e-8
    assert relative(normal[4], data[4]) < 1e-7
