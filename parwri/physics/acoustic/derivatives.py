"""The derivatives of the Helmholtz operator by the squared slowness, α and the density."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

import numpy as np
from scipy.ndimage import maximum_filter

from parwri.arrays import Array, Complex, Index, Mask, Real
from parwri.earth.medium import Medium
from parwri.physics.acoustic import kernels
from parwri.physics.acoustic.equation import Acoustics
from parwri.physics.protocol import Gradient
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.protocol import Fields

if TYPE_CHECKING:
    from parwri.physics.acoustic.helmholtz import Helmholtz

_LISTS: WeakValueDictionary[bytes, Index] = WeakValueDictionary()


def _listed(chosen: Mask) -> Index:
    """Return the `chosen` nodes. A batch's frequencies have the same ones, and share the list."""
    key = np.packbits(chosen).tobytes()
    if (nodes := _LISTS.get(key)) is None:
        nodes = _LISTS[key] = np.flatnonzero(chosen)
    return nodes


def nodes_reached(acoustics: Acoustics, free: Mask) -> Mask:
    """Return the nodes of the mesh whose model follows the `free` ones of the grid."""
    if free.all() and acoustics.surface is None:
        return np.ones(acoustics.mesh.shape, bool)
    # The values are uneven, so that none cancel on the way to the mesh.
    uneven = free * (1 + np.cos(np.arange(free.size)).reshape(free.shape) / 2)
    return acoustics.extend(uneven).reshape(acoustics.mesh.shape) != 0


def curvature_by_slowness(
    acoustics: Acoustics, medium: Medium, omega: complex, power: Real
) -> Real:
    """Turn a `power` on the mesh into the answer to a change of m half a wavelength wide."""
    mesh, half_wavelength = acoustics.mesh, np.pi * medium.velocity / omega.real
    return acoustics.lump(power) * (half_wavelength**mesh.grid.ndim / math.prod(mesh.spacing))


class SlownessDerivative:
    """The derivative by "m" and "alpha". It is diagonal: ∂(A w)/∂m = diag(sensitivity × B w)."""

    def __init__(self, operator: "Helmholtz", names: Sequence[str], free: Mask) -> None:
        self.operator, self._names = operator, names
        self._inside = nodes_reached(operator.acoustics, free).ravel()
        around = maximum_filter(self._inside.reshape(operator.mesh.shape), 3).ravel()
        self.adjoint_nodes, self.forward_nodes = _listed(self._inside), _listed(around)

    def incident(self, w: Fields) -> Fields:
        return kernels.with_mass(self.operator.mass, self._inside, w)

    def scattering(self, before: Medium, after: Medium) -> Callable[[Fields], Fields]:
        operator = self.operator
        contrast = operator.sensitivity * (operator.on_mesh(before) - operator.on_mesh(after))
        return lambda u: u.times(contrast)

    def _slope(self, medium: Medium, name: str) -> Array | float:
        """Return the change of squared slowness that scatters as a unit of the parameter does."""
        return medium.slope(name, self.operator.omega)

    def _by_name(self, medium: Medium, image: Complex) -> Gradient:
        """Turn a gradient by the mesh's complex squared slowness into those by m and α."""
        folded = self.operator.fold(image)
        names = [name for name in self._names if name != "density"]
        return {name: (folded * self._slope(medium, name)).real for name in names}

    def gradient(self, medium: Medium, pairs: Iterable[tuple[Fields, Fields]]) -> Gradient:
        image = np.zeros(self.operator.mesh.size, complex)
        for u, z in pairs:
            kernels.correlate(self._inside, u, z, image)
            del u, z  # before the next block's solves
        return self._by_name(medium, image * self.operator.sensitivity)

    def curvature(self, medium: Medium, power: Real) -> Gradient:
        operator = self.operator
        power = power * self._inside * np.abs(operator.sensitivity) ** 2
        by_m = curvature_by_slowness(operator.acoustics, medium, operator.omega, power)
        return {name: by_m * np.abs(self._slope(medium, name)) ** 2 for name in self._names}


@dataclass(frozen=True, eq=False)
class ScaledMatrix(GridMatrix):
    """The matrix S A S, where A has the `tables` and `scales`, and S is the diagonal `sides`."""

    sides: Real | None = None

    @classmethod
    def of(cls, matrix: GridMatrix, sides: Real) -> "ScaledMatrix":
        own = matrix.shape, matrix.width, matrix.kinds, matrix.tables, matrix.scales
        return cls(*own, sides=sides)

    def stencils(self, rows: Index) -> Complex:
        assert self.sides is not None
        # An entry off the grid is zero, so any factor serves there.
        columns = self.sides.take(rows[:, None] + self.offsets, mode="clip")
        return super().stencils(rows) * (self.sides[rows, None] * columns)


class DensityDerivative(SlownessDerivative):
    """The derivative by "density" too. It enters M = R⁻¹ A R⁻¹ through R and the potential q.

    The potential has B⁻¹ in it, so a change of density anywhere acts on all nodes.
    """

    def __init__(self, operator: "Helmholtz", names: Sequence[str], free: Mask) -> None:
        super().__init__(operator, names, free)
        self.adjoint_nodes = self.forward_nodes = _listed(np.ones(operator.mesh.size, bool))

    def incident(self, w: Fields) -> Fields:
        return Fields(np.ascontiguousarray(w.at(None), complex))

    def scattering(self, before: Medium, after: Medium) -> Callable[[Fields], Fields]:
        old, new = self.operator.assemble(before), self.operator.assemble(after)
        return lambda w: Fields(old.times(w.values) - new.times(w.values))

    def _slope(self, medium: Medium, name: str) -> Array | float:
        if name == "density":  # It reflects a wave at normal incidence as the velocity does.
            return 2 * medium.m / medium["density"]
        return super()._slope(medium, name)

    def gradient(self, medium: Medium, pairs: Iterable[tuple[Fields, Fields]]) -> Gradient:
        operator, acoustics = self.operator, self.operator.acoustics
        root, matrix = acoustics.root_of(medium["density"]), operator.assemble(medium)
        sides = acoustics.at_unknowns(acoustics.root / root)
        image, by_sides = np.zeros((2, operator.mesh.size), complex)
        for incident, adjoint in pairs:
            w, z = incident.values, np.asarray(adjoint.at(None), complex)
            image += sides * np.einsum("ij,ij->i", z, operator.mass.times(sides[:, None] * w))
            by_sides += np.einsum("ij,ij->i", z, matrix.times(w))
            by_sides += np.einsum("ij,ij->i", w, matrix.transposed_times(z))
        image *= operator.sensitivity

        # The potential is q = bent/filtered, and both of those are linear in 1/root.
        on_surface = (root.size - len(image), 0)
        by_q = np.pad(-(image / operator.omega**2).real, on_surface).reshape(root.shape)
        bent, filtered = operator.stencil.applied(1 / root)
        by_inverse = operator.stencil.transposed(by_q / filtered)[0]
        by_inverse -= operator.stencil.transposed(by_q * bent / filtered**2)[1]
        by_logarithm = -by_inverse / root - np.pad(by_sides.real, on_surface).reshape(root.shape)
        by_density = acoustics.root_gradient(medium["density"], by_logarithm)
        return self._by_name(medium, image) | {"density": by_density}
