"""The package's iteration against Algorithm 1 of the paper, written out plainly."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import LAW, crosswell, relative, simulation_of
from scipy.sparse.linalg import spsolve

from parwri.earth.medium import Limits, Medium
from parwri.methods.irwri.method import IRWRI
from parwri.methods.irwri.model_step import Priors, RealStep
from parwri.methods.irwri.wavefields import Settings
from parwri.priors.domain import Domain
from parwri.priors.tv import Regularization

LOW, HIGH = 1990.0, 2100.0


def algorithm_one(acquisition, data, first, second, iterations):
    """`first` and `second` are the dual step lengths before and after each model step."""
    mesh, operator, d = (
        acquisition.window.equation.mesh,
        acquisition.operator,
        data.reshape(3, -1).T,
    )
    p_matrix, b = acquisition.with_mass(acquisition.sampling[:]), acquisition.points.toarray().T
    nz, nx = mesh.grid.shape
    e = sp.csr_array(np.array([mesh.extend(unit.reshape(nz, nx)) for unit in np.eye(nz * nx)]).T)
    down, across = (sp.diags([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], [0, 1]) for n in (nz, nx))
    grad = sp.vstack(
        [sp.eye(nz * nx), sp.kron(down, sp.eye(nx)), sp.kron(sp.eye(nz), across) * 25 / 30]
    ).tocsr()
    m = np.full(nz * nx, 2000.0**-2)
    green = p_matrix @ np.linalg.inv(operator.matrix(e @ m).sparse().toarray())
    penalty = 1e-2 * np.linalg.norm(green, 2) ** 2
    bk, dk, p, q = 0j * b, 0 * d, grad @ m, 0 * (grad @ m)
    half = 0.5 if first or not second else 0.0
    for _ in range(iterations):
        a = operator.matrix(e @ m).sparse()
        w = spsolve(
            (p_matrix.conj().T @ p_matrix + penalty * a.conj().T @ a).tocsc(),
            p_matrix.conj().T @ (d + dk) + penalty * a.conj().T @ (b + bk),
        )
        bk, dk = bk + first * (b - a @ w), dk + first * (d - p_matrix @ w)
        virtual = operator.sensitivity[:, None] * (operator.mass.sparse() @ w)
        y = b + bk - operator.matrix(0 * (e @ m)).sparse() @ w
        illumination = np.sum(np.abs(virtual) ** 2, axis=1)
        gamma = 0.05 * np.mean(e.T @ (illumination * mesh.interior))
        system = sp.diags(e.T @ illumination) + gamma * grad.T @ grad
        m = spsolve(
            system.tocsc(), e.T @ np.sum(virtual.conj() * y, axis=1).real + gamma * grad.T @ (p + q)
        )
        q = q + half * (p - grad @ m)
        z = (grad @ m - q).reshape(3, -1)
        size = np.hypot(z[1], z[2])
        z[0] = np.clip(z[0], HIGH**-2, LOW**-2)
        z[1:] *= np.maximum(1 - 0.02 * size.max() / np.maximum(size, 1e-300), 0)
        p = z.ravel()
        q = q + (1 - half) * (p - grad @ m)
        bk, dk = (
            bk + second * (b - operator.matrix(e @ m).sparse() @ w),
            dk + second * (d - p_matrix @ w),
        )
    return m.reshape(nz, nx)


@pytest.mark.parametrize(
    ("steps", "settings"),
    [((0.5, 0.5), {}), ((0.0, 1.0), {"half_steps": False}), ((0.0, 0.0), {"leak": 0.0})],
    ids=["peaceman-rachford", "admm", "wri"],
)
def test_iterates_are_the_papers(steps, settings):
    mesh, _, observed = crosswell()
    shape, settings = mesh.grid.shape, Settings(penalty=1e-2, data_dual=True, **settings)
    start = Medium.of(np.full(shape, 2000.0**-2), None, LAW)
    limits = Limits((np.full(shape, LOW), np.full(shape, HIGH)), {}, np.ones(shape, bool))
    prior = Regularization("tv", 0.05, 0.02)
    priors = Priors(prior, prior, limits, Domain(mesh.grid.spacing), settings.half_steps)
    with simulation_of(mesh, observed.spectra) as simulation:
        step = RealStep(simulation.team, start, priors, ["m"])
        method = IRWRI(
            simulation,
            observed,
            start,
            settings,
            lambda _: step,
            lambda _: np.inf,
        )
        for iteration in range(4):
            method.step(iteration)
        expected = algorithm_one(
            simulation.acquisitions[0][0], observed.spectra.values[0], *steps, 4
        )
    assert relative(step.medium.m - start.m, expected - start.m) < 1e-6
