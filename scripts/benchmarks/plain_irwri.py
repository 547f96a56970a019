"""IR-WRI as the paper prints it, on MUMPS's LU: the yardstick of speed.py.

It takes parwri's operator, and the weights that are known to suit a plain iteration.
"""

import time
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, eigsh, spsolve

from parwri.inputs.problem import Problem
from parwri.solvers import petsc

PENALTY, WEIGHT, THRESHOLD, LEAK = 1e-3, 0.1, 0.02, 0.9
Solve = Callable[[np.ndarray], np.ndarray]


def mumps_lu() -> Callable[[sp.sparray], Solve]:
    """With the analysis reused, its best ordering, no scaling, and all sources in one sweep."""
    api = petsc.load()
    for number, value in ((7, 4), (6, 0), (8, 0), (27, 128)):
        api.Options().setValue(f"mat_mumps_icntl_{number}", value)
    pc, held = api.PC().create(), []
    pc.setType("lu")
    pc.setFactorSolverType("mumps")

    def factor(matrix: sp.sparray) -> Solve:
        matrix = matrix.tocsr().sorted_indices()
        csr = matrix.indptr.astype(api.IntType), matrix.indices.astype(api.IntType), matrix.data
        if held:
            held[0].setValuesCSR(*csr)
            held[0].assemble()
        else:
            held.append(api.Mat().createAIJ(matrix.shape, csr=csr))
            pc.setOperators(held[0])
        pc.setUp()
        if len(held) == 1:
            held.append(pc.getFactorMatrix())
        return solve

    def solve(rhs: np.ndarray) -> np.ndarray:
        rows = np.array(rhs.T, complex, order="C")
        out = np.empty_like(rows)
        b, x = (api.Mat().createDense(rhs.shape, array=a.ravel()) for a in (rows, out))
        held[1].matSolve(b, x)
        b.destroy()
        x.destroy()
        return np.ascontiguousarray(out.T)

    return factor


def iterate(problem: Problem, solver: Callable) -> Iterator[tuple[np.ndarray, float]]:
    """The velocity after each iteration, and the seconds that the iteration took."""
    earth, survey = problem.earth, problem.survey
    mesh, (nz, nx) = earth.full_mesh(), earth.grid.shape
    low, high = (v.ravel() ** -2 for v in earth.limits.velocity[::-1])
    down, across = (sp.diags([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], [0, 1]) for n in (nz, nx))
    grad = sp.vstack(
        [sp.eye(nz * nx), sp.kron(down, sp.eye(nx)), sp.kron(sp.eye(nz), across)]
    ).tocsr()
    m, normal, plain, data = earth.start.m.ravel(), solver(), solver(), {}

    def extend(m: np.ndarray) -> np.ndarray:
        return mesh.extend(m.reshape(nz, nx))

    def prepare(frequency: float) -> tuple:
        operator = earth.equation(mesh, earth.start).operator(2 * np.pi * frequency)
        sampling = mesh.sampling(survey.receivers)
        mass = operator.mass.sparse()
        observe = sampling @ mass
        b = operator.stations(survey)[0].T.toarray().astype(complex)
        if frequency not in data:
            data[frequency] = observe @ plain(operator.matrix(extend(earth.true.m)).sparse())(b)
        solve = plain(operator.matrix(extend(m)).sparse())

        def gram(y: np.ndarray) -> np.ndarray:
            back = mass @ solve(sampling.T @ y.reshape(-1, 1).conj())
            return observe @ solve(back.conj())

        covariance = LinearOperator((len(survey.receivers),) * 2, gram, dtype=complex)
        xi = eigsh(covariance, 1, ncv=4, tol=0.1, return_eigenvectors=False)[0]
        return operator, mass, observe, PENALTY * xi, b, data[frequency], 0 * b, 0 * data[frequency]

    for batch in problem.schedule:
        slices = [prepare(frequency) for frequency in batch.frequencies]
        p, q = grad @ m, np.zeros(grad.shape[0])
        for _ in range(problem.job.stage[batch.stage].iterations):
            began, illumination, image, fields = time.perf_counter(), 0, 0, []
            for operator, mass, observe, penalty, b, d, bk, dk in slices:
                a = operator.matrix(extend(m)).sparse()
                ah, oh = a.conj().T, observe.conj().T / penalty
                w = normal(ah @ a + oh @ observe)(ah @ (b + bk) + oh @ (d + dk))
                residual = b - a @ w
                residual /= 2
                bk += residual
                dk += d - observe @ w
                virtual = operator.sensitivity[:, None] * (mass @ w)
                illumination = illumination + np.einsum("ij,ij->i", *[virtual.view(float)] * 2)
                image = image + np.einsum(
                    "ij,ij->i", virtual.view(float), (2 * residual + bk).view(float)
                )
                fields.append((residual, virtual))
            gamma, diagonal = (
                WEIGHT * mesh.fold(illumination * mesh.interior).mean(),
                mesh.fold(illumination).ravel(),
            )
            rhs = diagonal * m + mesh.fold(image).ravel() + gamma * grad.T @ (p + q)
            old, m = m, spsolve((sp.diags(diagonal) + gamma * grad.T @ grad).tocsc(), rhs)
            q += (p - grad @ m) / 2
            z = (grad @ m - q).reshape(3, -1)
            size = np.maximum(np.hypot(z[1], z[2]), 1e-300)
            z[0], z[1:] = (
                np.clip(z[0], low, high),
                z[1:] * np.maximum(1 - THRESHOLD * size.max() / size, 0),
            )
            p = z.ravel()
            q += (p - grad @ m) / 2
            for (*_, bk, dk), (residual, virtual) in zip(slices, fields, strict=True):
                virtual *= extend(m - old)[:, None] / 2
                bk += residual
                bk -= virtual
                bk *= LEAK
                dk *= LEAK
            yield np.clip(m, low, high).reshape(nz, nx) ** -0.5, time.perf_counter() - began
