"""Forward modelling."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from parwri.arrays import Complex
from parwri.earth.medium import Medium
from parwri.misfits.slices import Acquisition, Green
from parwri.parallel.layout import Holding, redistribute
from parwri.simulation.direct.engine import Engine
from parwri.survey.gathers import Spectra
from parwri.survey.geometry import Survey


class Terms(Protocol):
    """Data as a sum of 2D solutions, each at a wavenumber k_y (rad/m) and with a trace's factor."""

    def __len__(self) -> int: ...

    def wavenumber(self, term: int, omega: complex) -> complex: ...

    def factors(self, term: int, omega: complex, survey: Survey) -> Complex:
        """(n,), for the survey's traces."""


def unit_data(
    engine: Engine, spectra: Spectra, medium: Medium, aside: bool = False, passing: bool = False
) -> Complex:
    """Data (nf, n) for a unit wavelet, at this rank's traces of `spectra`. Collective.

    With `aside`, the factors that a method keeps are left alone. `passing` is as in `Green`.
    """
    place, survey = engine.place, spectra.survey
    span = survey.span(place.own(len(survey.sources)))
    data = np.zeros((len(place.frequencies), span.stop - span.start), complex)
    for row, index in zip(data, place.frequencies, strict=True):
        freq = Acquisition(engine, survey, index, complex(spectra.omega[index]))
        solver = engine.solver(normal=False, owner="aside") if aside else None
        row[:] = Green(freq, freq.squared_slowness(medium), solver, passing).unit_data()
    home = Holding(range(len(spectra.frequency)), spectra.span)
    return redistribute(place.world, data, Holding(place.frequencies, span), home)


def summed(
    engine: Engine,
    spectra: Spectra,
    terms: Terms,
    respond: Callable[[Acquisition], Complex],
    count: int = 1,
) -> Complex:
    """Σ over the `terms` of the `count` rows that `respond` gives: (count, nf, n).

    The `engine`'s teams share out all pairs of a frequency and a term. Collective.
    """
    place, survey, each = engine.place, spectra.survey, len(terms)
    span = survey.span(place.own(len(survey.sources)))
    rows = sorted({pair // each for pair in place.frequencies})
    sums = np.zeros((count, len(rows), span.stop - span.start), complex)
    for pair in place.frequencies:
        index, term = divmod(pair, each)
        omega = complex(spectra.omega[index])
        freq = Acquisition(engine, survey, index, omega, terms.wavenumber(term, omega))
        sums[:, rows.index(index)] += respond(freq) * terms.factors(term, omega, freq.local)
    home = Holding(range(len(spectra.frequency)), spectra.span)
    return np.array([redistribute(place.world, part, Holding(rows, span), home) for part in sums])


def summed_data(
    engine: Engine, spectra: Spectra, medium: Medium, terms: Terms, passing: bool = False
) -> Complex:
    """Data (nf, n) for a unit wavelet. `passing` is as in `Green`. Collective."""

    def respond(freq: Acquisition) -> Complex:
        return Green(freq, freq.squared_slowness(medium), passing=passing).unit_data()

    return summed(engine, spectra, terms, respond)[0]
