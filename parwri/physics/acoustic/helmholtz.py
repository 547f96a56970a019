"""The discrete Helmholtz operator A(m) = C (Δ + diag(ω²m − q) B) (Aghamiry et al. 2019, eq. 3).

C is the absorbing layers' stretch, and q the potential of density and topography.
A w = b gives the wavefield u = B w. Applying the mass matrix B there makes the Green's operator
G = B A⁻¹ symmetric, because Δ and B commute. So reciprocity is exact, and
∂(A w)/∂m = ω² C diag(u) stays diagonal.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from parwri.arrays import Array, Complex, Mask, Real, Sparse
from parwri.earth.medium import Medium
from parwri.earth.mesh import Mesh
from parwri.physics.acoustic.derivatives import DensityDerivative, ScaledMatrix, SlownessDerivative
from parwri.physics.acoustic.equation import Acoustics
from parwri.physics.acoustic.stencil import Axes, Weights, fit_invertible, fit_stencil
from parwri.physics.protocol import Derivative
from parwri.solvers.matrix import GridMatrix
from parwri.survey.geometry import Survey
from parwri.timing import clock


def _stretch(x: Real, mesh: Mesh, axis: int, omega: complex, speed: float) -> Complex:
    """Return the absorbing layers' stretch s = 1 + (½ + i) σ/ω at fractional nodes `x`.

    The real part absorbs the evanescent field. Without it, low frequencies recorded along an
    edge are 10% wrong. The constants gave the least error on such grazing waves.
    """
    depth = np.maximum(x - (mesh.inner[axis] - 1), 0)
    if not (mesh.free_surface and axis == 0):
        depth += np.maximum(-x, 0)
    sigma = 4 * speed / mesh.spacing[axis] * (depth / mesh.pml) ** 2.5
    return 1 + (0.5 + 1j) * sigma / omega


class Helmholtz:
    """The `ScalarOperator` at one angular frequency ω (rad/s; Im ω is time damping).

    The stencil's weights and the absorbing layers do not depend on m, so A stays linear in it.
    In 2D, the field may vary across the plane as cos(k_y y), for a complex `wavenumber` (rad/m).
    """

    def __init__(self, acoustics: Acoustics, omega: complex, wavenumber: complex = 0) -> None:
        mesh, speeds = acoustics.mesh, acoustics.speeds
        self.mesh, self.acoustics, self.omega = mesh, acoustics, omega
        self._wavenumber = wavenumber
        with clock.phase("assembly"):
            # A uniform elliptic anisotropy is a change of the horizontal scale.
            scale = acoustics.thomsen.stretch**-0.5 if acoustics.thomsen else 1
            spacing = [h * (scale if axis else 1) for axis, h in enumerate(mesh.spacing)]
            # The margin keeps the fit well posed in a homogeneous medium.
            self._band = tuple(spacing), 0.9 * omega.real / speeds[1], 1.05 * omega.real / speeds[0]
            fit = fit_invertible if acoustics.surface or acoustics.thomsen else fit_stencil
            self.stencil = stencil = fit(*self._band)
            speed = math.sqrt(speeds[0] * speeds[1])
            stretches, self._differences, kinds = [], [], np.zeros((), np.int32)
            self._stretches = []  # for each axis, s before, at and after its kinds of node
            for axis in range(mesh.grid.ndim):
                x = np.array(mesh.nodes(axis), float)
                before, s, after = (
                    _stretch(x + d, mesh, axis, omega, speed) for d in (-0.5, 0, 0.5)
                )
                t = np.array([1 / before, -1 / before - 1 / after, 1 / after]).T / s[:, None]
                t[0, 0] = t[-1, 2] = 0
                new = np.append(True, (t[1:] != t[:-1]).any(axis=1))
                kinds = np.add.outer(kinds * new.sum(), np.cumsum(new) - 1).astype(np.int32)
                stretches.append(s)
                self._differences.append(t[new])
                self._stretches.append(np.array([before, s, after])[:, new])
            self._kinds, self._at_nodes = kinds.ravel(), stretches
            self.sensitivity: Complex = omega**2 * self._c  # L = diag(sensitivity × u)
            self.mass = self._grid_matrix(stencil.mass)
            self._laplacian = self._grid_matrix(self._with_y(stencil.laplacian))
            self._potential = self._make_potential()

    @property
    def _c(self) -> Complex:
        return reduce(np.multiply.outer, self._at_nodes).ravel()

    def _make_potential(self) -> Real | float:
        return self.acoustics.potential(self.stencil, self.acoustics.root)

    def _with_y(self, weights: Weights) -> Mapping[Axes, complex]:
        """Return the `weights` of a Laplacian in the plane, with ∂²/∂y² = −k_y² added."""
        thomsen = self.acoustics.thomsen
        square = self._wavenumber**2 * (thomsen.stretch if thomsen else 1)
        return {s: weights.get(s, 0) - square * mass for s, mass in self.stencil.mass.items()}

    def _grid_matrix(self, weights: Mapping[Axes, complex]) -> GridMatrix:
        """Return Σ_S weight_S Π_{i∈S} Tᵢ, with Tᵢ the stretched second difference."""
        ndim = self.mesh.grid.ndim
        core = np.zeros((2,) * ndim, complex)
        for chosen in itertools.product((0, 1), repeat=ndim):
            core[chosen] = weights.get(tuple(np.flatnonzero(chosen)), 0)
        values: Array = core
        for t in self._differences:
            values = np.tensordot(
                values, np.array([np.broadcast_to([0, 1, 0], t.shape), t]), (0, 0)
            )
        table = values.transpose(*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2)).reshape(
            -1, 3**ndim
        )
        return GridMatrix(self.mesh.shape, 1, self._kinds, (np.ascontiguousarray(table),))

    def _with_potential(self, m: Array, potential: Real | float) -> GridMatrix:
        with clock.phase("assembly"):
            # In this form, the sensitivity ω² C is the only array that the operator must hold.
            square = self.omega**2
            scales = self.sensitivity, self.sensitivity * (m - potential / square)
            tables = self._laplacian.tables[0] / square, *self.mass.tables
            return replace(self.mass, tables=tables, scales=scales)

    def matrix(self, m: Array) -> GridMatrix:
        return self._with_potential(m, self._potential)

    def on_mesh(self, medium: Medium) -> Array:
        return self.extend(medium.squared_slowness(self.omega))

    def assemble(self, medium: Medium) -> GridMatrix:
        """Return A. For a density other than the equation's own, return R⁻¹ A R⁻¹.

        R is the root of the ratio of the two densities. It goes into the matrix so that the
        stations' rows can stay those of the equation's density.
        """
        acoustics, density = self.acoustics, medium.parameters.get("density")
        if (
            density is None
            or acoustics.density is None
            or np.array_equal(density, acoustics.density)
        ):
            return self.matrix(self.on_mesh(medium))
        root = acoustics.root_of(density)
        matrix = self._with_potential(self.on_mesh(medium), acoustics.potential(self.stencil, root))
        return ScaledMatrix.of(matrix, acoustics.at_unknowns(acoustics.root / root))

    def derivative(self, names: Sequence[str], free: Mask) -> Derivative:
        if "density" in names:
            return DensityDerivative(self, names, free)
        return SlownessDerivative(self, names, free)

    def stations(self, survey: Survey) -> tuple[Sparse, Sparse]:
        return self.acoustics.stations(survey, self.omega, self._wavenumber)

    def extend(self, model: Array) -> Array:
        return self.acoustics.extend(model)

    def fold(self, field: Array) -> Array:
        return self.acoustics.fold(field)

    def lump(self, diagonal: Real) -> Real:
        return self.acoustics.lump(diagonal)
