"""Forward modelling."""

import numpy as np

from parwri.arrays import Complex
from parwri.methods.engine import Engine
from parwri.methods.frequency import Acquisition, Green
from parwri.parallel.blocks import Holding, redistribute
from parwri.physics.gathers import Spectra
from parwri.physics.medium import Medium


def unit_data(engine: Engine, spectra: Spectra, medium: Medium, aside: bool = False) -> Complex:
    """Data (nf, n) for a unit wavelet, at this rank's traces of `spectra`. Collective.

    With `aside`, the factors that a method keeps are left alone.
    """
    place, survey = engine.place, spectra.survey
    span = survey.span(place.own(len(survey.sources)))
    data = np.zeros((len(place.frequencies), span.stop - span.start), complex)
    for row, index in zip(data, place.frequencies, strict=True):
        freq = Acquisition(engine, survey, index, complex(spectra.omega[index]))
        solver = engine.solver(normal=False, owner="aside") if aside else None
        row[:] = Green(freq, freq.squared_slowness(medium), solver).unit_data()
    home = Holding(range(len(spectra.frequency)), spectra.span)
    return redistribute(place.world, data, Holding(place.frequencies, span), home)
