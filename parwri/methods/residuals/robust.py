"""How far each trace is from what its neighbours predict, and the weights that follow from it."""

from collections.abc import Callable

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Mask, Real
from parwri.methods.frequency import FrequencySlice
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.residuals.modes import Modes
from parwri.physics.gathers import Gather


def usual(gathers: list[Gather], live: Mask, values: Real) -> Real:
    """The median of `values` (n,) over each trace's `live` neighbours, or else its own."""
    found = values.copy()
    for gather in gathers:
        if not gather.neighbours.size:
            continue
        around = np.where(live[gather.traces], values[gather.traces], np.inf)[gather.neighbours]
        around.sort(axis=1)
        count = live[gather.traces][gather.neighbours].sum(axis=1)
        rows = np.arange(len(count))
        median = (around[rows, (count - 1) // 2] + around[rows, count // 2]) / 2
        found[gather.traces] = np.where(count > 0, median, values[gather.traces])
    return found


def _student(ratio: Real) -> Real:
    """The median of a squared complex normal error is ln 2 times its variance."""
    return (tuning.STUDENT + 2) / (tuning.STUDENT + np.log(2) * ratio)


# The misfits that weigh the traces. Each gives the factor on a trace's squared error, from the
# ratio of that to its neighbours' median.
RULES: dict[str, Callable[[Real], Real]] = {"student": _student}


def robust_weights(
    freq: FrequencySlice, modes: Modes, penalty: float, weights: Real, residual: Complex
) -> Real:
    """`weights` (n,) on amplitudes, times those with which least squares acts as `freq.misfit`.

    A trace's error is the part of its `residual` that its neighbours do not predict. The scale is
    the neighbours' own, since errors grow with the wave.
    """
    live, trust, gathers = weights > 0, np.ones(len(weights)), freq.spectra.gathers
    for _ in range(3):  # a bad trace's neighbours recover as it loses weight
        covariance = ResidualCovariance(modes, penalty, weights * trust)
        precision = np.where(live, covariance.diagonal(), 1)
        errors = np.abs(covariance.solve(residual)) ** 2 / (precision * trust**2)
        ratio = errors / np.maximum(usual(gathers, live, errors), np.finfo(float).tiny)
        trust = np.sqrt(np.clip(RULES[freq.misfit](ratio), 1e-6, 1))
    return weights * trust
