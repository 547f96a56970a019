"""Total variation, in the two forms that the methods need.

L-BFGS takes a smoothed one, with the quadratic that majorises it at a model. IR-WRI applies it with
the bounds, by variable splitting (Aghamiry et al. 2019, eq. 25 to 32).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from parwri.arrays import Array, Complex, Index, Mask, Real, State
from parwri.compiled import helper, kernel
from parwri.parallel.slabs import Slabs
from parwri.priors.domain import Domain, Quadratic, magnitude, shrink

_ACCURACY, _MOST_TERMS = 0.1, 300  # for `solve`, which is only a preconditioner

Penalty = Literal["none", "bounds", "tv", "tv-parts", "smooth"]
Misfit = Callable[[Array], float]
_ARMIJO = 1e-4  # the fraction of the predicted decrease that a step must achieve
_SMOOTHING_SWEEPS = 3  # Jacobi sweeps on the smooth part, per iteration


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


@kernel("void(f8[:, ::1], i8[::1], f8[::1], f8[::1])")
def _add_product(links: Real, strides: Index, x: Real, out: Real) -> None:
    _diffuse(links, strides, x, out)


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


class Differences:
    """This is the gradient of a `domain`, on `slabs` of a stack of parameters of this `shape`.

    slopes: 1/h for the difference that leads on from each node, or 0 if that does not count.
    strides: the distance in a flat slab between neighbours along each axis of the grid.
    """

    def __init__(self, shape: tuple[int, ...], slabs: Slabs, domain: Domain) -> None:
        # The grid's axes as a slab has them. The parameters' axis has no differences.
        axes = [*range(2, len(shape)), 0]
        self.strides = np.array([math.prod(shape[axis + 1 :]) for axis in axes])
        self.slopes = np.zeros((len(axes), *shape))
        for slope, axis, (h, links) in zip(self.slopes, axes, domain.links(), strict=True):
            slope[:] = slabs.part(links) / h
            slope.swapaxes(0, axis)[-1:] = 0

    def __call__(self, x: Real) -> Real:
        """Return ∇x, (axes, *shape), which is wrong in a halo's outer column."""
        return (np.array([np.roll(x, -stride) for stride in self.strides]) - x) * self.slopes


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
        self._differences = differences = Differences(x.shape, slabs, domain)
        self._strides, axes = differences.strides, len(differences.strides)
        detrended, self._length = self._detrended(x)
        fluxes = differences.slopes * (weight / self._length)
        self._links = (fluxes * differences.slopes).reshape(axes, -1)
        self.gradient, self.diagonal = np.zeros(x.shape), np.zeros(x.shape)
        links = self._links.reshape(fluxes.shape)
        for flux, link, stride in zip(fluxes * detrended, links, self._strides, strict=True):
            self.gradient += np.roll(flux, stride) - flux
            self.diagonal += np.roll(link, stride) + link

    def _detrended(self, x: Real) -> tuple[Real, Real]:
        detrended = self._differences(x) - self._trend
        return detrended, np.sqrt(np.sum(detrended**2, axis=0) + self._epsilon**2)

    def value(self) -> float:
        """Return R at the x that it was made for. This is collective."""
        return float(self._slabs.sums(self._weight * self._length)[0])

    def rise(self, x: Real) -> Real:
        return self._weight * (self._detrended(x)[1] - self._length)

    def add_hessian(self, step: Real, out: Real) -> None:
        _add_product(self._links, self._strides, step.ravel(), out.reshape(-1))

    def solve(self, diagonal: Real, rhs: Real, free: Mask, stiffness: float) -> Real:
        """Return an approximation to (diag(`diagonal`) + Hessian)⁻¹ `rhs` on the `free` nodes."""
        # A fixed polynomial is used, since truncated conjugate gradients amplify rounding. Each
        # term invalidates one more column of the halos, so they are refreshed before they run out.
        slabs, links = self._slabs, self._links.reshape(len(self._links), *rhs.shape)
        jacobi, rhs = free / (diagonal + self.diagonal), rhs.copy()
        slabs.refresh(jacobi, rhs, *links)
        low = max(1 / (1 + stiffness), (math.log(2 / _ACCURACY) / _MOST_TERMS) ** 2 / 2)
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


