"""Total variation whose weight and direction come from the inversion itself."""

import numpy as np

from parwri import tuning
from parwri.arrays import Mask, Real
from parwri.physics.medium import Medium
from parwri.priors.domain import Domain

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
