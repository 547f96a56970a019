"""One frequency's operator, data and wavelet, for the sources of one rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Array, Complex, Real, dots, energy, multiply
from parwri.methods.engine import Engine
from parwri.physics.medium import Medium
from parwri.physics.survey import Spectra
from parwri.solvers.protocol import Solver

Estimate = Literal["shared", "each"]


@dataclass(frozen=True, eq=False)
class Observed:
    """What a batch fits.

    wavelets: for each frequency, its value or how to estimate it.
    correction: (nf, ns, nr), what the mesh's data for a unit wavelet lack of the user's grid's.
    mixing: (ns', ns), to replace the sources by ns' mixtures of them.
    """

    spectra: Spectra
    wavelets: Sequence[complex | Estimate]
    correction: Complex | None = None
    mixing: Real | None = None

    def slices(self, engine: Engine) -> list["FrequencySlice"]:
        return [FrequencySlice(engine, self, index) for index in engine.place.frequencies]


class FrequencySlice:
    """Frequency number `index` of a batch.

    data, correction, mask (k, nr) and wavelet (k,) hold this rank's k sources, `own` of all ns.
    far (ns, nr) marks the traces beyond the sources' near field.
    """

    def __init__(self, engine: Engine, observed: Observed, index: int) -> None:
        survey, wavelet = observed.spectra.survey, observed.wavelets[index]
        self.engine, self.index, self.survey = engine, index, survey
        self.omega = complex(observed.spectra.omega[index])
        self.operator = engine.operator(self.omega)
        self.points, self.sampling = self.operator.stations(survey)  # b and P
        self.observe = self.sampling @ self.operator.mass  # P B, since u = B w
        data = np.where(survey.mask, observed.spectra.values[index], 0)
        correction = (
            np.zeros_like(data) if observed.correction is None else observed.correction[index]
        )
        if (mixing := observed.mixing) is not None:
            self.points = sp.csr_array(mixing) @ self.points
            data, correction = mixing @ data, mixing @ correction
        self.own, self.blocks = engine.place.own(len(data)), engine.blocks(len(data))
        self.data, self.correction, self.mask = (
            data[self.own],
            correction[self.own],
            survey.mask[self.own],
        )
        self.far = survey.mask[: len(data)] if mixing is not None else survey.far(engine.mesh.grid)
        self.energy = energy(data * self.far)
        self.estimate = wavelet if isinstance(wavelet, str) else None
        self.wavelet = np.full(len(self.data), 1 if self.estimate else wavelet, complex)

    def squared_slowness(self, medium: Medium) -> Array:
        """The squared slowness of `medium` at this frequency, on the mesh."""
        return self.operator.extend(medium.squared_slowness(self.omega))

    def add_sources(self, block: slice, fields: Complex | None, unit: bool = False) -> Complex:
        """`fields` + b for a block, where b = −w δ, or with `unit` −δ."""
        points = self.points[self.own][block].tocoo()
        out = np.zeros(points.shape, complex) if fields is None else fields.copy()
        out[points.row, points.col] += points.data * (
            1 if unit else self.wavelet[block][points.row]
        )
        return out

    def sample(self, u: Complex) -> Complex:
        """P u, (k, nr)."""
        return multiply(self.sampling, u)

    def fit_wavelet(self, numerator: Complex, denominator: Array) -> None:
        """Variable projection: each source's normal equation is denominator × w = numerator."""
        if self.estimate == "shared":
            total = self.engine.place.team.sum(np.array([numerator.sum(), denominator.sum()]))
            numerator, denominator = total[:1], total[1:]
        self.wavelet[:] = numerator / np.where(denominator == 0, 1, denominator)

    def residual(self, unit: Complex) -> Complex:
        """d − w × `unit`, corrected, at the far traces. An unknown wavelet is fitted first."""
        far = self.far[self.own]
        unit = (unit + self.correction) * far
        if self.estimate:
            self.fit_wavelet(dots(unit, self.data), dots(unit, unit).real)
        return self.data * far - self.wavelet[:, None] * unit

    def miss(self, fitted: Complex) -> Complex:
        """d − P u at the live traces, for `fitted` = P u on the mesh."""
        return (self.data - fitted - self.wavelet[:, None] * self.correction) * self.mask

    def gather(self, rows: Array) -> Array:
        """This rank's `rows` and its team's, for all sources."""
        whole = np.zeros((self.points.shape[0], *rows.shape[1:]), rows.dtype)
        whole[self.own] = rows
        return self.engine.place.team.sum(whole)


class Block(NamedTuple):
    """Reconstructed wavefields u and source extensions s (k, n) of some of a rank's sources."""

    sources: slice
    u: Complex
    s: Complex


class Green:
    """G = B A(m)⁻¹ on blocks of sources (k, n), from one factorization."""

    def __init__(self, freq: FrequencySlice, m: Array, solver: Solver | None = None) -> None:
        self._freq = freq
        self._solver = solver or freq.engine.solver(normal=False)
        self._solver.factor(freq.operator.matrix(m))

    def __call__(self, b: Complex) -> Complex:
        return multiply(self._freq.operator.mass, self._solver.solve(b))

    def record(self, b: Complex) -> Complex:
        """P G b, (k, nr)."""
        return multiply(self._freq.observe, self._solver.solve(b))

    def transposed(self, fields: Complex) -> Complex:
        """Gᵀ `fields`."""
        return self._freq.operator.transposed(self._solver, fields)

    def backpropagate(self, y: Complex) -> Complex:
        """Gᴴ Pᴴ y, (k, n)."""
        field = self.transposed(multiply(self._freq.sampling.T, y.conj()))
        return np.conjugate(field, out=field)

    def unit_data(self) -> Complex:
        """This rank's data for a unit wavelet, (k, nr)."""
        freq = self._freq
        return np.concatenate([self.record(freq.add_sources(b, None, True)) for b in freq.blocks])
