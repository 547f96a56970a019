"""The least-squares term of a model step, seen from the current model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Array, Real


@dataclass(frozen=True, eq=False)
class Quadratic:
    """½‖L(x + δ) − y‖² as a function of the step δ.

    descent: Lᴴ(y − Lx). diagonal: diag(LᴴL). coupling: δ ↦ LᴴLδ, where that is not diagonal.
    scale: the part of `diagonal` whose mean ζ the priors' weights are fractions of.
    """

    descent: Array
    diagonal: Real
    scale: Real
    coupling: Callable[[Array], Array] | None = None

    def hessian(self, step: Array) -> Array:
        return self.diagonal * step if self.coupling is None else self.coupling(step)

    def change(self, step: Array) -> float:
        """How much the term grows on taking `step`."""
        return float(np.vdot(step, self.hessian(step) / 2 - self.descent).real)

    def moved(self, step: Array) -> "Quadratic":
        """The same term, seen from x + step."""
        return replace(self, descent=self.descent - self.hessian(step))

    def along(self, slope: Array | float) -> "Quadratic":
        """The term for a real parameter p, linearised with ∂x/∂p = `slope` at each node."""

        def coupling(step: Array) -> Array:
            return (np.conj(slope) * self.hessian(slope * step)).real

        gain = np.abs(slope) ** 2
        descent = (np.conj(slope) * self.descent).real
        return Quadratic(
            descent, gain * self.diagonal, gain * self.scale, self.coupling and coupling
        )
