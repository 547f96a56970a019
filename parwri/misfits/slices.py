"""The data that a batch fits, and each rank's share of one of its frequencies."""

from dataclasses import dataclass, field

import numpy as np

from parwri.arrays import Complex, Real, energy
from parwri.misfits.wavelet import WaveletEstimation
from parwri.simulation.covariance import Modes
from parwri.simulation.point_sources import PointSourceCorrection
from parwri.simulation.protocol import Jacobian, Simulation
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey


@dataclass(frozen=True, eq=False)
class Observed:
    """The `spectra` that a batch fits, with what is known of their wavelet.

    correction: what the simulation's data (nf, n) lack of those on the job's grid.
    misfit, offset_weight: the stage's keys of these names.
    point_correction: for point sources on a 2D grid. The spectra have been divided by its scales.
    equalized: whether all traces count alike, where phases alone are fitted.
    modes: where the modes of the covariance K are kept for each row, if other runs will use them.
    gains: a factor (nf, n) on each trace and on its prediction, where amplitudes are fitted too.
    unmixed: the survey as it was recorded, if the spectra are those of mixed sources.
    """

    spectra: Spectra
    signature: WaveletEstimation
    correction: Complex | None = None
    misfit: str = "l2"
    offset_weight: float = 0.0
    point_correction: PointSourceCorrection | None = None
    equalized: bool = False
    gains: Real | None = None
    unmixed: Survey | None = None
    modes: dict[int, Modes] | None = None
    _sliced: list[tuple[Simulation, Complex]] = field(default_factory=list, init=False)

    def correct(self, change: Complex) -> None:
        """Add a `change` to the correction, and to that of every slice. This is collective."""
        assert self.correction is not None
        self.correction[:] += change
        for simulation, correction in self._sliced:
            correction += simulation.to_rows(change)

    def slices(self, simulation: Simulation) -> list["FrequencySlice"]:
        """Return the data of each of this rank's rows in a `simulation`. This is collective."""
        data = simulation.to_rows(self.spectra.values)
        correction = np.zeros_like(data)
        if self.correction is not None:
            correction = simulation.to_rows(self.correction)
            self._sliced.append((simulation, correction))
        rows = enumerate(zip(data, correction, strict=True))
        slices = [FrequencySlice(self, simulation, row, *values) for row, values in rows]
        if self.gains is not None:
            gains = simulation.to_rows(self.gains.astype(complex))
            for each, own in zip(slices, gains.real, strict=True):
                each.gain = own
        return slices


class FrequencySlice:
    """One `row` of a simulation: the `data` of this rank's n traces and k gathers at a frequency.

    index, hertz, omega: the frequency's place in its band, and its value in Hz and in rad/s.
    spectra: the same data, as the ranks of the `team` share them.
    wavelet: the k sources' spectra, as they were last fitted.
    far: the traces beyond the near field, which no mesh models.
    weight: each trace's weight from 0 to 1. Whatever makes a trace count less goes into this.
    gain: the stage's gain with offset or by trace, which scales data and prediction alike.
    energy, count: the energy and the number of the far traces of all ranks.
    longest: the survey's longest path (m).
    inexact: whether the predictions have errors of a few per cent that nothing corrects.
    windows: those in which the simulation solves.
    """

    def __init__(
        self,
        observed: Observed,
        simulation: Simulation,
        row: int,
        data: Complex,
        correction: Complex,
    ) -> None:
        whole, survey = observed.spectra, observed.spectra.survey
        self.row, self.index, self.team = row, simulation.frequencies[row], simulation.team
        self.hertz, self.omega = (
            float(whole.frequency[self.index]),
            complex(whole.omega[self.index]),
        )
        one = slice(self.index, self.index + 1)
        self.spectra = Spectra(
            survey,
            whole.frequency[one],
            whole.damping[one],
            data[None],
            self.team,
            simulation.sources,
        )
        self.survey, self.local = survey, self.spectra.local
        self.data, self.correction, self.windows = data, correction, simulation.windows
        self.signature, self.misfit = observed.signature, observed.misfit
        self._modes = observed.modes
        self.point_sources = observed.point_correction is not None
        self.inexact = self.point_sources or simulation.equation.mesh.near_field > 0
        self.wavelet = self.signature.assumed(self.omega, self.local)
        self.far, self.weight = np.ones(len(data), bool), self.spectra.weights
        if observed.unmixed is None:  # Mixed sources have no positions.
            mesh = simulation.equation.mesh
            self.far = self.spectra.far(mesh.grid, self.point_sources, mesh.near_field)
            if observed.point_correction is not None:
                self.weight = self.weight * observed.point_correction.offset_weights(self.local)
        self.energy, self.count = self.team.sum(np.array([energy(data[self.far]), self.far.sum()]))
        self.longest = (observed.unmixed or survey).longest
        self.gain: Real | float = 1.0
        if observed.offset_weight:
            self.gain = (self.local.distances / self.longest) ** observed.offset_weight

    def modes(self, jacobian: Jacobian) -> Modes:
        """Return the modes of K that are kept, or else the `jacobian`'s. This is collective."""
        kept = {} if self._modes is None else self._modes
        if self.row not in kept:
            kept[self.row] = jacobian.covariance(self.row)
        return kept[self.row]

    def dots(self, a: Complex, b: Complex) -> Complex:
        """Return aᴴb for each gather."""
        return self.spectra.sums(a.conj() * b)

    def times_wavelet(self, values: Complex) -> Complex:
        return self.wavelet[self.local.shot] * values

    def fit_wavelet(self, data: Complex, unit: Complex, weighted: Complex) -> None:
        """Fit the wavelet w to the `data`, in the norm W with `weighted` = W `unit`."""
        sums = self.dots(weighted, data), self.dots(weighted, unit).real
        self.wavelet = self.signature.fit(self.omega, *sums, self.spectra)

    def residual(self, unit: Complex) -> Complex:
        """Return d − w (`unit` + correction) at the far traces, after fitting an unknown w."""
        unit = (unit + self.correction) * self.far
        self.fit_wavelet(self.data, unit, unit)
        return self.data * self.far - self.times_wavelet(unit)
