"""Traces that oversample the wavefield are averaged in small cells, each component by itself.

An average stands at the centroid of its traces. There the phase of any wave is kept, and over a
cell Δ the amplitude of a wavenumber k falls by (kΔ)²/24 at most.
"""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Index, Real
from parwri.survey.gathers import Spectra, in_cells
from parwri.survey.geometry import Survey, distinct

CELLS = 15  # per shortest wavelength, so that the slowest wave loses at most 0.7%
_LEAST_REDUCTION = 2  # averaging must divide the count of traces by this
_FULL_COUNT = 2 / 3  # an average of this fraction of the median count has the full weight


@dataclass(frozen=True, eq=False)
class Combination:
    """Each original trace has a `share` in one `average`, which is a trace of the new `survey`."""

    survey: Survey
    average: Index
    share: Real

    @property
    def noise_left(self) -> float:
        """This is the variance of white noise in the averages, relative to that in the traces."""
        return float(np.sum(self.share**2) / self.survey.count)

    def apply(self, spectra: Spectra) -> Spectra:
        """Average the spectra. A gather stays on its rank, so no rank needs another."""
        combined = Spectra.zeros(self.survey, spectra.frequency, spectra.damping, spectra.ranks)
        places, share = self.average[spectra.span] - combined.span.start, self.share[spectra.span]
        for total, row in zip(combined.values, spectra.values, strict=True):
            np.add.at(total, places, share * row)
        return combined


def scaled_noise(level: float, factor: float) -> float:
    """Return what the `level` ‖noise‖/‖data‖ becomes with `factor` times the noise variance."""
    noise = factor * level**2
    return (noise / (noise + max(1 - level**2, 0))) ** 0.5


def _cell_numbers(survey: Survey, side: int, cell: float) -> Index:
    """Return the cell of each station on one `side`. Each component has cells of its own."""
    cell_of = in_cells((survey.sources, survey.receivers)[side], cell)[1]
    return distinct(np.column_stack([survey.station_components(side), cell_of]))[1]


def may_combine(survey: Survey, cell: float | None, side: int = 1) -> bool:
    """Say whether averaging could pay, for this survey or (on `side` 0) for its reciprocal."""
    if cell is None:
        return False
    cell_of = _cell_numbers(survey, side, cell)
    # The fewest averages are left if each gather has all receivers of its cells.
    fewest = np.sum(survey.folds()[side] / np.bincount(cell_of)[cell_of])
    return bool(_LEAST_REDUCTION * fewest <= survey.count + 1)


def combination(survey: Survey, cell: float | None) -> Combination | None:
    """Plan the averages of each gather in cells of this size (m), or None if they gain little."""
    if cell is None or not may_combine(survey, cell):
        return None
    cell_of = _cell_numbers(survey, 1, cell)

    def keys(some: Survey) -> Index:
        return some.shot.astype(np.int64) * len(cell_of) + cell_of[some.receiver]

    averages = sum(len(np.unique(keys(some))) for _, some in survey.slabs())
    if _LEAST_REDUCTION * averages > survey.count:
        return None
    survey = replace(survey, pairs=survey.pairs.of(slice(0, len(survey.sources))))
    _, first, group = np.unique(keys(survey), return_index=True, return_inverse=True)
    power = np.ones(survey.count) if survey.weights is None else survey.weights**2
    totals = np.bincount(group, power)
    share = power / totals[group]
    # Gathers that have the same traces in a cell get the same centroid, and so share a station.
    centroids = [np.bincount(group, share * x[survey.receiver]) for x in survey.receivers.T]
    component = survey.station_components(1)[survey.receiver[first]]
    stations, station = distinct(np.column_stack([component, *centroids]))
    receivers = np.ascontiguousarray(stations[:, 1:])
    combined, average = Survey.of_pairs(survey.sources, receivers, survey.shot[first], station)
    # An average of few traces, as at the end of a cable, has more noise than the others.
    counts, weights = np.bincount(group), np.ones(combined.count)
    weights[average] = np.sqrt(totals / np.maximum(counts, _FULL_COUNT * np.median(counts)))
    recorded = None if survey.components[1] is None else stations[:, 0].astype(np.int8)
    combined = replace(
        combined,
        reciprocal=survey.reciprocal,
        weights=weights if weights.min() < 1 else None,
        numbers=(survey.labels[0], combined.labels[1]),
        kinds=survey.kinds,
        sensors=survey.sensors,
        balanced=survey.balanced,
        components=(survey.components[0], recorded),
    )
    if survey.aside is not None:  # the delay that it causes is proportional to its square
        squares = np.bincount(average[group], share * survey.aside**2)
        combined = replace(combined, aside=np.sqrt(squares))
    return Combination(combined, average[group], share)
