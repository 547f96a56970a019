"""The acoustic physics, as a simulation sees it."""

from collections.abc import Collection
from dataclasses import dataclass

from parwri.earth.elements import AnyMesh
from parwri.earth.interfaces import SeaFloor, Surface
from parwri.earth.medium import Medium
from parwri.earth.mesh import Box, Mesh
from parwri.physics.acoustic.equation import Acoustics, Thomsen
from parwri.physics.acoustic.helmholtz import Helmholtz
from parwri.physics.acoustic.vti import VTI
from parwri.physics.density import WithDensity
from parwri.physics.protocol import COMMON_PARAMETERS, Parameter
from parwri.survey.sensors import COMPONENTS, Kind


class AcousticEquation(Acoustics):
    """The acoustic `WaveEquation`, which has one unknown at each node."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mesh.shape

    def cropped(self, mesh: AnyMesh, box: Box) -> "AcousticEquation":
        assert isinstance(mesh, Mesh)
        grid, floor, surface, vti = mesh.grid, self.floor, self.surface, self.thomsen
        return AcousticEquation(
            mesh,
            self.speeds,
            None if self.density is None else self.density[box],
            None if floor is None else SeaFloor(grid, floor.depth[box[1:]]),
            None if surface is None else Surface(grid, surface.depth[box[1:]]),
            None if vti is None else Thomsen(vti.epsilon[box], vti.delta[box]),
            None if self.medium is None else self.medium.cropped(box),
        )

    def operator(self, omega: complex, wavenumber: complex = 0) -> Helmholtz:
        if self.thomsen is None or self.thomsen.uniform:
            return Helmholtz(self, omega, wavenumber)
        return VTI(self, omega, wavenumber)


@dataclass(frozen=True, eq=False)
class AcousticPhysics(WithDensity):
    """Sound waves in a medium with the parameters "m", and perhaps "alpha" and "density"."""

    thomsen: Thomsen | None = None

    @property
    def parameters(self) -> dict[str, Parameter]:
        return dict(COMMON_PARAMETERS)

    @property
    def components(self) -> tuple[Kind, ...]:
        return COMPONENTS

    @property
    def width(self) -> int:
        return 1 if self.thomsen is None or self.thomsen.uniform else 2

    def unsupported(self, names: Collection[str]) -> str | None:
        if "density" in names and self.density is not None and self.width > 1:
            return '"density" cannot be inverted for where ε or δ varies'
        return super().unsupported(names)

    def discretize(
        self, mesh: AnyMesh, medium: Medium, speeds: tuple[float, float]
    ) -> AcousticEquation:
        assert isinstance(mesh, Mesh)
        density = self.density_in(medium)
        return AcousticEquation(
            mesh, speeds, density, self.floor, self.surface, self.thomsen, medium
        )
