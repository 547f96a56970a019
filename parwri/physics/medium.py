"""The earth model that the waves travel in."""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Array, Real
from parwri.physics.attenuation import Law


@dataclass(frozen=True, eq=False)
class Medium:
    """Squared slowness m = 1/v² (s²/m²) on the user's grid and, where there is loss, α = 1/Q.

    A complex m with no α is a medium whose loss does not depend on frequency.
    """

    m: Array
    alpha: Real | None
    law: Law

    @property
    def velocity(self) -> Real:
        return 1 / np.sqrt(self.m)

    def having(self, name: str, values: Array) -> "Medium":
        """A copy with other `values` for "m" or "alpha"."""
        return replace(self, m=values) if name == "m" else replace(self, alpha=values)

    def squared_slowness(self, omega: complex) -> Array:
        """The squared slowness that a wave of angular frequency ω sees."""
        return self.m if self.alpha is None else self.m * self.law.factor(self.alpha, omega)

    def slope(self, name: str, omega: complex) -> Array | float:
        """∂ slowness/∂m or ∂ slowness/∂α at each node, for `name` "m" or "alpha"."""
        if self.alpha is None:
            return 1.0
        if name == "m":
            return self.law.factor(self.alpha, omega)
        return self.m * self.law.slope(self.alpha, omega)
