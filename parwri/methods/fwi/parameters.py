"""The optimizer's variable."""

from dataclasses import replace
from typing import Any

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
        first = (medium.velocity / self._speed) ** self._power
        return np.array(
            [first if n == "m" else np.divide(getattr(medium, n), 2) for n in self.names]
        )

    def _m(self, part: Real) -> Real:
        return np.square(part / self._speed if self._power < 0 else 1 / (self._speed * part))

    def unpack(self, x: Real) -> Medium:
        if np.array_equal(x, self._first):  # to the bit, so that its factors serve
            return self._start
        parts = zip(self.names, x, strict=True)
        values: dict[str, Any] = {name: self._m(p) if name == "m" else 2 * p for name, p in parts}
        return replace(self._start, **values)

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
