"""The extra sources s = Gᴴ Pᴴ y that explain a residual r, where y = (Q + λI)⁻¹ r.

Unless the lattice holds every receiver, s is the exact minimiser of ‖r − P G s‖² + λ ‖s‖² over a
subspace: the sources that the lattice can focus, or those of a few iterations. So no approximation
can make it overshoot. An `Extension` gives the loads whose `Green.adjoint` is a block's s.
"""

from collections.abc import Callable

import numpy as np

from parwri.arrays import Complex
from parwri.methods.frequency import FrequencySlice, Green
from parwri.methods.residuals.covariance import ResidualCovariance
from parwri.methods.sampling import ShotBlock, point_loads
from parwri.solvers.protocol import Loads

Extension = Callable[[ShotBlock], Loads]
ITERATIONS = 3  # where a filter stands for Q. Each takes two solves for a gather.


def on_lattice(
    freq: FrequencySlice, covariance: ResidualCovariance, residual: Complex
) -> Extension:
    """Each mode's share of y becomes strengths at the lattice's points."""
    modes, emphasis = covariance.modes, freq.emphasis
    lattice, y = modes.lattice, np.append(emphasis * covariance.solve(emphasis * residual), 0)
    assert lattice is not None
    found = {}
    for patch in modes.patches:
        assert patch.points is not None and patch.strengths is not None
        strengths = y[patch.spread.traces].conj() @ patch.factor @ patch.strengths.conj().T
        for gather, row in zip(patch.spread.gathers, strengths, strict=True):
            found[gather] = patch.points, row

    def loads(block: ShotBlock) -> Loads:
        gathers = range(block.sources.start, block.sources.stop)
        strengths = np.zeros((lattice.shape[0], len(gathers)), complex)
        for column, gather in enumerate(gathers):
            if gather in found:
                points, row = found[gather]
                strengths[points, column] = row
        used = np.flatnonzero(strengths.any(axis=1))
        return point_loads(lattice[used], strengths[used])

    return loads


def _times_q(freq: FrequencySlice, green: Green, y: Complex) -> Complex:
    """By two solves for each gather."""
    parts = []
    for block in freq.blocks:
        sources = green.adjoint(block.loads(y[block.traces].conj()))
        parts.append(green.record(block, sources))
    return np.concatenate(parts)


def by_iterations(
    freq: FrequencySlice, green: Green, covariance: ResidualCovariance, residual: Complex
) -> Extension:
    """Conjugate residuals, which the `covariance` preconditions. Each gather has its own steps."""
    residual, precision, xi = freq.emphasis * residual, covariance.precision, covariance.modes.xi
    noise = np.divide(1, precision, out=np.zeros_like(precision), where=precision > 0)

    def dots(a: Complex, b: Complex) -> Complex:
        return freq.dots(a, b)[freq.local.shot]

    # All is in units of ξ. Directions p come with Q p, and are orthonormal in the objective.
    y, fitted = np.zeros_like(residual), np.zeros_like(residual)
    earlier: list[tuple[Complex, Complex]] = []
    for _ in range(ITERATIONS):
        p = covariance.solve(residual - fitted - noise * y)
        qp = _times_q(freq, green, p) / xi
        for old, q_old in earlier:
            along = dots(precision * q_old + old, qp)
            p, qp = p - along * old, qp - along * q_old
        size = dots(precision * qp + p, qp).real
        scale = np.where(size > 0, size, np.inf) ** -0.5
        p, qp = scale * p, scale * qp
        length = dots(precision * qp, residual)
        y, fitted = y + length * p, fitted + length * qp
        earlier.append((p, qp))
    strengths = (freq.emphasis * y / xi).conj()
    return lambda block: block.loads(strengths[block.traces])
