"""Project onto intersections of constraint sets, and minimize any function within them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parwri.arrays import Real
from parwri.optimizers.base import Objective
from parwri.optimizers.gradient import SPG
from parwri.priors.constraints import (
    ConstraintSet,
    Intersection,
    bounds,
    cardinality,
    l1_ball,
    l2_ball,
    one_sided_tv_ball,
    rank,
    slope,
    subspace,
    total_variation,
    tv_ball,
)

__all__ = [
    "Minimum",
    "bounds",
    "cardinality",
    "l1_ball",
    "l2_ball",
    "minimize",
    "one_sided_tv_ball",
    "project",
    "rank",
    "slope",
    "subspace",
    "total_variation",
    "tv_ball",
]

_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Minimum:
    """This holds the result of `minimize`.

    x, value: the best point that was found, and the objective there.
    evaluations: how often the objective was called.
    stop: why the search ended.
    """

    x: Real
    value: float
    evaluations: int
    stop: str


def project(x: ArrayLike, sets: Sequence[ConstraintSet]) -> Real:
    """Return the point nearest to x that lies in all `sets`. Raise InputError if there is none."""
    return Intersection(sets, _TOLERANCE).project(np.array(x, float))


def minimize(
    objective: Objective, x: ArrayLike, sets: Sequence[ConstraintSet], *, iterations: int = 100
) -> Minimum:
    """Minimize a function over the intersection of `sets` by spectral projected gradient.

    `objective(x)` returns the value and the gradient. It is called only within the intersection.
    """
    intersection = Intersection(sets, _TOLERANCE)
    spg = SPG(objective, np.array(x, float), intersection.project, intersection.convex)
    spg.start()
    best, stop = (spg.x, spg.value), None
    for _ in range(iterations):
        if stop := spg.step():
            break
        best = min(best, (spg.x, spg.value), key=lambda point: point[1])
    return Minimum(best[0], float(best[1]), spg.evaluations, stop or "iteration limit")
