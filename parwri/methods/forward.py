"""Forward modelling."""

import numpy as np

from parwri.arrays import Complex
from parwri.methods.engine import Engine
from parwri.methods.frequency import FrequencySlice, Green, Observed
from parwri.physics.medium import Medium
from parwri.physics.survey import Spectra


def unit_data(engine: Engine, spectra: Spectra, medium: Medium, aside: bool = False) -> Complex:
    """Data (nf, ns, nr) for a unit wavelet, at the survey and frequencies of `spectra`.

    With `aside`, the factors that a method keeps are left alone.
    """
    data = np.zeros(spectra.values.shape, complex)
    observed = Observed(spectra, [1.0] * len(data))
    for index in engine.place.frequencies:
        freq = FrequencySlice(engine, observed, index)
        solver = engine.solver(normal=False, owner="aside") if aside else None
        data[index, freq.own] = Green(freq, freq.squared_slowness(medium), solver).unit_data()
    return engine.place.world.sum(data)
