"""One frequency's operator, data and wavelet, for the sources of one rank."""

from typing import Literal

import numpy as np

from parwri.arrays import Array, Complex, Sparse
from parwri.methods.engine import Engine
from parwri.physics.helmholtz import Helmholtz
from parwri.physics.survey import Spectra
from parwri.solvers.protocol import Solver

Estimate = Literal["shared", "each"] | None


def multiply(matrix: Sparse, fields: Complex) -> Complex:
    """The sparse `matrix` times each row of `fields` (k, n), without transposing them."""
    out = np.empty((len(fields), matrix.shape[0]), complex)
    for row, field in zip(out, fields, strict=True):
        row[:] = matrix @ field
    return out


class Green:
    """G = B A(m)⁻¹ on blocks of sources (k, n), from one factorization."""

    def __init__(self, helmholtz: Helmholtz, m: Array, solver: Solver) -> None:
        self._mass, self._solver = helmholtz.mass, solver
        solver.factor(helmholtz.matrix(m))

    def __call__(self, b: Complex) -> Complex:
        return multiply(self._mass, self._solver.solve(b))

    def adjoint(self, x: Complex) -> Complex:
        """Gᴴx. G is symmetric, so the same factors serve."""
        return self(x.conj()).conj()


class Channel:
    """Frequency number `index` of `spectra`.

    data, mask (k, nr) and wavelet (k,) hold this rank's k sources, `own` of all ns.
    """

    def __init__(
        self,
        engine: Engine,
        spectra: Spectra,
        index: int,
        speeds: tuple[float, float],
        wavelet: complex | Estimate,
    ) -> None:
        survey = self.survey = spectra.survey
        self.engine, self.index = engine, index
        self.helmholtz = Helmholtz(engine.mesh, complex(spectra.omega[index]), speeds)
        self.sampling = engine.mesh.sampling(survey.receivers)  # P
        self.points = self.helmholtz.point_sources(survey.sources)
        self.own = engine.place.own(len(survey.sources))
        self.blocks = engine.blocks(len(survey.sources))
        self.mask = survey.mask[self.own]
        self.data = np.where(self.mask, spectra.values[index, self.own], 0)
        self.estimate: Estimate = wavelet if isinstance(wavelet, str) else None
        self.wavelet = np.full(len(self.data), 1 if self.estimate else wavelet, complex)

    def green(self, m: Array) -> Green:
        return Green(self.helmholtz, m, self.engine.solver(normal=False))

    def impulses(self, block: slice) -> Complex:
        """The sources −δ of a block, for a unit wavelet."""
        return self.points[self.own][block].astype(complex).toarray()

    def sources(self, block: slice) -> Complex:
        """b = −w δ for a block."""
        return self.points[self.own][block].multiply(self.wavelet[block, None]).toarray()

    def sample(self, u: Complex) -> Complex:
        """P u, (k, nr)."""
        return multiply(self.sampling, u)

    def inject(self, y: Complex) -> Complex:
        """Pᵀ y, (k, n)."""
        return multiply(self.sampling.T, y)

    def fit_wavelet(self, numerator: Complex, denominator: Array) -> None:
        """Variable projection: each source's normal equation is denominator × w = numerator."""
        if self.estimate == "shared":
            total = self.engine.place.team.sum(np.array([numerator.sum(), denominator.sum()]))
            numerator, denominator = total[:1], total[1:]
        self.wavelet[:] = numerator / np.where(denominator == 0, 1, denominator)

    def predict(self, green: Green) -> Complex:
        """P G (−δ): this rank's data for a unit wavelet, (k, nr)."""
        return np.concatenate([self.sample(green(self.impulses(b))) for b in self.blocks])
