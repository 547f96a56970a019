"""Taylor and adjoint tests of a simulation and its misfit, for any number of ranks."""

from dataclasses import replace

import numpy as np
from helpers import SPEEDS, blob, crosswell, misfit_of, simulation_of

from parwri.earth.interfaces import SeaFloor, Surface
from parwri.earth.medium import LAWS, Limits, Medium
from parwri.methods.fwi import FWI
from parwri.parallel.layout import Layout
from parwri.physics.acoustic.equation import Thomsen
from parwri.physics.acoustic.physics import AcousticEquation, AcousticPhysics

CASES = [
    (names, free_surface, wavelet, law, optimizer, coarse, marine)
    for names in (["m"], ["alpha"], ["m", "alpha"], ["m", "density"])
    for free_surface, wavelet, law, optimizer, coarse, marine in (
        (False, "nothing", "kolsky-futterman", "cg", False, False),
        (True, "shared", "kolsky-futterman", "cg", False, True),
        (False, "nothing", "sls", "cg", True, True),
        (True, "shared", "sls", "spg", False, False),
        (True, "each", "kolsky-futterman", "cg", True, False),
    )
]
CASES += [
    (names, True, "shared", "sls", "cg", coarse, False, True)
    for names in (["m", "alpha"], ["density"])
    for coarse in (0, 1)
]


def rates(remainders):
    """The orders at which the remainders fall, for steps that halve."""
    return np.log2(np.divide(remainders[:-1], remainders[1:]))


def orders(names, free_surface, wavelet, law, optimizer, coarse, marine, land=False, world=None):
    """The rates at which the remainder of the first-order expansion falls.

    The expansion is made away from the medium that the wave equation was built for.
    """
    alpha = np.full((15, 19), 0.02)
    mesh, true, observed = crosswell(free_surface, wavelet, alpha, (5.0, 8.0), [2], world)
    shape, random = true.m.shape, np.random.default_rng(0)
    start = Medium.of(np.full(shape, 2050.0**-2), np.full(shape, 0.04), LAWS[law](60.0))
    bounds = {"alpha": (0 * true.m, 1 + 0 * true.m), "density": (0 * true.m, 1e4 + 0 * true.m)}
    limits = Limits((1e3 + 0 * true.m, 4e3 + 0 * true.m), bounds, np.ones(shape, bool))
    physics = AcousticPhysics(blob(shape) if "density" in names else None)
    if marine:
        floor = SeaFloor(mesh.grid, np.linspace(55.0, 140.0, 19))
        physics = replace(physics, floor=floor, density=np.where(floor.water, 1e3, blob(shape)))
    if land:
        physics = replace(physics, surface=Surface(mesh.grid, np.linspace(4.0, 38.0, 19)))
        if "density" not in names:
            physics = replace(physics, thomsen=Thomsen(blob(shape, 0.1, 0.1), np.full(shape, 0.05)))
        survey = replace(observed.spectra.survey, kinds=("vertical", "inline"))
        observed = replace(observed, spectra=replace(observed.spectra, survey=survey))
    if "density" in names:
        start = start.having(density=physics.density)
    weighted = law == "sls" or marine
    equation = physics.discretize(replace(mesh, inner=(11, 14)) if coarse else mesh, start, SPEEDS)
    with simulation_of(equation, observed.spectra, store=not coarse) as simulation:
        misfit = misfit_of(simulation, observed, start, names, weighted)
        fwi = FWI(
            misfit, start, {name: physics.parameters[name] for name in names}, limits, optimizer
        )
        fitted = np.array([True, False, True]) if weighted else None
        stack = len(names), *shape
        x = fwi.variables.first * fwi.slabs.part(random.uniform(0.97, 1.03, stack))
        direction = fwi.slabs.part(random.random(stack))
        value, gradient, _ = fwi.evaluate(x, None, fitted)
        slope = fwi.slabs.dot(gradient, direction)
        steps = 2e-4 / 2 ** np.arange(3)
        values = np.array([fwi.evaluate(x + h * direction, None, fitted)[0] for h in steps])
    return rates(np.abs(values - value - steps * slope))


