"""Projection onto sets of the gradient, by adaptive ADMM (Peters et al. 2019, app. A)."""

from collections.abc import Sequence

import numpy as np
import scipy.fft

from parwri.arrays import Real
from parwri.priors.constraints.sets import ConstraintSet
from parwri.priors.differences import gradient, gradient_adjoint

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
