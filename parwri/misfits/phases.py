"""The misfit of phases alone, in which every trace counts alike.

A phase for each receiver: what its coupling and the soil under it add to all of its traces.
"""

from collections.abc import Sequence

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Mask, Real, energy, robust_deviation
from parwri.earth.medium import Medium
from parwri.misfits.imaging import Imaging
from parwri.misfits.slices import FrequencySlice, Green
from parwri.parallel.comm import Comm
from parwri.survey.gathers import Spectra
from parwri.survey.neighbours import nearest

_AROUND = 4  # receivers, whose common phase is the earth's
_FEWEST = 3  # traces from each half of the shots


def station_phases(spectra: Spectra, turns: Complex) -> Complex:
    """(nr,), of size 1. `turns` (n,) are the phasors of data over prediction, or 0. Collective.

    Only what sets a receiver apart from its neighbours counts, and only where two halves of the
    shots agree on it beyond the survey's usual scatter.
    """
    survey, count = spectra.survey, len(spectra.survey.receivers)
    slot = spectra.listed.shot % 2 * count + spectra.listed.receiver
    parts = [np.bincount(slot, x, 2 * count) for x in (turns.real, turns.imag, turns != 0)]
    real, imaginary, folds = spectra.ranks.sum(np.array(parts, float)).reshape(3, 2, count)
    known, factors = np.flatnonzero(folds.min(axis=0) >= _FEWEST), np.ones(count, complex)
    if len(known) <= 2 * _AROUND:
        return factors
    halves = ((real + 1j * imaginary) / np.maximum(folds, 1))[:, known]
    around = halves.sum(axis=0)[nearest(survey.receivers[known], _AROUND)]
    # The median, so that a reversed geophone does not turn its neighbours.
    own = halves * (np.median(around.real, axis=1) - 1j * np.median(around.imag, axis=1))
    phase, error = np.angle(own.sum(axis=0)), np.angle(own[0] * own[1].conj()) / 2
    doubt = np.maximum(np.abs(error), robust_deviation(error))
    significant = np.abs(phase) > tuning.DEVIATIONS * doubt
    factors[known] = np.exp(1j * np.where(significant, phase, 0))
    return factors


_NOTCH = 0.3  # of the neighbours' amplitude, under which a predicted phase means less and less


def _levels(freq: FrequencySlice, unit: Complex) -> Real:
    """(n,): the geometric mean amplitude of the far traces around each."""
    sizes, levels = np.log(np.abs(unit) + 1e-150), np.zeros(len(unit))
    for gather in freq.spectra.gathers:
        own = np.arange(len(gather.receivers))
        around = gather.traces.start + np.column_stack([own, gather.neighbours])
        far = freq.far[around]
        levels[gather.traces] = np.sum(sizes[around] * far, axis=1) / np.maximum(far.sum(axis=1), 1)
    return np.exp(levels)


class _Phases:
    """Of one frequency. The levels and the stations' phases are those of the model `start`."""

    def __init__(self, freq: FrequencySlice, free: Mask, start: Medium) -> None:
        self.freq, self.imaging = freq, Imaging(freq, free)
        unit = Green(freq, freq.squared_slowness(start)).unit_data() + freq.correction
        self._floor, self.weights = _NOTCH * _levels(freq, unit), freq.far * freq.trust**2
        self._data = np.exp(1j * np.angle(freq.data))
        predicted = self._predicted(unit)[0]
        turns = np.exp(1j * np.angle(self._data * predicted.conj())) * freq.far
        factors = station_phases(freq.spectra, turns)
        self._data *= factors[freq.spectra.listed.receiver].conj()
        self.turned = int(np.sum(factors != 1))

    def _predicted(self, unit: Complex) -> tuple[Complex, Real]:
        """With the wavelet's phase, and divided by the amplitudes that are also returned."""
        freq, size = self.freq, np.hypot(np.abs(unit), self._floor)
        freq.fit_wavelet(self._data, unit / size, self.weights * unit / size)
        freq.wavelet[:] = np.exp(1j * np.angle(freq.wavelet))
        return freq.times_wavelet(unit) / size, size

    def __call__(self, unit: Complex) -> tuple[float, Complex]:
        """Σ |d − p|², and y such that it changes by −2 Re yᴴ w δu."""
        predicted, size = self._predicted(unit + self.freq.correction)
        residual = self._data - predicted
        across = residual - predicted * (predicted.conj() * residual).real
        return energy(residual * np.sqrt(self.weights)), self.weights * across / size


class PhaseMisfit:
    """φ = the mean of |d/|d| − w u/|u||² over the traces and frequencies. Collective.

    Dividing by the amplitudes undoes spreading and loss, and what time damping has taken by the
    first break. So every trace is damped from its own first break on.
    turned: for each frequency, how many stations have a phase of their own.
    """

    def __init__(
        self, world: Comm, slices: Sequence[FrequencySlice], free: Mask, start: Medium
    ) -> None:
        self.world, self._terms = world, [_Phases(freq, free, start) for freq in slices]
        self._count = world.sum(np.array([sum(term.weights.sum() for term in self._terms)]))[0]
        mine = [(t.freq.omega.real, t.turned) for t in self._terms if t.freq.team.rank == 0]
        self.turned = [count for _, count in sorted(x for part in world.gather(mine) for x in part)]

    def release(self) -> None:
        self._terms.clear()

    def __call__(self, medium: Medium) -> tuple[float, Real]:
        """With its gradient by the squared slowness m."""
        value, gradient = 0.0, np.zeros(medium.m.shape)
        for term in self._terms:
            freq, m = term.freq, term.freq.squared_slowness(medium)
            term.imaging.factorize(m, keep=True)
            cost, y = term(term.imaging.unit)
            on_mesh, _ = term.imaging.gradient(m, 2 * y, False)
            term.imaging.forget()
            gradient += (freq.operator.fold(on_mesh) * medium.slope("m", freq.omega)).real
            value += cost
        total = self.world.sum(np.append(gradient, value)) / self._count
        return float(total[-1]), total[:-1].reshape(gradient.shape)
