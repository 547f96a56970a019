"""This module defines constraint sets {x : A x ∈ C}, and projects onto their intersection.

It follows Peters, Smithyman and Herrmann (2019): Dykstra's algorithm (their Algorithm 1) over all
sets, with adaptive ADMM (their appendix A) for the sets of the gradient. Sets are in physical
units, with lengths in the unit of `spacing`, which has one entry for each axis of x.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from scipy import fft

from parwri.arrays import Array, Mask, Real, State
from parwri.errors import InputError
from parwri.priors.domain import gradient, gradient_adjoint, links_within, magnitude

Transform = Literal["identity", "gradient", "dct", "fourier"]
Projector = Callable[[Array], Array]

UNITARY: dict[str, tuple[Projector, Projector]] = {
    "identity": (lambda x: x, lambda y: y),
    "dct": (partial(fft.dctn, norm="ortho"), partial(fft.idctn, norm="ortho")),
    "fourier": (partial(fft.fftn, norm="ortho"), lambda y: fft.ifftn(y, norm="ortho").real),
}

_RELAXATION = 1.6  # the over-relaxation of ADMM
_INNER, _SWEEPS = 8, 300  # ADMM iterations per Dykstra sweep, and the most sweeps
_DISJOINT = 1e-4  # a gap above this fraction of ‖x‖ that stops closing means the sets do not meet


@dataclass(frozen=True, eq=False)
class ConstraintSet:
    """This is the set {x : A x ∈ C}, where `onto` projects onto C.

    With no `spacing`, A is the identity. Otherwise it is the gradient along the axes of finite
    spacing, and `onto` receives all components. `polish` moves an almost feasible x into the set.
    """

    name: str
    onto: Projector
    spacing: tuple[float, ...] | None = None
    convex: bool = True
    polish: Projector | None = None


def confined(member: ConstraintSet, region: Mask) -> ConstraintSet:
    """Return the set with its gradient restricted to differences between nodes of `region`."""
    if member.spacing is None:
        return member
    links, polish = links_within(region), member.polish

    def polish_region(x: Real) -> Real:
        assert polish is not None
        # `polish` only lowers values, so an infinite one does not affect its neighbours.
        return np.where(region, polish(np.where(region, x, np.inf)), x)

    def onto(y: Real) -> Real:
        return np.where(links, member.onto(y * links), y)

    return replace(member, onto=onto, polish=polish and polish_region)


def _along(axis: int, spacing: Sequence[float]) -> tuple[float, ...]:
    return tuple(h if i == axis % len(spacing) else np.inf for i, h in enumerate(spacing))


def bounds(lower: float | Real = -np.inf, upper: float | Real = np.inf) -> ConstraintSet:
    """Return the set lower ≤ x ≤ upper."""
    if np.any(np.greater(lower, upper)):
        raise InputError("the lower bound is above the upper one")
    clip = partial(np.clip, a_min=lower, a_max=upper)
    return ConstraintSet("bounds", clip, polish=clip)


def slope(
    axis: int, spacing: Sequence[float], lower: float = -np.inf, upper: float = np.inf
) -> ConstraintSet:
    """Return the set lower ≤ ∂x/∂axis ≤ upper: monotonic with lower = 0, and smooth with both."""

    def onto(y: Real) -> Real:
        out = np.zeros_like(y)
        # The last node has no difference, so its zero need not lie in the range.
        differences = np.moveaxis(y[axis], axis, 0)[:-1]
        np.moveaxis(out[axis], axis, 0)[:-1] = np.clip(differences, lower, upper)
        return out

    def polish(x: Real) -> Real:
        """Return the highest member that is nowhere above x. Other axes' slopes stay in range."""
        x = np.moveaxis(x, axis, -1)
        distance = spacing[axis] * np.arange(x.shape[-1])
        if np.isfinite(upper):
            x = np.minimum.accumulate(x - upper * distance, axis=-1) + upper * distance
        if np.isfinite(lower):
            backwards = (x - lower * distance)[..., ::-1]
            x = np.minimum.accumulate(backwards, axis=-1)[..., ::-1] + lower * distance
        return np.moveaxis(x, -1, axis)

    if lower > upper:
        raise InputError("the least slope is above the greatest")
    return ConstraintSet("slope", onto, _along(axis, spacing), polish=polish)


def total_variation(x: Real, spacing: Sequence[float]) -> float:
    """Return Σ|∇x| over the nodes."""
    return float(magnitude(gradient(x, spacing)).sum())


def _onto_l1_ball(y: Array, sizes: Real, radius: float) -> Array:
    """Soft-threshold y until the `sizes` of its entries sum to `radius` (Duchi et al. 2008)."""
    threshold = 0.0
    if sizes.sum() > radius:
        ordered = np.sort(sizes, axis=None)[::-1]
        threshold = float(np.max((np.cumsum(ordered) - radius) / np.arange(1, ordered.size + 1)))
    return y * (np.maximum(sizes - threshold, 0) / np.where(sizes > 0, sizes, 1))


