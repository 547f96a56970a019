"""The misfit of phases alone, in which every trace counts alike and a receiver may have a phase."""

from collections.abc import Iterator

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Mask, Real, energy, robust_deviation
from parwri.earth.medium import Medium
from parwri.misfits.slices import FrequencySlice, Observed
from parwri.simulation.protocol import Simulation
from parwri.survey.gathers import Spectra, nearest

_AROUND = 4  # receivers, whose common phase is the earth's
_FEWEST = 3  # traces from each half of the shots


def station_phases(spectra: Spectra, turns: Complex) -> Complex:
    """Return a phasor (nr,) for what each receiver's coupling and soil add to all of its traces.

    `turns` (n,) are the phasors of data over prediction, or 0. This is collective.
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
    scatter = np.maximum(np.abs(error), robust_deviation(error))
    significant = np.abs(phase) > tuning.DEVIATIONS * scatter
    factors[known] = np.exp(1j * np.where(significant, phase, 0))
    return factors


_NOTCH = 0.3  # of the neighbours' amplitude, under which a predicted phase means less and less


def _levels(freq: FrequencySlice, unit: Complex) -> Real:
    """Return the geometric mean amplitude of the far traces around each."""
    sizes, levels = np.log(np.abs(unit) + 1e-150), np.zeros(len(unit))
    for gather in freq.spectra.gathers:
        own = np.arange(len(gather.receivers))
        around = gather.traces.start + np.column_stack([own, gather.neighbours])
        far = freq.far[around]
        levels[gather.traces] = np.sum(sizes[around] * far, axis=1) / np.maximum(far.sum(axis=1), 1)
    return np.exp(levels)


class _Phases:
    """One frequency's term. Its levels and receivers' phases are those of the first `unit` data."""

    def __init__(self, freq: FrequencySlice, unit: Complex) -> None:
        self.freq, unit = freq, unit + freq.correction
        self._floor, self.weights = _NOTCH * _levels(freq, unit), freq.far * freq.weight**2
        self._data = np.exp(1j * np.angle(freq.data))
        predicted = self._predicted(unit)[0]
        turns = np.exp(1j * np.angle(self._data * predicted.conj())) * freq.far
        factors = station_phases(freq.spectra, turns)
        self._data *= factors[freq.spectra.listed.receiver].conj()
        self.turned = int(np.sum(factors != 1))

    def _predicted(self, unit: Complex) -> tuple[Complex, Real]:
        """Return the prediction with the wavelet's phase over its amplitudes, and those too."""
        freq, size = self.freq, np.hypot(np.abs(unit), self._floor)
        freq.fit_wavelet(self._data, unit / size, self.weights * unit / size)
        freq.wavelet = np.exp(1j * np.angle(freq.wavelet))
        return freq.times_wavelet(unit) / size, size

    def __call__(self, unit: Complex) -> tuple[float, Complex]:
        """Return Σ |d − p|² and its gradient by the conjugate of the `unit` data."""
        predicted, size = self._predicted(unit + self.freq.correction)
        residual = self._data - predicted
        across = residual - predicted * (predicted.conj() * residual).real
        slope = -2 * self.freq.wavelet[self.freq.local.shot].conj() * self.weights * across / size
        return energy(residual * np.sqrt(self.weights)), slope


class PhaseMisfit:
    """The mean φ of |d/|d| − w u/|u||² over the traces and frequencies. Calls are collective.

    Dividing by the amplitudes undoes spreading and loss, and what time damping has taken by the
    first break. So every trace is damped from its own first break on.
    `turned` counts the receivers that have a phase of their own, at each frequency.
    """

    def __init__(
        self, simulation: Simulation, observed: Observed, start: Medium, free: Mask
    ) -> None:
        self._simulation, self._free = simulation, free
        self.world = world = observed.spectra.ranks
        jacobian = simulation.linearize(start, ["m"], free)
        self._terms = [_Phases(f, jacobian.data(f.row)) for f in observed.slices(simulation)]
        self._count = world.sum(np.array([sum(term.weights.sum() for term in self._terms)]))[0]
        mine = [(t.freq.omega.real, t.turned) for t in self._terms if t.freq.team.rank == 0]
        self.turned = [count for _, count in sorted(x for part in world.gather(mine) for x in part)]

    def release(self) -> None:
        self._terms.clear()

    def __call__(self, medium: Medium) -> tuple[float, Real]:
        """Return φ and its gradient by the squared slowness m."""
        jacobian, costs = self._simulation.linearize(medium, ["m"], self._free), []

        def residuals() -> Iterator[tuple[int, Complex]]:
            for row, term in enumerate(self._terms):
                cost, residual = term(jacobian.data(row))
                costs.append(cost)
                yield row, residual

        gradient = jacobian.adjoint(residuals())["m"]
        total = self.world.sum(np.append(gradient, sum(costs))) / self._count
        return float(total[-1]), total[:-1].reshape(gradient.shape)
