"""Constraint sets {x : A x ∈ C} in physical units (Peters, Smithyman and Herrmann, 2019).

Lengths are in the unit of `spacing`, which has one entry for each axis of x.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy.fft

from parwri.arrays import Array, Mask, Real
from parwri.errors import InputError
from parwri.priors.constraints import simple_sets
from parwri.priors.differences import gradient, links_within, magnitude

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
    return ConstraintSet("tv", lambda y: simple_sets.group_ball(y, radius), tuple(spacing))


def one_sided_tv_ball(radius: float, spacing: Sequence[float], axis: int = 0) -> ConstraintSet:
    """Σ max(−∂x/∂axis, 0) ≤ radius: how much x may fall along the axis (Esser et al. 2018)."""
    return ConstraintSet(
        "one-sided-tv", lambda y: simple_sets.hinge_ball(y, radius), _along(axis, spacing)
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
    return _in_domain("l1", lambda y: simple_sets.l1_ball(y, radius), transform, spacing)


def l2_ball(
    radius: float, transform: Transform = "identity", spacing: Sequence[float] | None = None
) -> ConstraintSet:
    return _in_domain("l2", lambda y: simple_sets.l2_ball(y, radius), transform, spacing)


def cardinality(
    count: int, transform: Transform = "identity", spacing: Sequence[float] | None = None
) -> ConstraintSet:
    """At most `count` coefficients are not zero. Not convex."""
    return _in_domain(
        "cardinality", lambda y: simple_sets.largest(y, count), transform, spacing, False
    )


def rank(most: int) -> ConstraintSet:
    """Not convex."""
    return ConstraintSet("rank", lambda x: simple_sets.low_rank(x, most), None, False)


def subspace(basis: Sequence[Real]) -> ConstraintSet:
    """The linear combinations of the arrays in `basis`."""
    u, s, _ = np.linalg.svd(np.stack([np.ravel(b) for b in basis], axis=1), full_matrices=False)
    u = u[:, s > 1e-12 * s[0]]
    return ConstraintSet("subspace", lambda x: (u @ (u.T @ x.ravel())).reshape(x.shape))
