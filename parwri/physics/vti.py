"""Known VTI anisotropy: an equation for P waves alone, linear in the vertical squared slowness m.

With X = (1 + 2ε)(kx² + ky²), Z = kz², k² = ω²m and e = 2(ε − δ)/(1 + 2ε), Alkhalifah's (2000)
acoustic relation is X + Z − e XZ/k² = k². Like Operto and others (2014), we take its elliptic part
and a correction. For e > 0 that relation has a second branch, the false shear wave, which is also
what makes absorbing layers unstable. So we use

    X + Z + g (X − Z)²/k² = (1 + g) k²,    g = 2(1 − √(1 − e))/e − 1,

which has no such branch, is exact along the axes and for X = Z, and differs by O(e³) between.
The k² under the correction is that of the batch's first model, k₀². The right-hand side becomes
(1 + 2g) k² − g k₀², which keeps both axes' velocities right to first order as m moves away.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Array, Real
from parwri.physics.acoustics import Acoustics
from parwri.physics.helmholtz import Helmholtz
from parwri.physics.stencil import fit_horizontal
from parwri.solvers.matrix import GridMatrix
from parwri.timing import clock

_TAPER = 4.0  # cells. A fourth-order term would ask for a second condition on a sloping surface.


class VTI(Helmholtz):
    """G = B M⁻¹ Bᵀ with a symmetric M = Bᵀ A, which reaches two nodes each way.

    Only that product is sparse once ε varies, and it keeps reciprocity exact.
    """

    def __init__(self, acoustics: Acoustics, omega: complex, wavenumber: complex = 0) -> None:
        thomsen, medium = acoustics.thomsen, acoustics.medium
        assert thomsen is not None and medium is not None
        epsilon, delta = map(acoustics.within, (thomsen.epsilon, thomsen.delta))
        self._excess = (1 + 2 * epsilon) / thomsen.stretch - 1  # over the stencil's own stretch
        super().__init__(acoustics, omega, wavenumber)
        e = np.minimum(2 * (epsilon - delta) / (1 + 2 * epsilon), 1)
        if acoustics.ground is not None:
            cells = acoustics.ground.cover.ravel() / max(self.mesh.spacing)
            e *= np.sin(np.pi / 2 * np.clip((cells - 1) / _TAPER, 0, 1)) ** 2
        g = 2 / (1 + np.sqrt(1 - np.maximum(e, 0))) - 1
        first = omega**2 * acoustics.within(medium.squared_slowness(omega))
        self.sensitivity = self.sensitivity * (1 + 2 * g)
        self._potential = self._potential + self._c * g * first
        with clock.phase("assembly"):
            self._left = sp.csr_array(self.mass.sparse().T)
            h, whole, c = (
                self._grid_matrix(self._with_y(self._horizontal)).sparse(),
                self._laplacian.sparse(),
                self._c,
            )
            z, ratio = whole - h, 1 + self._excess
            r = sp.diags_array(ratio) @ h - z
            half = self._left @ sp.diags_array(c * self._excess) @ h
            half += h.T @ sp.diags_array(c * np.minimum(e, 0) * ratio / first) @ z
            self._added = (half + half.T) / 2 - r.T @ sp.diags_array(c * g / first) @ r

    def _make_potential(self) -> Array:
        self._horizontal = fit_horizontal(self._stencil, *self._band)
        excess = self._excess.reshape(self.mesh.shape)

        def beyond(field: Real) -> Real:
            rows = np.maximum(np.arange(len(excess) - len(field), len(excess)), 0)
            return excess[rows] * self._stencil.applied(field, self._horizontal)[0]

        return self._acoustics.potential(self._stencil, beyond)

    def matrix(self, m: Array) -> GridMatrix:
        with clock.phase("assembly"):
            product = self._left @ super().matrix(m).sparse() + self._added
            found = GridMatrix.from_sparse(self.mesh.shape, product)
            assert found is not None
            return replace(found, left=self._left)


def wave_operator(acoustics: Acoustics, omega: complex, wavenumber: complex = 0) -> Helmholtz:
    plain = acoustics.thomsen is None or acoustics.thomsen.uniform
    return (Helmholtz if plain else VTI)(acoustics, omega, wavenumber)
