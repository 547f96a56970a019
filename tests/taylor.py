"""A Taylor test of the FWI misfit, for any number of ranks."""

from dataclasses import replace
from functools import partial

import numpy as np
from helpers import SPEEDS, blob, crosswell, engine_for, misfit_of

from parwri.earth.medium import LAWS, Limits, Medium
from parwri.earth.sea_floor import SeaFloor
from parwri.earth.surface import Surface
from parwri.methods.descent import FWI
from parwri.parallel.layout import Layout
from parwri.physics.acoustic.equation import Acoustics, Thomsen
from parwri.physics.acoustic.vti import wave_operator

CASES = [
    (names, free_surface, wavelet, law, optimizer, coarse, marine)
    for names in (["m"], ["alpha"], ["m", "alpha"])
    for free_surface, wavelet, law, optimizer, coarse, marine in (
        (False, "nothing", "kolsky-futterman", "lbfgs", False, False),
        (True, "shared", "kolsky-futterman", "lbfgs", False, True),
        (False, "nothing", "sls", "lbfgs", True, True),
        (True, "shared", "sls", "spg", False, False),
        (True, "each", "kolsky-futterman", "lbfgs", True, False),
    )
]
CASES += [
    (["m", "alpha"], True, "shared", "sls", "lbfgs", coarse, False, True) for coarse in (0, 1)
]


def orders(names, free_surface, wavelet, law, optimizer, coarse, marine, land=False, world=None):
    """The rates at which the remainder of the first-order expansion falls."""
    alpha = np.full((15, 19), 0.02)
    mesh, true, observed = crosswell(free_surface, wavelet, alpha, (5.0, 8.0), [2], world)
    shape = true.m.shape
    start = Medium.of(np.full(shape, 2050.0**-2), np.full(shape, 0.04), LAWS[law](60.0))
    limits = Limits(
        (1e3 + 0 * true.m, 4e3 + 0 * true.m),
        {"alpha": (0 * true.m, 1 + 0 * true.m)},
        np.ones(shape, bool),
    )
    acoustics = Acoustics(replace(mesh, inner=(11, 14)) if coarse else mesh, SPEEDS)
    if marine:
        floor = SeaFloor(mesh.grid, np.linspace(55.0, 140.0, 19))
        acoustics = replace(acoustics, floor=floor, density=np.where(floor.water, 1e3, blob(shape)))
    if land:
        surface = Surface(mesh.grid, np.linspace(4.0, 38.0, 19))
        thomsen = Thomsen(blob(shape, 0.1, 0.1), np.full(shape, 0.05))
        acoustics = replace(acoustics, surface=surface, thomsen=thomsen)
        survey = replace(observed.spectra.survey, kinds=("vertical", "inline"))
        observed = replace(observed, spectra=replace(observed.spectra, survey=survey))
    weighted = law == "sls" or marine
    operator = partial(wave_operator, acoustics)
    with engine_for(acoustics.mesh, 2, store=not coarse, world=world, operator=operator) as engine:
        fwi = FWI(
            misfit_of(engine, observed, start if weighted else None),
            start,
            names,
            limits,
            optimizer,
            None,
        )
        fwi.rounding = False
        if weighted:
            fwi._misfit.fitted = np.array([True, False, True])
        x = fwi._parameters.pack(start)
        direction = np.random.default_rng(0).random(x.shape)
        value, gradient = fwi._objective(x)
        steps = 1e-3 / 2 ** np.arange(3)
        rest = [
            abs(fwi._objective(x + h * direction)[0] - value - h * np.vdot(gradient, direction))
            for h in steps
        ]
    return np.log2(np.divide(rest[:-1], rest[1:]))


def anisotropic_orders(name, speed, coarse, wavenumber=0, world=None):
    """Likewise for "m" or "alpha", in a rough body of this `speed` (m/s) in rock of 2050 m/s.

    ε − δ takes both signs. All ranks of the `world` form one solver group.
    """
    mesh, true, observed = crosswell(True, "shared", None, (5.0, 8.0), [2], world)
    shape, random = true.m.shape, np.random.default_rng(0)
    velocity = np.full(shape, 2050.0)
    velocity[4:11, 5:14] = speed * random.uniform(0.9, 1.1, (7, 9))
    medium = Medium.of(velocity**-2, random.uniform(0.02, 0.1, shape), LAWS["sls"](60.0))
    thomsen = Thomsen(blob(shape, 0.05, 0.25), np.full(shape, 0.15))
    mesh = replace(mesh, inner=(11, 14)) if coarse else mesh
    acoustics = Acoustics(mesh, (1000.0, 4800.0), thomsen=thomsen)

    def operator(omega, _=0):
        return wave_operator(acoustics, omega, wavenumber)

    layout = Layout(world.size, 1, world.size) if world else None
    with engine_for(
        mesh, 2, store=not coarse, world=world, layout=layout, operator=operator
    ) as engine:
        misfit, x = misfit_of(engine, observed), getattr(medium, name)
        direction = x * random.random(shape)
        scores, (gradient,), _ = misfit(medium, [name])
        rest = []
        for h in 1e-3 / 2 ** np.arange(3):
            value = misfit(medium.having(**{name: x + h * direction}), [])[0].value
            rest.append(abs(value - scores.value - h * np.vdot(gradient, direction)))
    return np.log2(np.divide(rest[:-1], rest[1:]))


def born_orders(anisotropic, store=True, keep=True, world=None):
    """The rates at which Born data approach the true misfit, and at which the remainder of their
    own expansion falls, far from their anchor. All ranks of the `world` form one solver group."""
    mesh, true, observed = crosswell(
        True, "shared", np.full((15, 19), 0.02), (5.0, 8.0), [2], world
    )
    shape, random = true.m.shape, np.random.default_rng(0)
    anchor = Medium.of(np.full(shape, 2050.0**-2), np.full(shape, 0.04), LAWS["sls"](60.0))
    thomsen = Thomsen(blob(shape, 0.05, 0.25), np.full(shape, 0.15)) if anisotropic else None
    operator = partial(wave_operator, Acoustics(mesh, SPEEDS, thomsen=thomsen))
    free = np.arange(shape[0])[:, None] + np.zeros(shape) > 2
    direction, steps = free * anchor.m * random.random(shape), 2e-3 / 2 ** np.arange(3)
    layout = Layout(world.size, 1, world.size) if world else None
    with engine_for(
        mesh, 2, store=store, world=world, layout=layout, operator=operator, keep=keep
    ) as engine:
        misfit = misfit_of(engine, observed, free=free, reusing=True)

        def value(medium, h, about):
            return misfit(medium.having(m=medium.m + h * direction), ["m"], False, about)[0].value

        errors = [abs(value(anchor, h, anchor) - value(anchor, h, None)) for h in steps]
        far = anchor.having(m=anchor.m * (1 + 0.1 * free * random.random(shape)))
        scores, (gradient,), _ = misfit(far, ["m"], False, anchor)
        slope = np.vdot(gradient, direction)
        rest = [abs(value(far, h, anchor) - scores.value - h * slope) for h in steps]
    return np.log2([np.divide(x[:-1], x[1:]) for x in (errors, rest)])
