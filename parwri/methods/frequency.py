"""One frequency's operator, data and wavelet, for the sources of one rank."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Array, Complex, Index, Real, Sparse, dots, energy
from parwri.methods.engine import Engine
from parwri.physics.medium import Medium
from parwri.physics.survey import Spectra
from parwri.solvers.protocol import Fields, Loads, Solver

Estimate = Literal["shared", "each"]


class Scaled(NamedTuple):
    """A wavelet that is this `phase` factor times an unknown real number."""

    phase: complex


WaveletValue = complex | Estimate | Scaled


@dataclass(frozen=True, eq=False)
class Observed:
    """What a batch fits.

    wavelets: for each frequency, its value or how to estimate it.
    correction: (nf, ns, nr), what the mesh's data for a unit wavelet lack of the user's grid's.
    mixing: (ns', ns), to replace the sources by ns' mixtures of them.
    misfit, offset_weight: as the stage's keys.
    """

    spectra: Spectra
    wavelets: Sequence[WaveletValue]
    correction: Complex | None = None
    mixing: Real | None = None
    misfit: str = "l2"
    offset_weight: float = 0.0

    def slices(self, engine: Engine) -> list["FrequencySlice"]:
        return [FrequencySlice(engine, self, index) for index in engine.place.frequencies]


class Stations:
    """A sparse (count, n) `matrix`, on the few `nodes` that its stations touch."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = sp.csr_array(matrix)
        self.nodes: Index = np.unique(self.matrix.indices).astype(int)
        self._compact = self.matrix[:, self.nodes].astype(complex)

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def read(self, fields: Complex | Fields) -> Complex:
        """The values (k, count) of k `fields` (n, k)."""
        fields = fields.at(self.nodes) if isinstance(fields, Fields) else fields
        return (self._compact @ fields[self.nodes]).T

    def loads(self, strengths: Array) -> Loads:
        """The transpose of `read`, for `strengths` (k, count)."""
        return Loads(self.nodes, self._compact.T @ strengths.T)


class FrequencySlice:
    """Frequency number `index` of a batch.

    data, correction, mask (k, nr) and wavelet (k,) hold this rank's k sources, `own` of all ns.
    far (ns, nr) marks the traces beyond the sources' near field.
    trust, emphasis (k, nr): the traces' weights, as `ResidualCovariance` takes them.
    """

    def __init__(self, engine: Engine, observed: Observed, index: int) -> None:
        survey, wavelet = observed.spectra.survey, observed.wavelets[index]
        self.engine, self.index, self.survey = engine, index, survey
        self.omega = complex(observed.spectra.omega[index])
        self.operator = engine.operator(self.omega)
        self.points, sampling = self.operator.stations(survey)  # b and P
        read = np.unique(sampling.indices).astype(int)
        self.receivers = Stations(sampling[:, read] @ self.operator.mass.sparse(read))  # P B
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
        self.far = survey.far(engine.mesh.grid) if mixing is None else survey.mask[: len(data)]
        self.energy = energy(data * self.far)
        self.estimate = wavelet if isinstance(wavelet, str | Scaled) else None
        self._unit: dict[tuple[int, int], Loads] = {}
        self.misfit, self.trust = observed.misfit, np.ones(self.mask.shape)
        if survey.weights is not None:
            self.trust = survey.weights[self.own]
        self.emphasis: Real | float = 1.0
        if observed.offset_weight:
            distances = survey.distances
            self.emphasis = (
                distances[self.own] / distances[survey.mask].max()
            ) ** observed.offset_weight
        self.wavelet = np.full(len(self.data), 1 if self.estimate else wavelet, complex)

    def squared_slowness(self, medium: Medium) -> Array:
        """The squared slowness of `medium` at this frequency, on the mesh."""
        return self.operator.extend(medium.squared_slowness(self.omega))

    def sources(self, block: slice, unit: bool = False) -> Loads:
        """b = −w δ for a block of this rank's sources, or with `unit` −δ."""
        if (key := (block.start, block.stop)) not in self._unit:
            shots = Stations(self.points[self.own][block])
            self._unit[key] = shots.loads(np.eye(len(shots)))
        nodes, values = self._unit[key]
        return Loads(nodes, values if unit else values * self.wavelet[block])

    def fit_wavelet(self, numerator: Complex, denominator: Array) -> None:
        """Variable projection: each source's normal equation is denominator × w = numerator."""
        if self.estimate != "each":
            total = self.engine.place.team.sum(np.array([numerator.sum(), denominator.sum()]))
            numerator, denominator = total[:1], total[1:]
        if isinstance(self.estimate, Scaled):
            numerator = self.estimate.phase * (numerator / self.estimate.phase).real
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


class Green:
    """A(m)⁻¹ on blocks of k fields (n, k), from one factorization. G = B A⁻¹."""

    def __init__(self, freq: FrequencySlice, m: Array, solver: Solver | None = None) -> None:
        self._freq = freq
        self.solver = solver or freq.engine.solver(normal=False, owner=freq.index)
        self.solver.factor(freq.operator.matrix(m))

    def record(self, b: Complex | Loads | Fields) -> Complex:
        """P G b, (k, nr). A dense b is overwritten."""
        receivers = self._freq.receivers
        if isinstance(b, Fields):
            return receivers.read(self.solver.hold(b, wanted=receivers.nodes))
        return receivers.read(self.solver.solve(b, wanted=receivers.nodes))

    def transposed(self, y: Array, wanted: Index | None = None) -> Fields:
        """Gᵀ Pᵀ y for y (k, nr), at the `wanted` nodes or at all."""
        return self.solver.hold(self._freq.receivers.loads(y), True, wanted)

    def unit_data(self) -> Complex:
        """This rank's data for a unit wavelet, (k, nr)."""
        freq = self._freq
        return np.concatenate([self.record(freq.sources(b, unit=True)) for b in freq.blocks])
