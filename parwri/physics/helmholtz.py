"""The discrete Helmholtz operator A(m) = C (Δ + diag(ω²m − q) B) (Aghamiry et al. 2019, eq. 3).

C is the absorbing layers' stretch, and q the density's potential. A w = b gives the wavefield
u = B w. Applying the mass matrix B there makes the Green's operator G = B A⁻¹ symmetric, because
Δ and B commute. So reciprocity is exact, and ∂(A w)/∂m = ω² C diag(u) stays diagonal.
"""

import itertools
import math
from functools import reduce

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Array, Complex, Real, Sparse
from parwri.physics.acoustics import Acoustics
from parwri.physics.mesh import Mesh
from parwri.physics.stencil import Axes, fit_stencil
from parwri.physics.survey import Survey
from parwri.timing import clock


def _stretch(x: Real, mesh: Mesh, axis: int, omega: complex, speed: float) -> Complex:
    """The absorbing layers' stretch s = 1 + (½ + i) σ/ω at the fractional node indices `x`.

    The real part absorbs the evanescent field. Without it, low frequencies recorded along an
    edge are 10% wrong. The constants gave the least error on such grazing waves.
    """
    depth = np.maximum(x - (mesh.inner[axis] - 1), 0)
    if not (mesh.free_surface and axis == 0):
        depth += np.maximum(-x, 0)
    sigma = 4 * speed / mesh.spacing[axis] * (depth / mesh.pml) ** 2.5
    return 1 + (0.5 + 1j) * sigma / omega


class Helmholtz:
    """The `WaveOperator` at one angular frequency ω (rad/s; Im ω is time damping).

    The stencil's weights and the absorbing layers do not depend on m, so A stays linear in it.
    """

    def __init__(self, acoustics: Acoustics, omega: complex) -> None:
        mesh, speeds = acoustics.mesh, acoustics.speeds
        self.mesh, self._acoustics = mesh, acoustics
        with clock.phase("assembly"):
            # The margin keeps the fit well posed in a homogeneous medium.
            stencil = fit_stencil(
                mesh.spacing, 0.9 * omega.real / speeds[1], 1.05 * omega.real / speeds[0]
            )
            speed = math.sqrt(speeds[0] * speeds[1])
            stretches, self._differences = [], []
            for axis in range(mesh.grid.ndim):
                x = np.array(mesh.nodes(axis), float)
                before, s, after = (
                    _stretch(x + d, mesh, axis, omega, speed) for d in (-0.5, 0, 0.5)
                )
                stretches.append(s)
                self._differences.append(
                    np.array([1 / before, -1 / before - 1 / after, 1 / after]) / s
                )
            c = reduce(np.multiply.outer, stretches).ravel()
            self.sensitivity: Complex = omega**2 * c  # L = diag(sensitivity × u)
            self._pattern()
            self.mass = self._matrix(self._values(stencil.mass))
            self._stiffness = self._values(stencil.laplacian) * np.repeat(c, self._lengths)
            q = acoustics.potential(stencil)
            self._stiffness -= np.repeat(c * q, self._lengths) * self.mass.data

    def _pattern(self) -> None:
        """The CSR pattern of the 3ᵈ-point stencil, which every matrix here shares."""
        shape = self.mesh.shape
        index = np.pad(np.arange(self.mesh.size).reshape(shape), 1, constant_values=-1)
        windows = np.lib.stride_tricks.sliding_window_view(index, (3,) * len(shape))
        columns = windows.reshape(self.mesh.size, -1)
        self._present = columns >= 0
        self._lengths = self._present.sum(axis=1)
        self._indices = columns[self._present].astype(np.int32)
        self._indptr = np.concatenate([[0], np.cumsum(self._lengths)]).astype(np.int32)

    def _values(self, weights: dict[Axes, float]) -> Complex:
        """CSR values of Σ_S weight_S Π_{i∈S} Tᵢ, with Tᵢ the stretched second difference."""
        ndim = self.mesh.grid.ndim
        core = np.zeros((2,) * ndim)
        for chosen in itertools.product((0, 1), repeat=ndim):
            core[chosen] = weights.get(tuple(np.flatnonzero(chosen)), 0)
        values: Array = core
        for t in self._differences:
            identity = np.broadcast_to([0, 1, 0], t.T.shape)
            values = np.tensordot(values, np.array([identity, t.T]), (0, 0))
        nodes_first = (*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2))
        return values.transpose(nodes_first).reshape(self.mesh.size, -1)[self._present]

    def _matrix(self, values: Complex) -> Sparse:
        return sp.csr_array((values, self._indices, self._indptr), (self.mesh.size,) * 2)

    def matrix(self, m: Array) -> Sparse:
        with clock.phase("assembly"):
            scale = np.repeat(self.sensitivity * m, self._lengths)
            return self._matrix(self._stiffness + scale * self.mass.data)

    def stations(self, survey: Survey) -> tuple[Sparse, Sparse]:
        return self._acoustics.stations(survey)

    def extend(self, model: Array) -> Array:
        return self._acoustics.resampler.extend(model)

    def fold(self, field: Array) -> Array:
        return self._acoustics.resampler.fold(field)

    def lump(self, diagonal: Real) -> Real:
        return self._acoustics.resampler.lump(diagonal)