def misfit_orders(misfit, medium, name, direction, background=None):
    """Likewise for one parameter of a misfit, on Born data about any `background`."""
    found, steps = misfit(medium, background), 1e-3 / 2 ** np.arange(3)
    slope = np.vdot(found.gradient[misfit.names.index(name)], direction)
    moved = (medium.having(**{name: medium[name] + h * direction}) for h in steps)
    values = np.array([misfit(each, background).scores.value for each in moved])
    return rates(np.abs(values - found.scores.value - steps * slope))


def one_group(world):
    return Layout(world.size, 1, world.size) if world else None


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

    class Across(AcousticEquation):
        def operator(self, omega, _=0):
            return super().operator(omega, wavenumber)

    equation = Across(mesh, (1000.0, 4800.0), thomsen=thomsen)
    with simulation_of(equation, observed.spectra, not coarse, one_group(world)) as simulation:
        misfit = misfit_of(simulation, observed, medium, [name])
        return misfit_orders(misfit, medium, name, medium[name] * random.random(shape))


def linearized(physics, world=None):
    """A wave equation, its medium, its data, and the nodes that may change.

    `physics` is "m", "anisotropic", or "density".
    """
    mesh, true, observed = crosswell(
        True, "shared", np.full((15, 19), 0.02), (5.0, 8.0), [2], world
    )
    shape = true.m.shape
    medium = Medium.of(np.full(shape, 2050.0**-2), np.full(shape, 0.04), LAWS["sls"](60.0))
    thomsen = Thomsen(blob(shape, 0.05, 0.25), np.full(shape, 0.15))
    if physics == "density":
        medium = medium.having(density=blob(shape))
    waves = AcousticPhysics(thomsen=thomsen if physics == "anisotropic" else None)
    free = np.arange(shape[0])[:, None] + np.zeros(shape) > 2
    return waves.discretize(mesh, medium, SPEEDS), medium, observed, free


def born_orders(physics, store=True, keep=True, world=None):
    """The rates at which Born data approach the true misfit, and at which the remainder of their
    own expansion falls, far from their background. All ranks form one solver group."""
    equation, background, observed, free = linearized(physics, world)
    name, random = "density" if physics == "density" else "m", np.random.default_rng(0)
    direction = free * background[name] * random.random(free.shape)
    with simulation_of(
        equation, observed.spectra, store, one_group(world), keep=keep
    ) as simulation:
        misfit, errors = misfit_of(simulation, observed, background, [name], False, free, True), []
        for h in 2e-3 / 2 ** np.arange(3):
            near = background.having(**{name: background[name] + h * direction})
            errors.append(abs(misfit(near, background).scores.value - misfit(near).scores.value))
        far = background.having(
            **{name: background[name] * (1 + 0.1 * free * random.random(free.shape))}
        )
        return np.array([rates(errors), misfit_orders(misfit, far, name, direction, background)])


def jacobian_errors(simulation, medium, names, free):
    """The relative errors of J against differences of the predicted data, and of Jᴴ against J."""
    world, random = simulation.spectra.ranks, np.random.default_rng(0)
    change = {name: free * medium[name] * random.standard_normal(free.shape) for name in names}
    above, below = (
        simulation.predict(medium.having(**{n: medium[n] + h * change[n] for n in names}))
        for h in (1e-4, -1e-4)
    )
    differenced = simulation.to_rows((above - below) / 2e-4)
    jacobian = simulation.linearize(medium, names, free)
    applied = np.array([jacobian.apply(row, change) for row in range(len(differenced))])
    residual = random.standard_normal((*applied.shape, 2)).view(complex)[..., 0]
    gradient = jacobian.adjoint(enumerate(residual))
    sums = [
        np.linalg.norm(applied - differenced) ** 2,
        np.linalg.norm(applied) ** 2,
        np.vdot(residual, applied).real,
        sum(np.vdot(gradient[name], change[name]) for name in names),
    ]
    miss, size, forward, backward = world.sum(np.array(sums))
    return np.sqrt(miss / size), abs(backward / forward - 1)