def tv_ball(radius: float, spacing: Sequence[float]) -> ConstraintSet:
    """Return the set total_variation(x) ≤ radius."""
    return ConstraintSet("tv", lambda y: _onto_l1_ball(y, magnitude(y), radius), tuple(spacing))


def one_sided_tv_ball(radius: float, spacing: Sequence[float], axis: int = 0) -> ConstraintSet:
    """Return the set Σ max(−∂x/∂axis, 0) ≤ radius, which limits x's falls (Esser et al. 2018)."""

    def onto(y: Real) -> Real:
        falls = np.minimum(y, 0)
        return np.maximum(y, 0) + _onto_l1_ball(falls, -falls, radius)

    return ConstraintSet("one-sided-tv", onto, _along(axis, spacing))


def _in_transform(
    member: ConstraintSet, transform: Transform, spacing: Sequence[float] | None
) -> ConstraintSet:
    """Return the set of the x whose `transform` lies in `member`."""
    if transform != "gradient":
        forward, back = UNITARY[transform]
        return replace(member, onto=lambda x: back(member.onto(forward(x))))
    if spacing is None:
        raise InputError(f"{member.name}: the gradient needs a `spacing`")
    return replace(member, spacing=tuple(spacing))


def l1_ball(
    radius: float, transform: Transform = "identity", spacing: Sequence[float] | None = None
) -> ConstraintSet:
    """Return the set on which the `transform` of x has an ℓ₁ norm of at most `radius`."""
    member = ConstraintSet("l1", lambda y: _onto_l1_ball(y, np.abs(y), radius))
    return _in_transform(member, transform, spacing)


def l2_ball(
    radius: float, transform: Transform = "identity", spacing: Sequence[float] | None = None
) -> ConstraintSet:
    """Return the set on which the `transform` of x has an ℓ₂ norm of at most `radius`."""

    def onto(y: Array) -> Array:
        norm = np.linalg.norm(y)
        return y if norm <= radius else y * (radius / norm)

    return _in_transform(ConstraintSet("l2", onto), transform, spacing)


def cardinality(
    count: int, transform: Transform = "identity", spacing: Sequence[float] | None = None
) -> ConstraintSet:
    """Return the non-convex set on which the `transform` of x has at most `count` non-zeros."""

    def onto(y: Array) -> Array:
        out = np.zeros_like(y)
        kept = np.argsort(-np.abs(y), axis=None, kind="stable")[:count]
        out.flat[kept] = y.flat[kept]
        return out

    return _in_transform(ConstraintSet("cardinality", onto, convex=False), transform, spacing)


def rank(most: int) -> ConstraintSet:
    """Return the non-convex set on which x, with a row for each depth, has at `most` this rank."""

    def onto(x: Real) -> Real:
        u, s, vt = np.linalg.svd(x.reshape(len(x), -1), full_matrices=False)
        return ((u[:, :most] * s[:most]) @ vt[:most]).reshape(x.shape)

    return ConstraintSet("rank", onto, convex=False)


def subspace(basis: Sequence[Real]) -> ConstraintSet:
    """Return the set of linear combinations of the arrays in `basis`."""
    u, s, _ = np.linalg.svd(np.stack([np.ravel(b) for b in basis], axis=1), full_matrices=False)
    u = u[:, s > 1e-12 * s[0]]
    return ConstraintSet("subspace", lambda x: (u @ (u.T @ x.ravel())).reshape(x.shape))


