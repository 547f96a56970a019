"""Constraint sets {x : A x ∈ C} in physical units (Peters, Smithyman and Herrmann, 2019).

Lengths are in the unit of `spacing`, which has one entry for each axis of x.

Projection onto an intersection by Dykstra's algorithm (Peters et al. 2019, Algorithm 1).

Projection onto sets of the gradient, by adaptive ADMM (Peters et al. 2019, app. A).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.fft

from parwri.arrays import Array, Mask, Real, State
from parwri.errors import InputError
from parwri.priors import projections
from parwri.priors.domain import gradient, gradient_adjoint, links_within, magnitude

Transform = Literal["identity", "gradient", "dct", "fourier"]
Projector = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class ConstraintSet:
    """`onto` projects onto C. With no `spacing`, A is the identity.

    Otherwise A is the gradient, along the axes whose spacing is finite, and `onto` gets it whole.
    `polish` makes an x that is almost in the set a member of it.
    """

    name: str
    onto: Projector
    spacing: tuple[float, ...] | None = None
    convex: bool = True
    polish: Projector | None = None


def confined(member: ConstraintSet, region: Mask) -> ConstraintSet:
    """A set of the gradient that sees only the differences between the nodes of `region`."""
    if member.spacing is None:
        return member
    links, polish = links_within(region), member.polish

    def polish_region(x: Real) -> Real:
        assert polish is not None
        # Polishing only lowers values, so an infinite one asks nothing of its neighbours.
        return np.where(region, polish(np.where(region, x, np.inf)), x)

    return replace(
        member,
        onto=lambda y: np.where(links, member.onto(y * links), y),
        polish=polish and polish_region,
    )


def _along(axis: int, spacing: Sequence[float]) -> tuple[float, ...]:
    return tuple(h if i == axis % len(spacing) else np.inf for i, h in enumerate(spacing))


def bounds(lower: float | Real = -np.inf, upper: float | Real = np.inf) -> ConstraintSet:
    if np.any(np.greater(lower, upper)):
        raise InputError("the lower bound is above the upper one")

    def clip(x: Real) -> Real:
        return np.clip(x, lower, upper)

    return ConstraintSet("bounds", clip, polish=clip)


def slope(
    axis: int, spacing: Sequence[float], lower: float = -np.inf, upper: float = np.inf
) -> ConstraintSet:
    """lower ≤ ∂x/∂axis ≤ upper: monotonic with lower = 0, smooth with both."""

    def onto(y: Real) -> Real:
        out = np.zeros_like(y)
        # The last node has no difference, so its zero need not lie in the range.
        np.moveaxis(out[axis], axis, 0)[:-1] = np.clip(
            np.moveaxis(y[axis], axis, 0)[:-1], lower, upper
        )
        return out

    def polish(x: Real) -> Real:
        """The highest model that is nowhere above x. Other axes' slopes stay in their ranges."""
        x = np.moveaxis(x, axis, -1)
        distance = spacing[axis] * np.arange(x.shape[-1])
        if np.isfinite(upper):
            x = np.minimum.accumulate(x - upper * distance, axis=-1) + upper * distance
        if np.isfinite(lower):
            x = (
                np.minimum.accumulate((x - lower * distance)[..., ::-1], axis=-1)[..., ::-1]
                + lower * distance
            )
        return np.moveaxis(x, -1, axis)

    if lower > upper:
        raise InputError("the least slope is above the greatest")
    return ConstraintSet("slope", onto, _along(axis, spacing), polish=polish)


def total_variation(x: Real, spacing: Sequence[float]) -> float:
    """Σ|∇x| over the nodes."""
    return float(magnitude(gradient(x, spacing)).sum())


def tv_ball(radius: float, spacing: Sequence[float]) -> ConstraintSet:
    """total_variation(x) ≤ radius."""
    return ConstraintSet("tv", lambda y: projections.group_ball(y, radius), tuple(spacing))


def one_sided_tv_ball(radius: float, spacing: Sequence[float], axis: int = 0) -> ConstraintSet:
    """Σ max(−∂x/∂axis, 0) ≤ radius: how much x may fall along the axis (Esser et al. 2018)."""
    return ConstraintSet(
        "one-sided-tv", lambda y: projections.hinge_ball(y, radius), _along(axis, spacing)
    )


UNITARY: dict[str, tuple[Projector, Projector]] = {
    "identity": (lambda x: x, lambda y: y),
    "dct": (lambda x: scipy.fft.dctn(x, norm="ortho"), lambda y: scipy.fft.idctn(y, norm="ortho")),
    "fourier": (
        lambda x: scipy.fft.fftn(x, norm="ortho"),
        lambda y: scipy.fft.ifftn(y, norm="ortho").real,
    ),
}


def _in_domain(
    name: str,
    onto: Projector,
    transform: Transform,
    spacing: Sequence[float] | None,
    convex: bool = True,
) -> ConstraintSet:
    if transform != "gradient":
        forward, back = UNITARY[transform]
        return ConstraintSet(name, lambda x: back(onto(forward(x))), None, convex)
    if spacing is None:
        raise InputError(f"{name}: the gradient needs a `spacing`")
    return ConstraintSet(name, onto, tuple(spacing), convex)


def l1_ball(
    radius: float, transform: Transform = "identity", spacing: Sequence[float] | None = None
) -> ConstraintSet:
    return _in_domain("l1", lambda y: projections.l1_ball(y, radius), transform, spacing)


