"""This module holds smoothed total variation, and the quadratic that majorises it at a model."""

import math

import numpy as np

from parwri.arrays import Index, Mask, Real
from parwri.compiled import helper, kernel
from parwri.parallel.slabs import Slabs
from parwri.priors.domain import Domain

_ACCURACY, _MOST_TERMS = 0.1, 300  # for `solve`, which is only a preconditioner


@helper
def _diffuse(links: Real, strides: Index, x: Real, out: Real) -> None:
    """Add ∇ᵀ diag(links) ∇x to `out`, on flat arrays. No link may lead past the end of an axis."""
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


@kernel("f8(f8[:, ::1], i8[::1], f8[::1], f8[::1], f8[::1], f8[:, ::1], f8, f8, i8)")
def _chebyshev(
    links: Real,
    strides: Index,
    diagonal: Real,
    jacobi: Real,
    rhs: Real,
    state: Real,
    low: float,
    rho: float,
    terms: int,
) -> float:
    """Run more `terms` of Chebyshev iteration (Saad 2003, Algorithm 12.1), and return the next ρ.

    After scaling by `jacobi`, the eigenvalues lie between `low` and 2. The rows of `state` are x,
    its next step, and the matrix times x.
    """
    centre, radius, x, step, applied = 1 + low / 2, 1 - low / 2, state[0], state[1], state[2]
    for _ in range(terms):
        _diffuse(links, strides, step, applied)
        last, rho = rho, 1 / (2 * centre / radius - rho)
        for i in range(len(x)):
            x[i] += step[i]
            applied[i] += diagonal[i] * step[i]
            step[i] = rho * (last * step[i] + 2 / radius * jacobi[i] * (rhs[i] - applied[i]))
    return rho


class LaggedTV:
    """This is R = Σ weight √(|∇x − trend|² + ε²), for a stack of parameters x (count, *grid).

    Its Hessian is approximated by ∇ᵀD∇ with D = weight/√(…) at `x`, which is lagged diffusivity
    (Vogel and Oman, 1996). All arrays are `slabs`, and `trend` has one for each axis of the grid.
    """

    def __init__(
        self,
        x: Real,
        slabs: Slabs,
        domain: Domain,
        weight: Real | float,
        trend: Real | float,
        epsilon: Real | float,
    ) -> None:
        self._slabs, self._weight, self._trend, self._epsilon = slabs, weight, trend, epsilon
        # The grid's axes as a slab has them. The parameters' axis has no differences.
        axes = [*range(2, x.ndim), 0]
        self._strides = np.array([math.prod(x.shape[axis + 1 :]) for axis in axes])
        self._slopes = np.zeros((len(axes), *x.shape))
        for slope, axis, (h, links) in zip(self._slopes, axes, domain.links(), strict=True):
            slope[:] = slabs.part(links) / h
            slope.swapaxes(0, axis)[-1] = 0
        detrended, length = self._differences(x)
        fluxes = self._slopes * (weight / length)
        self._links = (fluxes * self._slopes).reshape(len(axes), -1)
        flat = zip((fluxes * detrended).reshape(len(axes), -1), self._strides, strict=True)
        self.gradient: Real = sum(np.roll(f, stride) - f for f, stride in flat).reshape(x.shape)  # type: ignore[union-attr]

    def _differences(self, x: Real) -> tuple[Real, Real]:
        ahead = np.array([np.roll(x, -stride) for stride in self._strides])
        detrended = (ahead - x) * self._slopes - self._trend
        return detrended, np.sqrt(np.sum(detrended**2, axis=0) + self._epsilon**2)

    def value(self, x: Real) -> float:
        return float(self._slabs.sums(self._weight * self._differences(x)[1])[0])

    def hessian(self, step: Real) -> Real:
        return _product(self._links, self._strides, step.ravel()).reshape(step.shape)

    def solve(self, diagonal: Real, rhs: Real, free: Mask) -> Real:
        """Return an approximation to (diag(`diagonal`) + Hessian)⁻¹ `rhs` on the `free` nodes."""
        # A fixed polynomial is used, since truncated conjugate gradients amplify rounding. Each
        # term invalidates one more column of the halos, so they are refreshed before they run out.
        slabs, flat = self._slabs, zip(self._links, self._strides, strict=True)
        link_sums = sum(link + np.roll(link, stride) for link, stride in flat)
        total = diagonal + np.reshape(link_sums, rhs.shape)
        jacobi, rhs, links = free / total, rhs.copy(), self._links.reshape(-1, *rhs.shape)
        slabs.refresh(jacobi, rhs, *links)
        low = slabs.least(np.min(diagonal * jacobi, where=jacobi > 0, initial=1))
        low = max(low, (math.log(2 / _ACCURACY) / _MOST_TERMS) ** 2 / 2)
        terms, rho = math.ceil(math.log(2 / _ACCURACY) / math.sqrt(2 * low)), (2 - low) / (2 + low)
        state, stride = np.zeros((3, *rhs.shape)), slabs.halo or terms
        state[1] = jacobi * rhs / (1 + low / 2)
        for done in range(0, terms, stride):
            slabs.refresh(*state[1:] if done else ())
            rho = _chebyshev(
                *(self._links, self._strides, diagonal.ravel(), jacobi.ravel(), rhs.ravel()),
                *(state.reshape(3, -1), low, rho, min(stride, terms - done)),
            )
        return state[0]
