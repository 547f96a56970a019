"""One 2D solution that answers to a change in the model nearly as a point source's waves do.

By stationary phase, a point source's arrival is the line source's times √(ω/(2πiσ)), where
σ = ∫ v ds along its ray. The stand-in has that factor for one usual path of each trace.

With k_y² = −iω/σ₀, every arrival gains the factor exp(−σ/(2σ₀)), which around σ₀ falls as 1/√σ
does. That halves the error. But it overdamps the longest paths, which an inversion needs in order
to see under salt.
"""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Complex, Real, rounded
from parwri.physics.grid import Grid
from parwri.physics.survey import Survey


@dataclass(frozen=True)
class StandIn:
    """Waves have the `speed` (m/s), and go down and up by the `detour` (m).

    `reach` (m) is σ₀ over the speed. As `Terms`, this is a sum of one.
    """

    speed: float
    detour: float
    reach: float = np.inf

    @classmethod
    def of(cls, grid: Grid, velocity: Real) -> "StandIn":
        """The data answer most to the model's upper half, so they return from its middle."""
        speed = float(rounded(1 / np.mean(1 / velocity), 8))
        return cls(speed, (grid.end[0] - grid.origin[0]) / 2)

    def _paths(self, survey: Survey) -> Real:
        return np.hypot(survey.distances, self.detour)

    def damped(self, survey: Survey) -> "StandIn":
        """For the path of the survey's median trace."""
        return replace(self, reach=float(np.median(self._paths(survey))))

    def __len__(self) -> int:
        return 1

    def wavenumber(self, term: int, omega: complex) -> complex:
        return complex(np.sqrt(-1j * omega * (1 / (self.speed * self.reach))))

    def factors(self, term: int, omega: complex, survey: Survey) -> Complex:
        path = self._paths(survey)
        spreading = np.sqrt(omega / (2j * np.pi * self.speed * path))
        scale = spreading * np.exp(path / (2 * self.reach))
        if survey.aside is None:
            return scale
        return scale * np.exp(1j * omega * (np.hypot(path, survey.aside) - path) / self.speed)

    def scales(self, omega: Complex, survey: Survey) -> Complex:
        """(nf, n): from the 2D solution to the point source's data."""
        return np.array([self.factors(0, each, survey) for each in omega])

    def trust(self, survey: Survey) -> Real:
        """(n,): weights on the traces.

        Near a point source the direct wave is many times the rest, and the few per cent of it that
        no mesh or position gets right would outweigh what returns from the model.
        """
        return survey.distances / self._paths(survey)
