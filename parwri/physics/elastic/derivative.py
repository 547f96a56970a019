"""The derivative of the elastic operator by the rock's parameters."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from parwri.arrays import Complex, Real
from parwri.earth.medium import Medium
from parwri.physics.elastic.rock import SCALE
from parwri.physics.protocol import Gradient
from parwri.solvers.protocol import Fields

if TYPE_CHECKING:
    from parwri.physics.elastic.operator import ElasticOperator


class ElasticDerivative:
    """The derivative by "m", "vs", "alpha" and "density" of the rock. The sea does not change."""

    def __init__(self, operator: "ElasticOperator", names: Sequence[str]) -> None:
        self._operator, self._names = operator, names
        mesh = operator.elastics.mesh
        self.forward_nodes = np.arange(mesh.sea_nodes * mesh.shape[1], mesh.size)
        self.adjoint_nodes = self.forward_nodes

    def _in_rock(self, fields: Fields) -> Complex:
        """Return this rank's solutions, with zeros in the sea, where they may hold anything."""
        values = np.array(fields.at(self.forward_nodes), complex)
        values[: self.forward_nodes[0]] = 0
        return values

    def incident(self, w: Fields) -> Fields:
        return Fields(self._in_rock(w))

    def scattering(self, before: Medium, after: Medium) -> Callable[[Fields], Fields]:
        matrix = self._operator.difference(before, after)
        return lambda w: Fields(matrix.times(w.values))

    def gradient(self, medium: Medium, pairs: Iterable[tuple[Fields, Fields]]) -> Gradient:
        operator, rock = self._operator, self._operator.rock
        weights = np.zeros(operator.pattern.starts[-1], complex)
        for w, z in pairs:
            operator.pattern.correlate(self._in_rock(z), w.values, weights)
            del w, z  # before the next block's solves
        by, moduli = rock.transposed(operator.rock_blocks(weights)), rock.moduli(medium)
        slowness = medium.squared_slowness(operator.omega)
        stiffness = moduli.density / slowness  # λ + 2μ
        by_both = by.lam * moduli.lam + by.mu * moduli.mu  # by the logarithm of a factor on both
        found = {}
        for name in self._names:
            if name == "m":
                found[name] = -by.lam * stiffness / medium.m
            elif name == "vs":
                found[name] = (by.mu - 2 * by.lam) * 2 * stiffness * medium.m * medium["vs"]
            elif name == "alpha":
                found[name] = -by_both * medium.slope(name, operator.omega) / slowness
            else:
                found[name] = by_both / moduli.density + by.density
        return {name: gradient.real for name, gradient in found.items()}

    def _relative_slope(self, medium: Medium, name: str) -> Real:
        """Return about the share by which a unit of a parameter changes the waves' stiffness."""
        if name == "vs":
            return 2 / medium.slowest
        if name == "density":
            return 2 / medium["density"]
        return np.abs(medium.slope(name, self._operator.omega)) / medium.m

    def _scattered(self, medium: Medium, power: Real) -> Gradient:
        """Integrate a `power` times the squared change of M per unit area, over each cell.

        A wave's strain energy equals its kinetic energy, so a modulus scatters as ω² ρ does.
        """
        operator = self._operator
        inertia = np.abs(SCALE * operator.rock.moduli(medium).density * operator.omega**2)
        common = operator.integral(power) * inertia**2
        return {name: common * self._relative_slope(medium, name) ** 2 for name in self._names}

    def curvature(self, medium: Medium, power: Real) -> Gradient:
        area = (np.pi / self._operator.omega.real) ** 2 * medium.velocity * medium.slowest
        # The probes' fields are those of A, which are L times those of M.
        found = self._scattered(medium, power / self._operator.left_diagonal**2)
        return {name: area * each for name, each in found.items()}

    def illumination(self, medium: Medium, power: Real) -> Gradient:
        """Return about Σ ‖δA w‖² for a smooth change of one, from the `power` Σ |w|²."""
        mass_per_area = -SCALE * self._operator.elastics.density
        return {name: x / mass_per_area for name, x in self._scattered(medium, power).items()}
