"""The optimizer's variable.

Total variation whose weight and direction come from the inversion itself.
"""

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real
from parwri.earth.medium import Limits, Medium
from parwri.priors.domain import Domain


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
        ends = [self.pack(Medium.of(v**-2, alpha, start.law)) for v, alpha in bounds]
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
            medium = medium.having(**{name: self._m(row) if name == "m" else 2 * row})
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


_FLATTEST = 10.0  # the most that one axis may count for against the finest, in a 1D earth


class MeasuredTV:
    """For a batch that starts from `start`, in a job that started from `first`.

    TV sees only what has been added to `first`, whose relative change of slowness from node to
    node is the `trend`. An axis along which that addition has varied less so far counts for more,
    so that layers stay layers. `cell` (m) is the grid's finest spacing.
    """

    def __init__(
        self, domain: Domain, cell: float, first: Medium, start: Medium, free: Mask
    ) -> None:
        added = domain.gradient(np.log(start.velocity / first.velocity))
        size = np.abs(added).reshape(len(added), -1).mean(axis=1)
        size = np.maximum(size, max(size.max() / _FLATTEST, 1e-9))
        self.domain = domain.stretched(size / np.exp(np.log(size).mean()))
        self._first, self._start = first, start
        self._free, self._speed = free, float(start.velocity[free].mean()) / cell

    @property
    def trend(self) -> Real:
        return -self.domain.gradient(self._first.velocity) / self._start.velocity

    def cells(self, omega: float) -> float:
        """Half a wavelength, in the finest cells."""
        return np.pi * self._speed / omega

    def squared_weights(self, curvature: Real, omega: float) -> Real:
        """τ² at each node, (2, *grid): for each unit of misfit that is `unexplained` by the noise,
        and for each unit of the `noise`'s misfit in one datum.

        TV takes about τ/(h ℓ) off a feature ℓ cells wide, where the misfit's curvature is h. That
        is made a fixed share of the contrast that is in doubt, with ℓ half a wavelength. Errors of
        √(unexplained/(N h)) at all N nodes would give the misfit, and noise moves one feature by
        √(noise/(h ℓᵈ)).
        """
        cells, free = self.cells(omega), self._free
        typical = np.mean(np.sqrt(curvature[free])) ** 2
        by_noise = tuning.DEVIATIONS**2 * np.maximum(curvature, typical) / cells**free.ndim
        by_misfit = np.full_like(by_noise, typical / free.sum())
        return (tuning.TV_SHARE * cells) ** 2 * np.array([by_misfit, by_noise])
