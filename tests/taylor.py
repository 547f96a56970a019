"""A Taylor test of the FWI misfit, for any number of ranks."""

from dataclasses import replace

import numpy as np
from helpers import crosswell, engine_for

from parwri.methods.fwi import FWI
from parwri.methods.limits import Limits
from parwri.methods.misfit import Misfit
from parwri.physics.attenuation import LAWS
from parwri.physics.medium import Medium

CASES = [
    (names, free_surface, wavelet, law, optimizer, coarse)
    for names in (["m"], ["alpha"], ["m", "alpha"])
    for free_surface, wavelet, law, optimizer, coarse in (
        (False, 1.0, "kolsky-futterman", "lbfgs", False),
        (True, "shared", "sls", "spg", False),
        (True, "each", "kolsky-futterman", "lbfgs", True),
    )
]


def orders(names, free_surface, wavelet, law, optimizer, coarse, world=None):
    """The rates at which the remainder of the first-order expansion falls."""
    mesh, true, observed = crosswell(free_surface, wavelet, np.full((15, 19), 0.02), (5.0, 8.0))
    observed.spectra.survey.mask[1, 2] = False
    shape = true.m.shape
    start = Medium(np.full(shape, 2050.0**-2), np.full(shape, 0.04), LAWS[law](60.0))
    limits = Limits(
        (1e3 + 0 * true.m, 4e3 + 0 * true.m), (0 * true.m, 1 + 0 * true.m), np.ones(shape, bool)
    )
    with engine_for(replace(mesh, inner=(11, 14)) if coarse else mesh, 2, world=world) as engine:
        fwi = FWI(Misfit(engine, observed, balance=True), start, names, limits, optimizer, None)
        x = fwi._pack(start)
        direction = np.random.default_rng(0).random(x.shape)
        value, gradient = fwi._objective(x)
        steps = 1e-3 / 2 ** np.arange(3)
        rest = [
            abs(fwi._objective(x + h * direction)[0] - value - h * np.vdot(gradient, direction))
            for h in steps
        ]
    return np.log2(np.divide(rest[:-1], rest[1:]))
