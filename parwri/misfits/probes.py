"""Random residuals, whose adjoint fields give the curvature of a weighted misfit."""

from collections.abc import Iterator

import numpy as np

from parwri.arrays import Complex, Index, Real
from parwri.misfits.covariance import ResidualCovariance
from parwri.misfits.slices import FrequencySlice
from parwri.simulation.covariance import Patch
from parwri.simulation.protocol import Probes
from parwri.survey.gathers import in_cells

# However long the line, a cable passes at least about half of what its source lights.
_ONE_SIDE = 0.5
_PHASES = np.exp(2j * np.pi * (np.arange(1024) + 0.5) / 1024)  # quicker to look up than to make


def _window_of(freq: FrequencySlice, gathers: Index) -> Index:
    """Return the window of each of this rank's `gathers`."""
    return (freq.spectra.own.start + gathers) * len(freq.windows) // len(freq.survey.sources)


def _folds(freq: FrequencySlice, wavelength: float) -> tuple[Real, Index]:
    """Return how many of each window's spreads pass each cell, and the cells of own receivers."""
    survey, local = freq.survey, freq.local
    cells, cell = in_cells(survey.receivers, wavelength)
    cell = cell[survey.rows_of_receivers(local)]
    moving = ~survey.fixed_spread[freq.spectra.own][local.shot]
    visits = np.unique(local.shot[moving].astype(int) * len(cells) + cell[local.receiver[moving]])
    gathers, passed = np.divmod(visits, len(cells))
    folds = np.zeros((len(freq.windows), len(cells)))
    np.add.at(folds, (_window_of(freq, gathers), passed), 1)
    return survey.fixed_spread.sum() + freq.team.sum(folds), cell


def _random_residuals(patch: Patch, penalty: float, count: int, folds: Real) -> Complex:
    """Return (m, count) whose outer products add up to about (F Fᴴ + λ)⁻¹ over the `folds`."""
    spread, factor = patch.spread, patch.factor
    if len(spread.stations) <= count and spread.name == (0,):
        white = np.eye(len(spread.stations), count, dtype=complex)
    else:
        draws = np.random.default_rng(spread.name).random((len(spread.stations), count))
        white = _PHASES[(len(_PHASES) * draws).astype(int)] / np.sqrt(count)
    white /= np.sqrt(folds)[:, None]
    root = np.sqrt(patch.eigenvalues + penalty)
    along = (white.conj().T @ factor).conj().T / (root * (root + np.sqrt(penalty)))[:, None]
    return (white - factor @ along) / np.sqrt(penalty)


def probes(
    freq: FrequencySlice, covariance: ResidualCovariance, wavelength: float, most: int
) -> Probes:
    """Return up to the `most` probes of the weights of a gather whose source lights a node.

    They are those of a window's spreads together, each receiver once, times the share of them that
    a gather has. The traces' weights count by their mean. This is collective.
    """
    patches = covariance.modes.patches
    folds, cell = _folds(freq, wavelength)
    covered = max(folds.sum(axis=0).mean() / len(freq.survey.sources), _ONE_SIDE)
    places = sum(patch.spread.traces.size for patch in patches)
    weight = np.sum((covariance.weights * freq.gain) ** 2)
    weight, places = freq.team.sum(np.array([weight, places]))
    size = np.sqrt(covered * weight / places)
    count = min(most, len(freq.survey.receivers))

    def parts(gathers: slice) -> Iterator[tuple[Index, Complex]]:
        for patch in patches:
            spread = patch.spread
            if not gathers.start <= spread.gathers[0] < gathers.stop:
                continue
            passing = np.maximum(
                folds[_window_of(freq, spread.gathers[0]), cell[spread.stations]], 1
            )
            # The ranks that share a spread add up the same probes.
            part = size * len(spread.gathers) / np.sqrt(spread.members)
            drawn = _random_residuals(patch, covariance.penalty, count, passing)
            yield spread.stations, part * drawn

    return Probes(count, parts)