@dataclass(frozen=True, eq=False)
class Regularization:
    """This is the prior of one parameter. Its weights are fractions of ζ, the mean of diag(LᴴL).

    penalty: the kind. "tv-parts" shrinks real and imaginary parts separately; "smooth" is ‖∇x‖².
    weight: the split terms' final γ, reached from `start_weight` by halving every `halve_every`.
    threshold: the soft threshold, as a fraction of max|∇x − q|. `spatial` is a factor w(x) on it.
    step_weight: the weight on ‖δx‖², which shortens the step.
    one_sided: a further threshold on ∂x/∂z > 0, as a multiple of the first.
    smoothing: the length (cells) beyond which ∇x goes to a smooth part that TV does not penalise.
    delay: the number of iterations before the bounds act.
    trend: the gradient of a fixed smooth part, (axes, *shape).
    """

    penalty: Penalty
    weight: float
    threshold: float
    start_weight: float = 0.0
    halve_every: int = 10
    step_weight: float = 0.0
    one_sided: float = 0.0
    smoothing: float = 0.0
    spatial: Real | None = None
    delay: int = 0
    trend: Real | None = None

    def weight_at(self, iteration: int) -> float:
        return max(self.weight, self.start_weight * 0.5 ** (iteration // self.halve_every))


class Split:
    """This takes one inner ADMM iteration in each `step`, on a real or complex field x.

    p0 ≈ x lies in the feasible set, and p ≈ ∇x is sparse. q0 and q are their scaled duals.
    `project` acts on the whole grid, so every rank of a decomposed domain holds x, p0 and q0.
    """

    def __init__(
        self,
        x: Array,
        prior: Regularization,
        domain: Domain,
        project: Callable[[Array], Array],
        free: Mask,
        half_steps: bool,
    ) -> None:
        self._prior, self._domain, self._project, self._free = prior, domain, project, free
        self._first = 0.5 if half_steps else 0.0
        # Starting the auxiliaries at zero would drag the model towards zero.
        self.p0, self.q0 = x.copy(), np.zeros_like(x)
        self.p = domain.gradient(domain.part(x))
        self.q, self.trend = np.zeros_like(self.p), np.zeros_like(self.p)
        if prior.trend is not None:
            self.trend += domain.linked(domain.part(prior.trend))
        for _ in range(10 * _SMOOTHING_SWEEPS if prior.smoothing else 0):
            self._follow_trend(self.p)

    def step(
        self, x: Array, term: Quadratic, iteration: int, misfit: Misfit | None = None
    ) -> Array:
        """Return the next x. If `term` is a linearisation, `misfit(δ)` gives its true growth."""
        prior, domain = self._prior, self._domain
        zeta = float(term.scale.mean())
        weight = zeta * prior.weight_at(iteration)
        bounds = 0.0 if prior.penalty == "none" else weight
        tv = 0.0 if prior.penalty in ("none", "bounds") else weight
        # The floor leaves in place a node that no wave reaches.
        extra = bounds + zeta * max(prior.step_weight, 1e-12)

        gap: Array = self.p + self.q - domain.gradient(domain.part(x))
        pull = bounds * (self.p0 + self.q0 - x)
        rhs = domain.part(term.descent + pull) + tv * domain.adjoint(gap)
        rest = term.coupling and (lambda step: term.hessian(step) - term.diagonal * step)
        diagonal = domain.part(term.diagonal + extra)
        step = domain.whole(domain.solve(diagonal, tv, rhs, domain.part(self._free), rest))

        if misfit is not None:
            # Armijo search (Aghamiry et al. 2021, eq. 26). The split terms are quadratic, so
            # they follow from the slope and the curvature along the step.
            slope = float(np.vdot(step, domain.whole(rhs)).real)
            own = float(np.vdot(step, term.descent).real)
            curvature = slope - float(np.vdot(step, term.hessian(step)).real)
            for beta in 0.5 ** np.arange(30):
                growth = misfit(beta * step) - beta * (slope - own) + beta**2 * curvature / 2
                if growth <= -_ARMIJO * beta * slope:
                    break
            step = beta * step

        x = x + step
        if bounds:
            self.q0 += self._first * (self.p0 - x)
            self.p0 = self._project(x - self.q0) if iteration >= prior.delay else x - self.q0
            self.q0 += (1 - self._first) * (self.p0 - x)
        if tv:
            slopes = domain.gradient(domain.part(x))
            self.q += self._first * (self.p - slopes)
            self.p = self._prox(slopes - self.q)
            self.q += (1 - self._first) * (self.p - slopes)
        return x

    def _prox(self, z: Array) -> Array:
        if self._prior.penalty == "smooth":
            return z / 2
        rough = z - self.trend
        if self._prior.penalty == "tv-parts":
            blocky = self._shrink(rough.real) + 1j * self._shrink(rough.imag, one_sided=False)
        else:
            blocky = self._shrink(rough)
        p = self.trend + blocky
        for _ in range(_SMOOTHING_SWEEPS if self._prior.smoothing else 0):
            self._follow_trend(z - blocky)
        return p

    def _shrink(self, z: Array, one_sided: bool = True) -> Array:
        prior, domain = self._prior, self._domain
        threshold: float | Real = prior.threshold * domain.max(magnitude(z))
        if prior.spatial is not None:
            threshold = threshold * domain.part(prior.spatial)
        if prior.one_sided and one_sided:
            z = z.copy()
            z[0] -= np.clip(z[0].real, 0, prior.one_sided * threshold)
        return shrink(z, threshold)

    def _follow_trend(self, target: Array) -> None:
        """Take a Jacobi sweep on the Tikhonov part, ‖trend − target‖² + length² ‖∇ trend‖²."""
        domain, weight = self._domain, self._prior.smoothing**2
        size = 1 + weight * sum(3 / h**2 for h in domain.spacing)
        for trend, wanted in zip(self.trend, target, strict=True):
            trend += (wanted - trend - weight * domain.adjoint(domain.gradient(trend))) / size

    def state(self) -> State:
        parts = {name: self._domain.whole(getattr(self, name)) for name in ("p", "q", "trend")}
        return {"p0": self.p0, "q0": self.q0, **parts}

    def restore(self, state: State) -> None:
        self.p0, self.q0 = state["p0"].copy(), state["q0"].copy()
        for name in ("p", "q", "trend"):
            setattr(self, name, self._domain.part(state[name]).copy())


class MagnitudePhaseSplit:
    """This regularizes the magnitude and the phase of x = a exp(iθ) separately.

    It follows Aghamiry, Gholami and Operto (2021, Algorithm 3): a TV step in a, and a composite
    gradient step in θ with an Armijo search. The metric of the phase step is the Gauss-Newton
    Hessian instead of the paper's multiple of the identity, because illumination spans orders of
    magnitude. Its proximal part is one warm-started split iteration. `split(name, x)` makes the
    split of "magnitude" or "phase".
    """

    def __init__(self, x: Complex, split: Callable[[str, Array], Split]) -> None:
        self.a, self.theta = np.abs(x), np.angle(x)
        starts = {"magnitude": self.a, "phase": self.theta}
        self._splits = {name: split(name, start) for name, start in starts.items()}

    def step(self, x: Complex, term: Quadratic, iteration: int) -> Complex:
        turn = np.exp(1j * self.theta)
        self.a = self._splits["magnitude"].step(self.a, term.along(turn), iteration)
        middle = self.a * turn
        term = term.moved(middle - x)

        def misfit(step: Array) -> float:
            return term.change(middle * np.expm1(1j * step))

        linearised = term.along(1j * middle)
        self.theta = self._splits["phase"].step(self.theta, linearised, iteration, misfit)
        return self.a * np.exp(1j * self.theta)

    def state(self) -> State:
        state = {"a": self.a, "theta": self.theta}
        for name, split in self._splits.items():
            state |= {f"{name}.{key}": x for key, x in split.state().items()}
        return state

    def restore(self, state: State) -> None:
        self.a, self.theta = state["a"], state["theta"]
        for name, split in self._splits.items():
            own = {k.partition(".")[2]: x for k, x in state.items() if k.startswith(f"{name}.")}
            split.restore(own)