class GradientProjector:
    """This solves min ½‖x − m‖² subject to Aᵢx ∈ Cᵢ by ADMM, warm-started from the last call.

    All sets share one x step, because the DCT diagonalises every AᵢᵀAᵢ. Differences are taken per
    cell of a set's finest axis, so that they have the unit of x.
    """

    def __init__(self, sets: Sequence[ConstraintSet], x: Real) -> None:
        self._sets = sets
        self._cell = [min(s.spacing or ()) for s in sets]
        self._spacing = [[h / min(s.spacing) for h in s.spacing] for s in sets if s.spacing]
        waves = np.ix_(*(4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in x.shape))
        self._symbols = [
            sum(w / h**2 for w, h in zip(waves, hs, strict=True)) for hs in self._spacing
        ]
        self.z = np.array([gradient(x, hs) for hs in self._spacing])
        self.u = np.zeros_like(self.z)
        self.rho = np.full(len(sets), 4.0)

    def improve(self, m: Real, iterations: int) -> tuple[Real, float]:
        """Iterate, and return x with the largest primal or dual residual, in the unit of x."""
        system = 1 + sum(rho * symbol for rho, symbol in zip(self.rho, self._symbols, strict=True))
        for _ in range(iterations):
            pulls = zip(self.rho, self.z, self.u, self._spacing, strict=True)
            rhs = m + sum(rho * gradient_adjoint(z - u, hs) for rho, z, u, hs in pulls)
            x = fft.idctn(fft.dctn(rhs) / system)
            steps = []
            for i, (member, h) in enumerate(zip(self._sets, self._cell, strict=True)):
                slopes = gradient(x, self._spacing[i])
                self.u[i] += _RELAXATION * slopes + (1 - _RELAXATION) * self.z[i]
                z = h * member.onto(self.u[i] / h)
                self.u[i] -= z
                steps.append((slopes - z, z - self.z[i]))
                self.z[i] = z
        # Residual balancing (He, Yang and Wang, 2000).
        worst = 0.0
        for i, (gap, move) in enumerate(steps):
            primal = float(np.linalg.norm(gap))
            dual = float(self.rho[i] * np.linalg.norm(gradient_adjoint(move, self._spacing[i])))
            worst = max(worst, primal, dual)
            factor = 2.0 if 5 * primal > dual else 0.5 if dual > 100 * primal else 1.0
            if not self._sets[i].convex:
                factor = 1.5  # only a growing penalty makes a non-convex split converge
            factor = float(np.clip(factor, 1e-2 / self.rho[i], 1e5 / self.rho[i]))
            self.rho[i] *= factor
            self.u[i] /= factor
        return x, worst


class Intersection:
    """This projects onto several sets. Dykstra's increments, being duals, serve as a warm start."""

    def __init__(self, sets: Sequence[ConstraintSet], tolerance: float = 1e-6) -> None:
        self._sets, self._tolerance = sets, tolerance
        self.convex = all(s.convex for s in sets)
        self._simple = [s for s in sets if s.spacing is None]
        self._admm: GradientProjector | None = None
        self._increments = np.zeros(0)

    def _start(self, x: Real) -> None:
        of_gradient = [s for s in self._sets if s.spacing is not None]
        self._admm = GradientProjector(of_gradient, x) if of_gradient else None
        self._increments = np.zeros((len(self._simple) + bool(of_gradient), *x.shape))

    def _sweep(self, x: Real, increments: Real) -> tuple[Real, float]:
        """Project onto each set once, and return x with the largest change of an increment."""
        # The increments decide when to stop, because x itself may stand still for many sweeps far
        # from the answer (Birgin and Raydan, 2005).
        change = 0.0
        for i, increment in enumerate(increments):
            shifted = x - increment
            if self._admm is not None and i == 0:
                new, residual = self._admm.improve(shifted, _INNER)
            else:
                new, residual = self._simple[i - len(increments)].onto(shifted), 0.0
            change = max(change, residual, float(np.linalg.norm(new - x)))
            increment[...], x = new - shifted, new
        return x, change

    def project(self, m: Real, sweeps: int | None = None) -> Real:
        """Return the nearest point of the intersection, or an approximation after some `sweeps`."""
        if not self._increments.size:
            self._start(m)
        x = m + self._increments.sum(axis=0)
        for _ in range(sweeps or _SWEEPS * (1 if self._admm else _INNER)):
            x, change = self._sweep(x, self._increments)
            size = max(float(np.linalg.norm(x)), float(np.linalg.norm(m)))
            if change <= self._tolerance * size:
                break
        else:
            if sweeps:
                return x
            x = self._alternate(x, size)
        for member in sorted(self._sets, key=lambda s: s.spacing is None):
            x = x if member.polish is None else member.polish(x)
        return x

    def _alternate(self, x: Real, size: float) -> Real:
        """Find a feasible point by alternating projections, or raise if the sets do not meet."""
        self._start(x)
        gaps = []
        for _ in range(_SWEEPS):
            x, gap = self._sweep(x, np.zeros_like(self._increments))
            gaps.append(gap)
            if gap <= self._tolerance * size:
                break
        self._start(x)
        # A small gap may belong to sets that barely touch, so it must have stopped closing.
        gap, earlier = gaps[-1], gaps[len(gaps) // 2]
        stuck = gap > max(
            self._tolerance * size, (0.9 if gap > _DISJOINT * size else 0.99) * earlier
        )
        if stuck and self.convex:
            sets = ", ".join(s.name for s in self._sets)
            message = f"no model lies in all of the sets ({sets}): their intersection is empty"
            raise InputError(message)
        return x

    def state(self) -> State:
        warm = {name: getattr(self._admm, name).copy() for name in ("z", "u", "rho") if self._admm}
        return {"increments": self._increments.copy(), **warm}

    def restore(self, state: State) -> None:
        self._admm = None
        if state["increments"].size:
            self._start(state["increments"][0])
        self._increments = state["increments"].copy()
        if self._admm:
            for name in ("z", "u", "rho"):
                setattr(self._admm, name, state[name].copy())
