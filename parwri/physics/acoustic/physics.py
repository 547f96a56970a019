"""The acoustic physics, as a simulation sees it."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from parwri import tuning
from parwri.arrays import Real
from parwri.earth.medium import WATER, Medium, gardner
from parwri.earth.mesh import Mesh
from parwri.earth.sea_floor import SeaFloor
from parwri.earth.surface import Surface
from parwri.physics.acoustic.equation import Acoustics, Thomsen
from parwri.physics.acoustic.helmholtz import Helmholtz
from parwri.physics.acoustic.vti import VTI
from parwri.physics.protocol import Parameter
from parwri.survey.sensors import Kind


class AcousticEquation(Acoustics):
    """The acoustic `WaveEquation`, which has one unknown at each node."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mesh.shape

    def operator(self, omega: complex, wavenumber: complex = 0) -> Helmholtz:
        if self.thomsen is None or self.thomsen.uniform:
            return Helmholtz(self, omega, wavenumber)
        return VTI(self, omega, wavenumber)


@dataclass(frozen=True, eq=False)
class AcousticPhysics:
    """Sound waves in a medium with the parameters "m", and perhaps "alpha" and "density".

    `density` (kg/m³) serves for a medium that has none of its own, and None is a constant one.
    `contrast` is added to its logarithm under the sea `floor`.
    """

    density: Real | Literal["gardner"] | None = None
    contrast: float = 0.0
    floor: SeaFloor | None = None
    surface: Surface | None = None
    thomsen: Thomsen | None = None

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {
            "m": Parameter("velocity", "velocity", "slowness"),
            "alpha": Parameter("attenuation", "alpha", 2.0, tuning.ALPHA_TV, tv_keeps_start=False),
            "density": Parameter("density", "density", "mean"),
        }

    @property
    def components(self) -> tuple[Kind, ...]:
        return get_args(Kind)

    @property
    def width(self) -> int:
        return 1 if self.thomsen is None or self.thomsen.uniform else 2

    def density_in(self, medium: Medium) -> Real | None:
        """Return the density (kg/m³) that goes with a `medium`, or None for a constant one."""
        if "density" in medium.parameters:
            return medium["density"]
        water, density = self.floor is not None and self.floor.water, self.density
        if isinstance(density, str):
            density = gardner(medium.velocity, water)
        if not self.contrast:
            return density
        return np.where(water, 1, np.exp(self.contrast)) * (WATER if density is None else density)

    def discretize(
        self, mesh: Mesh, medium: Medium, speeds: tuple[float, float]
    ) -> AcousticEquation:
        density = self.density_in(medium)
        return AcousticEquation(
            mesh, speeds, density, self.floor, self.surface, self.thomsen, medium
        )
