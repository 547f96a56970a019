"""Total variation for complex unknowns and any linear operator.

Algorithms 1 to 3 of Aghamiry, Gholami and Operto (2021), by the code that IR-WRI's model step uses.
"""

import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import aslinearoperator

from parwri.arrays import Array, Complex
from parwri.errors import InputError
from parwri.priors.domain import Domain, Quadratic
from parwri.priors.split_tv import Penalty, Polar, Regularization, Split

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
    """An x of `shape` with little total variation and `operator` x ≈ y.

    `operator` is a matrix or a SciPy LinearOperator on the flattened x. `weight` is the split
    terms', as a fraction of the mean of diag(GᴴG), and `threshold` the shrinkage's, as a fraction
    of the largest gradient. `refine` adds the residual back at each iteration (eq. 9), which
    enforces the equation; turn it off for noisy y. The polar priors are not convex, so without a
    `start` they begin from the joint prior's answer.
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
    x: Array = (
        np.zeros(shape, complex) if start is None else np.array(start, complex).reshape(shape)
    )

    def hessian(step: Array) -> Array:
        return g.rmatvec(g.matvec(step.ravel())).reshape(shape)

    def split(penalty: Penalty, x: Array) -> Split:
        prior = Regularization(penalty, weight, threshold)
        return Split(
            x,
            prior,
            Domain((1.0,) * len(shape)),
            lambda x: x,
            np.ones(shape, bool),
            half_steps=False,
        )

    probes = np.exp(2j * np.pi * np.random.default_rng(0).random((8, x.size)))
    diagonal = np.full(shape, np.mean([np.linalg.norm(g.matvec(p)) ** 2 for p in probes]) / x.size)
    stepper = (
        split(first, x)
        if second is None
        else Polar(x, lambda name, part: split(first if name == "magnitude" else second, part))
    )
    target = y.copy()
    for iteration in range(iterations):
        descent = g.rmatvec(target - g.matvec(x.ravel())).reshape(shape)
        x = stepper.step(x, Quadratic(descent, diagonal, diagonal, hessian), iteration)
        if refine:
            target += y - g.matvec(x.ravel())
    return x
