"""One 2D solution that answers to a change in the model as a point source's waves do.

By stationary phase, a point source's arrival is the line source's times √(ω/(2πiσ)), where
σ = ∫ v ds along its ray. With k_y² = −iω/σ₀, the line source's arrival gains the factor
exp(−σ/(2σ₀)), which around σ₀ falls as 1/√σ does. So it weakens a trace's late arrivals against
its early ones, and a smooth scale for each trace does the rest.
"""

from dataclasses import dataclass

import numpy as np

from parwri.arrays import Complex, Real, rounded
from parwri.physics.grid import Grid
from parwri.physics.survey import Survey


@dataclass(frozen=True)
class StandIn:
    """Waves have the `speed` (m/s), and go down and up by the `detour` (m).

    `usual` is the length (m) of a median trace's path. As `Terms`, this is a sum of one.
    """

    speed: float
    detour: float
    usual: float

    @classmethod
    def of(cls, survey: Survey, grid: Grid, velocity: Real) -> "StandIn":
        """The data answer most to the model's upper half, so they return from its middle."""
        detour = (grid.end[0] - grid.origin[0]) / 2
        speed = float(rounded(1 / np.mean(1 / velocity), 8))
        return cls(speed, detour, float(np.hypot(np.median(survey.distances), detour)))

    def __len__(self) -> int:
        return 1

    def wavenumber(self, term: int, omega: complex) -> complex:
        return complex(np.sqrt(-1j * omega / (self.speed * self.usual)))

    def factors(self, term: int, omega: complex, survey: Survey) -> Complex:
        path = np.hypot(survey.distances, self.detour)
        spreading = np.sqrt(omega / (2j * np.pi * self.speed * path))
        scale = spreading * np.exp(path / (2 * self.usual))
        if survey.aside is None:
            return scale
        return scale * np.exp(1j * omega * (np.hypot(path, survey.aside) - path) / self.speed)

    def wavenumbers(self, omega: Complex) -> Complex:
        """(nf,)."""
        return np.array([self.wavenumber(0, each) for each in omega])

    def scales(self, omega: Complex, survey: Survey) -> Complex:
        """(nf, n): from the 2D solution to the point source's data."""
        return np.array([self.factors(0, each, survey) for each in omega])
