"""How far each trace is from what its neighbours predict, and the weights that follow from it."""

import numpy as np

from parwri import tuning
from parwri.arrays import Array, Complex, Mask, Real
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.physics.survey import Survey

_NEIGHBOURS = 12


def usual(survey: Survey, live: Mask, values: Real) -> Real:
    """The median of `values` (k, nr) over each trace's `live` neighbours, or its whole shot."""
    found = np.zeros_like(values)
    for shot in map(int, np.flatnonzero(live.any(axis=1) & (live.sum(axis=1) <= _NEIGHBOURS))):
        found[shot] = np.median(values[shot, live[shot]])
    for shot, present, around in survey.neighbourhoods(_NEIGHBOURS, live):
        found[shot, present] = np.median(values[shot, present][around], axis=1)
    return found


def student_weights(
    survey: Survey, q: Array | None, penalty: float, weights: Real, residual: Complex
) -> Real:
    """`weights` (k, nr), times those with which least squares acts as Student's t does.

    A trace's error is the part of its `residual` that its neighbours do not predict, or with no
    `q` all of it. The scale is the neighbours' own, since errors grow with the wave.
    """
    live, trust, nu = weights > 0, np.ones(weights.shape), tuning.STUDENT
    for _ in range(1 if q is None else 3):  # a bad trace's neighbours recover as it loses weight
        errors = np.abs(residual) ** 2
        if q is not None:
            covariance = ResidualCovariance(q, penalty, weights * trust)
            precision = np.where(live, covariance.diagonal(), 1)
            errors = np.abs(covariance.solve(residual)) ** 2 / (precision * trust**2)
        ratio = errors / np.maximum(usual(survey, live, errors), np.finfo(float).tiny)
        trust = np.sqrt(np.clip((nu + 2) / (nu + np.log(2) * ratio), 1e-6, 1))
    return weights * trust