def l2_ball(
    radius: float, transform: Transform = "identity", spacing: Sequence[float] | None = None
) -> ConstraintSet:
    return _in_domain("l2", lambda y: projections.l2_ball(y, radius), transform, spacing)


def cardinality(
    count: int, transform: Transform = "identity", spacing: Sequence[float] | None = None
) -> ConstraintSet:
    """At most `count` coefficients are not zero. Not convex."""
    return _in_domain(
        "cardinality", lambda y: projections.largest(y, count), transform, spacing, False
    )


def rank(most: int) -> ConstraintSet:
    """Not convex."""
    return ConstraintSet("rank", lambda x: projections.low_rank(x, most), None, False)


def subspace(basis: Sequence[Real]) -> ConstraintSet:
    """The linear combinations of the arrays in `basis`."""
    u, s, _ = np.linalg.svd(np.stack([np.ravel(b) for b in basis], axis=1), full_matrices=False)
    u = u[:, s > 1e-12 * s[0]]
    return ConstraintSet("subspace", lambda x: (u @ (u.T @ x.ravel())).reshape(x.shape))


_RELAXATION = 1.6


class GradientProjector:
    """min ½‖x − m‖² subject to Aᵢx ∈ Cᵢ. Each call goes on from the last one's splits.

    All the sets share one x step, because the DCT diagonalises every AᵢᵀAᵢ. Differences are per
    cell of a set's finest axis, so that they have the unit of x.
    """

    def __init__(self, sets: Sequence[ConstraintSet], x: Real) -> None:
        self._sets = sets
        self._cell = [min(s.spacing or ()) for s in sets]
        self._spacing = [
            np.divide(s.spacing or (), h).tolist() for s, h in zip(sets, self._cell, strict=True)
        ]
        waves = np.meshgrid(
            *(4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in x.shape),
            indexing="ij",
            sparse=True,
        )
        self._symbols = [
            sum(w / h**2 for w, h in zip(waves, hs, strict=True)) for hs in self._spacing
        ]
        self.z = np.array([gradient(x, hs) for hs in self._spacing])
        self.u = np.zeros_like(self.z)
        self.rho = np.full(len(sets), 4.0)

    def improve(self, m: Real, iterations: int) -> tuple[Real, float]:
        """x, and how far the iteration still is from rest, in the unit of x."""
        system = 1 + sum(rho * symbol for rho, symbol in zip(self.rho, self._symbols, strict=True))
        for _ in range(iterations):
            pulls = zip(self.rho, self.z, self.u, self._spacing, strict=True)
            rhs = m + sum(rho * gradient_adjoint(z - u, hs) for rho, z, u, hs in pulls)
            x = scipy.fft.idctn(scipy.fft.dctn(rhs) / system)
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
                factor = 1.5  # only a growing penalty makes a non-convex split settle
            factor = float(np.clip(factor, 1e-2 / self.rho[i], 1e5 / self.rho[i]))
            self.rho[i] *= factor
            self.u[i] /= factor
        return x, worst


_INNER = 8  # ADMM iterations in a sweep
_SWEEPS = 300
_APART = 1e-4  # of ‖x‖: a gap beyond this that no longer closes means the sets do not meet


class Intersection:
    """Dykstra's increments are dual variables, so each projection starts from the last one's."""

    def __init__(self, sets: Sequence[ConstraintSet], tolerance: float = 1e-6) -> None:
        self._sets, self._tolerance = sets, tolerance
        self.convex = all(s.convex for s in sets)
        self._simple = [s for s in sets if s.spacing is None]
        self._admm: GradientProjector | None = None
        self._increments = np.zeros(0)

    def _start(self, x: Real) -> None:
        hard = [s for s in self._sets if s.spacing is not None]
        self._admm = GradientProjector(hard, x) if hard else None
        self._increments = np.zeros((len(self._simple) + bool(hard), *x.shape))

    def _sweep(self, x: Real, increments: Real) -> tuple[Real, float]:
        """Visit each set once. Also returns the most that an increment changed.

        x itself may stand still for many sweeps far from the answer. The increments do not
        (Birgin and Raydan, 2005), so they decide when to stop.
        """
        change = 0.0
        for i, increment in enumerate(increments):
            shifted = x - increment
            if self._admm is not None and i == 0:
                new, unrest = self._admm.improve(shifted, _INNER)
            else:
                new, unrest = self._simple[i - len(increments)].onto(shifted), 0.0
            change = max(change, unrest, float(np.linalg.norm(new - x)))
            increment[...], x = new - shifted, new
        return x, change

    def project(self, m: Real, sweeps: int | None = None) -> Real:
        """The nearest point of the intersection, or with `sweeps` a rough one after so many."""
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
            x = self._settle(x, size)
        for member in sorted(self._sets, key=lambda s: s.spacing is None):
            x = x if member.polish is None else member.polish(x)
        return x

    def _settle(self, x: Real, size: float) -> Real:
        """Dykstra is slow here, or the sets do not meet. Plain alternation tells which."""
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
        stuck = gap > max(self._tolerance * size, (0.9 if gap > _APART * size else 0.99) * earlier)
        if stuck and self.convex:
            names = ", ".join(s.name for s in self._sets)
            raise InputError(
                f"no model lies in all of the sets ({names}): their intersection is empty"
            )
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
