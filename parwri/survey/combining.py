"""Traces that sample the waves many times over, averaged in small cells.

An average stands at the centroid of its traces. There the phase of any wave is kept, and over a
cell Δ the amplitude of a wavenumber k falls by (kΔ)²/24 at most.
"""

from dataclasses import dataclass, replace

import numpy as np

from parwri.arrays import Index, Real
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey, distinct
from parwri.survey.neighbours import in_cells

CELLS = 15  # in the shortest wavelength. The slowest wave then loses up to 0.7%.
_WORTHWHILE = 2  # times fewer traces
_USUAL = 2 / 3  # of the median count in a cell, from which an average has the full weight


@dataclass(frozen=True, eq=False)
class Combination:
    """The averages' `survey`. Each of the first survey's traces has a `share` in one `average`."""

    survey: Survey
    average: Index
    share: Real

    @property
    def noise_left(self) -> float:
        """The variance of white noise in the averages, over that in the traces."""
        return float(np.sum(self.share**2) / self.survey.count)

    def apply(self, spectra: Spectra) -> Spectra:
        """A gather stays on its rank, so this needs no other."""
        combined = Spectra.zeros(self.survey, spectra.frequency, spectra.damping, spectra.ranks)
        places, share = self.average[spectra.span] - combined.span.start, self.share[spectra.span]
        for total, row in zip(combined.values, spectra.values, strict=True):
            np.add.at(total, places, share * row)
        return combined


def scaled_noise(level: float, factor: float) -> float:
    """‖noise‖/‖data‖, from this `level`, once the noise has `factor` times the variance."""
    noise = factor * level**2
    return (noise / (noise + max(1 - level**2, 0))) ** 0.5


def may_combine(survey: Survey, cell: float | None, side: int = 1) -> bool:
    """Whether few enough averages would be left if each gather had all receivers of its cells.

    On the `side` 0, that is asked of the reciprocal survey.
    """
    if cell is None:
        return False
    cell_of = in_cells((survey.sources, survey.receivers)[side], cell)[1]
    fewest = np.sum(survey.folds()[side] / np.bincount(cell_of)[cell_of])
    return bool(_WORTHWHILE * fewest <= survey.count + 1)


def _worthwhile(survey: Survey, cell_of: Index) -> bool:
    """Whether few enough averages are left, where each receiver lies in this cell."""
    crowd = np.bincount(cell_of)
    keys = (
        some.shot * np.array([len(crowd)]) + cell_of[some.receiver] for _, some in survey.slabs()
    )
    return _WORTHWHILE * sum(len(np.unique(each)) for each in keys) <= survey.count


def combination(survey: Survey, cell: float | None) -> Combination | None:
    """Of each gather's traces in cells of this size (m). None where that would gain too little."""
    if cell is None or not may_combine(survey, cell):
        return None
    cells, cell_of = in_cells(survey.receivers, cell)
    if not _worthwhile(survey, cell_of):
        return None
    survey = replace(survey, pairs=survey.pairs.of(slice(0, len(survey.sources))))
    grouped, group = Survey.of_pairs(survey.sources, cells, survey.shot, cell_of[survey.receiver])
    pull = np.ones(survey.count) if survey.weights is None else survey.weights**2
    totals = np.bincount(group, pull)
    share = pull / totals[group]
    # Gathers that have the same traces in a cell get the same centroid, and so share a station.
    centroids = [np.bincount(group, share * x[survey.receiver]) for x in survey.receivers.T]
    stations, station = distinct(np.column_stack(centroids))
    shot = grouped.each(lambda some: some.shot)
    combined, average = Survey.of_pairs(survey.sources, stations, shot, station)
    # An average of few traces, as at the end of a cable, has more noise than the others.
    counts, weights = np.bincount(group), np.ones(combined.count)
    weights[average] = np.sqrt(totals / np.maximum(counts, _USUAL * np.median(counts)))
    combined = replace(
        combined,
        reciprocal=survey.reciprocal,
        numbers=(survey.labels[0], combined.labels[1]),
        kinds=survey.kinds,
        sensors=survey.sensors,
    )
    if survey.aside is not None:  # a trace's delay goes as its square
        squares = np.bincount(average[group], share * survey.aside**2)
        combined = replace(combined, aside=np.sqrt(squares))
    if weights.min() < 1:
        combined = replace(combined, weights=weights)
    return Combination(combined, average[group], share)
