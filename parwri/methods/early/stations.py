"""A phase for each receiver: what its coupling and the soil under it add to all of its traces."""

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, robust_deviation
from parwri.physics.gathers import Spectra
from parwri.physics.neighbours import nearest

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
