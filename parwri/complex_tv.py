"""Solve linear systems for complex unknowns with total-variation regularization.

These are algorithms 1 to 3 of Aghamiry, Gholami and Operto (2021), as in IR-WRI's model step.
"""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import aslinearoperator

from parwri.arrays import Array, Complex
from parwri.errors import InputError
from parwri.priors.domain import Domain, Quadratic
from parwri.priors.tv import MagnitudePhaseSplit, Penalty, Regularization, Split

__all__ = ["solve"]

Prior = Literal["joint", "real-imaginary", "magnitude", "magnitude-phase", "magnitude-smooth-phase"]
_PENALTIES: dict[str, tuple[Penalty, Penalty | None]] = {
    "joint": ("tv", None),
    "real-imaginary": ("tv-parts", None),
    "magnitude": ("tv", "bounds"),
    "magnitude-phase": ("tv", "tv"),
    "magnitude-smooth-phase": ("tv", "smooth"),
}


def solve(
    operator: Any,
    y: ArrayLike,
    shape: tuple[int, ...],
    prior: Prior = "joint",
    *,
    iterations: int = 500,
    weight: float = 1.0,
    threshold: float = 0.1,
    refine: bool = True,
    start: ArrayLike | None = None,
) -> Complex:
    """Return an x of this `shape` that has a small total variation and satisfies Gx ≈ y.

    `operator` is G, a matrix or a SciPy LinearOperator on the flattened x. `prior` is `"joint"`,
    `"real-imaginary"`, `"magnitude"`, `"magnitude-phase"` or `"magnitude-smooth-phase"`. `weight`
    scales the splitting terms, as a fraction of the mean of diag(GᴴG). `threshold` sets the
    shrinkage, as a fraction of the largest gradient. `refine` adds the residual back at each
    iteration (eq. 9), which enforces the equation, so turn it off for noisy y. The polar priors are
    not convex, so without a `start` they begin from the joint prior's solution.
    """
    g, y = aslinearoperator(operator), np.array(y, complex).ravel()
    if prior not in _PENALTIES:
        raise InputError(f"prior {prior!r} is not one of {', '.join(_PENALTIES)}")
    if g.shape != (y.size, math.prod(shape)):
        raise InputError(
            f"the operator is {g.shape}, but y has {y.size} entries and x {math.prod(shape)}"
        )
    first, second = _PENALTIES[prior]
    if start is None and second is not None:
        start = solve(
            g, y, shape, iterations=iterations, weight=weight, threshold=threshold, refine=refine
        )
    x = np.zeros(shape, complex) if start is None else np.array(start, complex).reshape(shape)

    def hessian(step: Array) -> Array:
        return g.rmatvec(g.matvec(step.ravel())).reshape(shape)

    def split(penalty: Penalty, x: Array) -> Split:
        prior = Regularization(penalty, weight, threshold)
        domain, free = Domain((1.0,) * len(shape)), np.ones(shape, bool)
        return Split(x, prior, domain, lambda x: x, free, half_steps=False)

    probes = np.exp(2j * np.pi * np.random.default_rng(0).random((8, x.size)))
    diagonal = np.full(shape, np.mean([np.linalg.norm(g.matvec(p)) ** 2 for p in probes]) / x.size)
    stepper = (
        split(first, x)
        if second is None
        else MagnitudePhaseSplit(
            x, lambda name, part: split(first if name == "magnitude" else second, part)
        )
    )
    target = y.copy()
    for iteration in range(iterations):
        descent = g.rmatvec(target - g.matvec(x.ravel())).reshape(shape)
        x = stepper.step(x, Quadratic(descent, diagonal, diagonal, hessian), iteration)
        if refine:
            target += y - g.matvec(x.ravel())
    return x
