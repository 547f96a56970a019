"""One frequency's operator, data and wavelet, for the gathers of one rank."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Array, Complex, Index, Real, Sparse, energy
from parwri.earth.medium import Medium
from parwri.misfits.wavelet import WaveletEstimation
from parwri.parallel.layout import Holding, Place, redistribute
from parwri.simulation.direct.engine import Engine
from parwri.simulation.direct.sampling import ShotBlock, point_loads, receiver_rows, touched
from parwri.simulation.point_sources import PointSourceCorrection
from parwri.solvers.protocol import Fields, Loads, Premultiplied
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey


@dataclass(frozen=True, eq=False)
class Mixture:
    """Sources that are the combinations `matrix` (ns', ns) of those of a `survey`."""

    matrix: Real
    survey: Survey


@dataclass(frozen=True, eq=False)
class Observed:
    """What a batch fits.

    correction: (nf, n), what the mesh's data for a unit wavelet lack of the user's grid's.
    mixture: where the spectra are those of mixed sources.
    misfit, offset_weight: as the stage's keys.
    equalized: where phases alone are fitted, all traces count alike.
    point_correction: for point sources on a 2D grid. The spectra are then divided by its scales.
    """

    spectra: Spectra
    signature: WaveletEstimation
    correction: Complex | None = None
    mixture: Mixture | None = None
    misfit: str = "l2"
    offset_weight: float = 0.0
    point_correction: PointSourceCorrection | None = None
    equalized: bool = False
    _sliced: list[tuple[Place, Complex]] = field(default_factory=list, init=False)

    def _for_team(self, place: Place, values: Complex) -> Complex:
        """A team's ranks get its frequencies of the gathers that they solve for."""
        spectra, survey = self.spectra, self.spectra.survey
        home = Holding(range(len(spectra.frequency)), spectra.span)
        wanted = Holding(place.frequencies, survey.span(place.own(len(survey.sources))))
        return redistribute(place.world, values, home, wanted)

    def correct(self, change: Complex) -> None:
        """Adds to the `correction`, in all slices too. Collective."""
        assert self.correction is not None
        self.correction[:] += change
        for place, correction in self._sliced:
            correction += self._for_team(place, change)

    def slices(self, engine: Engine) -> list["FrequencySlice"]:
        """Collective."""
        place = engine.place
        data = self._for_team(place, self.spectra.values)
        correction = np.zeros_like(data)
        if self.correction is not None:
            correction = self._for_team(place, self.correction)
            self._sliced.append((place, correction))
        rows = zip(place.frequencies, data, correction, strict=True)
        return [FrequencySlice(engine, self, *row) for row in rows]


class Acquisition:
    """The stations of this rank's k gathers, in the operator of a batch's frequency `index`.

    own, span: the gathers and their n traces, among the `survey`'s. local: their own survey.
    wavenumber: k_y (rad/m), for one term of a point source on a 2D grid.
    points: the sources b for a unit wavelet, (k, nodes). sampling: P, for `local`'s receivers.
    """

    def __init__(
        self,
        engine: Engine,
        survey: Survey,
        index: int,
        omega: complex,
        wavenumber: complex = 0j,
        mixture: Mixture | None = None,
    ) -> None:
        self.engine, self.survey, self.index, self.omega = engine, survey, index, omega
        self.team, self.wavenumber = engine.place.team, wavenumber
        self.wavelength = 2 * np.pi * engine.speed / omega.real  # the shortest (m)
        self.operator = engine.operator(omega, wavenumber)
        self.own = engine.place.own(len(survey.sources))
        self.span, self.local = survey.span(self.own), survey.part(self.own)
        self.points, sampling = self.operator.stations(self.local)
        if mixture is not None:
            unmixed = self.operator.stations(mixture.survey)[0]
            self.points = sp.csr_array(mixture.matrix[self.own]) @ unmixed
        self.sampling = receiver_rows(sampling)
        self.blocks = [self._block(sources) for sources in engine.blocks(len(survey.sources))]
        self._unit_sources: dict[tuple[int, int], Loads] = {}

    def _block(self, sources: slice) -> ShotBlock:
        traces = self.local.span(sources)
        return ShotBlock(
            sources,
            traces,
            self.local.receiver[traces],
            self.local.shot[traces] - sources.start,
            self.sampling,
            self.operator.mass,
            self.engine.place.group,
        )

    def squared_slowness(self, medium: Medium) -> Array:
        """The squared slowness of `medium` at this frequency, on the mesh."""
        return self.operator.extend(medium.squared_slowness(self.omega))

    def unit_sources(self, block: ShotBlock) -> Loads:
        """b = −δ."""
        key = block.sources.start, block.sources.stop
        if key not in self._unit_sources:
            points = self.points[block.sources]
            self._unit_sources[key] = point_loads(points, np.eye(points.shape[0]))
        return self._unit_sources[key]

    def with_mass(self, sampling: Sparse) -> Sparse:
        """P B, which reads the solver's w where the `sampling` P reads the wavefield u = B w."""
        near = touched(sampling)
        return sp.csr_array(sampling[:, near] @ self.operator.mass.sparse(near))


class FrequencySlice(Acquisition):
    """With the data. All arrays are this rank's, over its n traces or its k gathers.

    spectra: this frequency (`hertz`) alone, as the team shares it. data, wavelet: its one row.
    far: the traces beyond the sources' near field. mask: those that are being fitted.
    trust: their weights. emphasis: a smooth factor on their residuals.
    energy, count: of the far traces of all ranks.
    """

    def __init__(
        self, engine: Engine, observed: Observed, index: int, data: Complex, correction: Complex
    ) -> None:
        whole, survey = observed.spectra, observed.spectra.survey
        omega = complex(whole.omega[index])
        super().__init__(engine, survey, index, omega, mixture=observed.mixture)
        row = slice(index, index + 1)
        self.spectra = Spectra(
            survey, whole.frequency[row], whole.damping[row], data[None], self.team
        )
        self.hertz = float(whole.frequency[index])
        self.data, self.correction = data, correction
        self.signature, self.misfit = observed.signature, observed.misfit
        self.point_sources = observed.point_correction is not None
        self.wavelet = self.spectra.wavelet[0]
        self.wavelet[:] = self.signature.assumed(self.omega, self.local)
        self.mask = np.ones(len(data), bool)
        self.far, self.trust = self.mask, self.spectra.weights
        if not observed.mixture:  # whose sources have no positions
            self.far = self.spectra.far(engine.mesh.grid, self.point_sources)
            if observed.point_correction is not None:
                self.trust = self.trust * observed.point_correction.trust(self.local)
        self.energy, self.count = self.team.sum(np.array([energy(data[self.far]), self.far.sum()]))
        self.longest = (observed.mixture or self).survey.longest  # path (m)
        self.emphasis: Real | float = 1.0
        if observed.offset_weight:
            self.emphasis = (self.local.distances / self.longest) ** observed.offset_weight

    @cached_property
    def offsets(self) -> Real:
        return self.local.offsets

    def dots(self, a: Complex, b: Complex) -> Complex:
        """aᴴb for each gather."""
        return self.spectra.sums(a.conj() * b)

    def times_wavelet(self, values: Complex) -> Complex:
        return self.wavelet[self.local.shot] * values

    def sources(self, block: ShotBlock) -> Loads:
        """b = −w δ."""
        nodes, values = self.unit_sources(block)
        return Loads(nodes, values * self.wavelet[block.sources])

    def set_wavelet(self, numerator: Complex, denominator: Real) -> None:
        self.wavelet[:] = self.signature.fit(self.omega, numerator, denominator, self.spectra)

    def fit_wavelet(self, data: Complex, unit: Complex, weighted: Complex) -> None:
        """Minimise the norm C⁻¹ of `data` − w × `unit`, where `weighted` is C⁻¹ `unit`."""
        self.set_wavelet(self.dots(weighted, data), self.dots(weighted, unit).real)

    def residual(self, unit: Complex) -> Complex:
        """d − w × `unit`, corrected, at the far traces. An unknown wavelet is fitted first."""
        unit = (unit + self.correction) * self.far
        self.fit_wavelet(self.data, unit, unit)
        return self.data * self.far - self.times_wavelet(unit)

    def miss(self, fitted: Complex) -> Complex:
        """d − P u at the traces of the mask, for `fitted` = P u on the mesh."""
        return (self.data - fitted - self.times_wavelet(self.correction)) * self.mask


class Green:
    """A(m)⁻¹ on blocks of k fields (nodes, k), from one factorization. G = B A⁻¹.

    If `passing`, only the `unit_data` are wanted, for which a nearby model's factors may do.
    """

    def __init__(
        self,
        freq: Acquisition,
        m: Array,
        solver: Premultiplied | None = None,
        passing: bool = False,
    ) -> None:
        self._freq = freq
        self.solver = solver or freq.engine.solver(normal=False, owner=freq.index)
        if passing:
            self.solver.approach(freq.operator.matrix(m), len(freq.survey.sources))
        else:
            self.solver.factor(freq.operator.matrix(m))

    def record(self, block: ShotBlock, b: Complex | Loads | Fields) -> Complex:
        """P G b, at the block's traces. A dense b is overwritten."""
        if isinstance(b, Fields):
            return block.read(self.solver.hold(b, wanted=block.wanted))
        return block.read(self.solver.solve(b, wanted=block.wanted))

    def transposed(self, loads: Loads, wanted: Index) -> Fields:
        """A⁻ᵀ times the `loads`, at the `wanted` nodes, well enough for a gradient."""
        return self.solver.hold(loads, True, wanted, rough=True)

    def adjoint(self, loads: Loads) -> Fields:
        """A⁻ᴴ times the conjugate of the `loads`. For the loads of ȳ, that is Gᴴ Pᴴ y."""
        fields = self.solver.hold(loads, True)
        np.conjugate(fields.values, out=fields.values)
        return fields

    def unit_data(self) -> Complex:
        """This rank's data for a unit wavelet, (n,)."""
        freq = self._freq
        return np.concatenate([self.record(b, freq.unit_sources(b)) for b in freq.blocks])
