"""Smoothed total variation, with the quadratic that bounds it at the current model."""

import math

import numpy as np

from parwri.arrays import Index, Mask, Real
from parwri.compiled import helper, kernel
from parwri.priors.domain import Domain

_ACCURACY, _MOST_TERMS = 0.1, 300  # of `solve`, which only preconditions


@helper
def _diffuse(links: Real, strides: Index, x: Real, out: Real) -> None:
    """out += ∇ᵀ diag(links) ∇x, on flat arrays. No link leads past the end of an axis."""
    for axis in range(len(strides)):
        n = len(x) - strides[axis]
        weight, here, there = links[axis, :n], x[:n], x[strides[axis] :]
        to, beyond = out[:n], out[strides[axis] :]
        for i in range(n):
            to[i] += weight[i] * (here[i] - there[i])
        for i in range(n):
            beyond[i] -= weight[i] * (here[i] - there[i])


@kernel("f8[::1](f8[:, ::1], i8[::1], f8[::1])")
def _product(links: Real, strides: Index, x: Real) -> Real:
    out = np.zeros(len(x))
    _diffuse(links, strides, x, out)
    return out


@kernel("f8[::1](f8[:, ::1], i8[::1], f8[::1], f8[::1], f8[::1], f8, i8)")
def _chebyshev(
    links: Real, strides: Index, diagonal: Real, jacobi: Real, rhs: Real, low: float, terms: int
) -> Real:
    """Saad (2003), Algorithm 12.1, for eigenvalues from `low` to 2 after scaling by `jacobi`."""
    centre, radius = 1 + low / 2, 1 - low / 2
    x, step, applied = np.zeros(len(rhs)), np.empty(len(rhs)), np.empty(len(rhs))
    rho = radius / centre
    for i in range(len(x)):
        step[i], applied[i] = jacobi[i] * rhs[i] / centre, 0
    for _ in range(terms):
        _diffuse(links, strides, step, applied)
        last, rho = rho, 1 / (2 * centre / radius - rho)
        for i in range(len(x)):
            x[i] += step[i]
            applied[i] += diagonal[i] * step[i]
            step[i] = rho * (last * step[i] + 2 / radius * jacobi[i] * (rhs[i] - applied[i]))
    return x


class LaggedTV:
    """R = Σ weight √(|∇x − trend|² + ε²) for a stack of parameters x, (count, *grid).

    Its Hessian is taken as ∇ᵀD∇ with D = weight/√(…) at `x`: lagged diffusivity (Vogel and Oman,
    1996). `trend` is (count, axes, *grid).
    """

    def __init__(
        self, x: Real, domain: Domain, weight: Real | float, trend: Real | float, epsilon: float
    ) -> None:
        self._domain, self._weight, self._trend, self._epsilon = domain, weight, trend, epsilon
        rough, length = self._rough(x)
        diffusivity = (weight / length)[:, None]
        self.gradient: Real = np.array([domain.adjoint(flux) for flux in diffusivity * rough])
        # The differences of a ramp in every axis are 1/h wherever they count.
        ramp = domain.gradient(np.indices(x.shape[1:]).sum(axis=0) * 1.0)
        self._links = np.ascontiguousarray((diffusivity * ramp**2).swapaxes(0, 1)).reshape(
            -1, x.size
        )
        self._strides = np.array([math.prod(x.shape[axis + 1 :]) for axis in range(1, x.ndim)])

    def _rough(self, x: Real) -> tuple[Real, Real]:
        rough = np.array([self._domain.gradient(part) for part in x]) - self._trend
        return rough, np.sqrt(np.sum(rough**2, axis=1) + self._epsilon**2)

    def value(self, x: Real) -> float:
        return float(np.sum(self._weight * self._rough(x)[1]))

    def hessian(self, step: Real) -> Real:
        return _product(self._links, self._strides, step.ravel()).reshape(step.shape)

    def solve(self, diagonal: Real, rhs: Real, free: Mask) -> Real:
        """About (diag(`diagonal`) + Hessian)⁻¹ `rhs` on the `free` nodes.

        A fixed polynomial, since conjugate gradients that stop early amplify rounding.
        """
        total = diagonal.ravel() + sum(
            link + np.roll(link, stride)
            for link, stride in zip(self._links, self._strides, strict=True)
        )
        low = float(np.min(diagonal.ravel() / total, where=free.ravel(), initial=1))
        low = max(low, (math.log(2 / _ACCURACY) / _MOST_TERMS) ** 2 / 2)
        terms = math.ceil(math.log(2 / _ACCURACY) / math.sqrt(2 * low))
        flat = self._links, self._strides, diagonal.ravel(), free.ravel() / total, rhs.ravel()
        return _chebyshev(*flat, low, terms).reshape(rhs.shape)
