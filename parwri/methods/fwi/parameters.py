"""The optimizer's variable."""

import numpy as np

from parwri.arrays import Real
from parwri.methods.limits import Limits
from parwri.physics.medium import Medium


class Parameters:
    """x stacks the medium's parameters `names`, scaled to about one.

    For "m" it holds velocity to the `power`: 1, in which constraint sets are convex, or −1, on
    which the data depend more evenly. A change of α/2 alters the wavenumber about as much as that
    relative change of velocity.
    """

    def __init__(self, start: Medium, names: list[str], limits: Limits, power: int) -> None:
        self._start, self.names, self._limits, self._power = start, names, limits, power
        self._speed = float(start.velocity.mean())
        bounds = zip(limits.velocity, limits.alpha, strict=True)
        ends = [self.pack(Medium(v**-2, alpha, start.law)) for v, alpha in bounds]
        self.box = np.min(ends, axis=0), np.max(ends, axis=0)
        self._first = np.clip(self.pack(start), *self.box)

    def pack(self, medium: Medium) -> Real:
        rows = []
        if "m" in self.names:
            rows.append((medium.velocity / self._speed) ** self._power)
        if "alpha" in self.names:
            assert medium.alpha is not None
            rows.append(medium.alpha / 2)
        return np.array(rows)

    def _m(self, row: Real) -> Real:
        return np.square(row / self._speed if self._power < 0 else 1 / (self._speed * row))

    def unpack(self, x: Real) -> Medium:
        medium = self._start
        if np.array_equal(x, self._first):  # to the bit, so that its factors serve
            return medium
        for name, row in zip(self.names, x, strict=True):
            medium = medium.having(name, self._m(row) if name == "m" else 2 * row)
        return medium

    def slopes(self, x: Real) -> Real:
        """∂ parameter/∂x, and zero where the model is fixed."""
        slopes = np.full(x.shape, 2.0)
        if self.names[0] == "m":
            slopes[0] = -2 * self._power * self._m(x[0]) / x[0]
        return slopes * self._limits.free

    def project(self, x: Real) -> Real:
        if (sets := self._limits.sets) is not None:
            x = np.array([sets.project(x[0] * self._speed) / self._speed, *x[1:]])
        return np.clip(x, *self.box)
