"""A probe is a few gathers at a batch's frequencies. It scores any physics on them.

The model is right only in places.
Least squares prefers no wave to a late one, and so finds attenuation in any wrong model. Here each
gather is cut into windows of offset, and a window's misfit is

    μ = ‖d − w p‖² / (‖d‖ ‖w p‖),

which is least at equal amplitudes, whatever the phases. The cost is its logarithm, so that the
windows that the model explains dominate. The cost is flat where it explains nothing, as in noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np
from scipy.optimize import minimize

from parwri import tuning
from parwri.arrays import Complex, Real
from parwri.earth.medium import Medium
from parwri.earth.mesh import Mesh
from parwri.estimation.parameters import (
    Choice,
    EstimatedPhysics,
    PhysicsParameter,
    apply_estimates,
    carry_over,
)
from parwri.inputs.earth import Earth
from parwri.modelling.bands import start_defect
from parwri.physics.protocol import WaveEquation
from parwri.planning.cluster import Cluster
from parwri.planning.workload import Workload
from parwri.simulation.cache import Lifetime
from parwri.simulation.point_sources import LineSources, PointSourceCorrection
from parwri.simulation.protocol import Terms
from parwri.survey.gathers import Spectra, Windows

_REWEIGHTINGS = 6  # iterations of the wavelet estimate
_TINY = 1e-100  # the floor on a window's energy

Prior = Callable[[Real], tuple[float, Real]]  # returns a cost of x, and its gradient

_SMALL = 1e-4  # of a layer's slowness


def _cost(misfit: Real) -> Real:
    return np.log(tuning.MESH_ERROR**2 + np.tanh(misfit))


def _slope(misfit: Real) -> Real:
    return np.exp(-_cost(misfit)) * (1 - np.tanh(misfit) ** 2) + _TINY


def typical_misfit(costs: Real) -> float:
    """Return √μ of a typical window, from the result of `Score.costs`."""
    return float(np.sqrt(max(np.exp(costs.mean()) - tuning.MESH_ERROR**2, 0)))


def _peak(data: Complex) -> Real:
    """Return the largest amplitude at each frequency, (nf, 1)."""
    return np.abs(data).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)


class Score:
    """This compares `data` (nf, n) with p = r₀ + Σ xᵢ rᵢ, for the `responses` r (1 + q, nf, n).

    Each gather has a wavelet of its own at each frequency.
    """

    def __init__(self, windows: Windows, data: Complex, responses: Complex) -> None:
        self._windows = windows
        data, responses = data / _peak(data), responses / _peak(responses[0])
        self._energy = np.maximum(windows.sums(np.abs(data) ** 2), _TINY)
        self._cross = windows.sums(responses.conj() * data)
        self._gram = windows.sums((responses[:, None].conj() * responses).real)

    @property
    def sensitivities(self) -> Real:
        """Return the relative change of a typical window's data for each xᵢ = 1, (q,)."""
        own = np.einsum("iifw->ifw", self._gram)
        ratios = own[1:] / np.maximum(own[0], _TINY)
        return np.sqrt(np.median(ratios, axis=(1, 2)))

    def _misfits(self, x: Real) -> tuple[Real, Real]:
        """Return μ (nf, windows) and ∂μ/∂x (q, nf, windows), with wavelets found by reweighting."""
        windows, x = self._windows, np.append(1, x)
        gram = np.tensordot(x, self._gram, 1)
        predicted = np.maximum(np.tensordot(x, gram, 1), _TINY)
        size = np.sqrt(self._energy) * np.sqrt(predicted)
        ratio, cosine = size / predicted, np.tensordot(x, self._cross, 1) / size
        weights = np.abs(cosine) ** 4 + _TINY
        for _ in range(_REWEIGHTINGS):
            terms = weights * np.array([cosine, ratio, 1 / ratio])
            along, over, under = windows.by_gather(terms)[:, :, windows.shot]
            relative = ratio * np.sqrt(under.real) / np.sqrt(over.real)
            turn = np.exp(-1j * np.angle(along))
            agreeing = 2 * (turn * cosine).real
            misfits = np.maximum(relative + 1 / relative - agreeing, 0)
            weights = _slope(misfits)
        growth = gram[1:] / predicted  # of ln ‖p‖
        slopes = (1 / relative - relative + agreeing) * growth
        return misfits, slopes - 2 * (turn * self._cross[1:]).real / size

    def costs(self, x: Real) -> Real:
        """Return the cost of each window, (nf, windows)."""
        return _cost(self._misfits(x)[0])

    def mean_cost(self, x: Real) -> tuple[float, Real]:
        """Return the mean cost and its gradient."""
        misfits, slopes = self._misfits(x)
        return float(_cost(misfits).mean()), np.mean(_slope(misfits) * slopes, axis=(1, 2))

    def best(self, lower: Real, upper: Real, prior: Prior | None = None) -> Real:
        """Return the x near 0, within these bounds, that minimises the cost plus any `prior`."""
        scale = np.where(lower < upper, upper - lower, 1)

        def scaled_cost(y: Real) -> tuple[float, Real]:
            cost, gradient = self.mean_cost(y * scale)
            more, slope = prior(y * scale) if prior else (0.0, 0.0)
            return cost + more, (gradient + slope) * scale

        bounds = np.column_stack([lower, upper]) / scale[:, None]
        options = {"ftol": 1e-6, "maxiter": 50}
        first = np.clip(0, *bounds.T)
        return scale * minimize(scaled_cost, first, jac=True, bounds=bounds, options=options).x


def _slower(medium: Medium, earth: Earth, changes: Real) -> Medium:
    """Apply relative `changes` of slowness in overlapping layers, which thicken with depth."""
    rock = ~earth.water
    if earth.air is not None:
        rock &= ~earth.air
    depth = (np.cumsum(rock, axis=0) - 1) / len(rock)
    middles = np.append(0, 0.5 ** np.arange(len(changes) - 1, 0, -1))
    return medium.having(m=medium.m * np.exp(2 * rock * np.interp(depth, middles, changes)))


@dataclass(frozen=True, eq=False)
class Probe:
    """This holds the `spectra` of a few gathers out of the `whole` data. Calls are collective.

    The `earth` is the job's own, and the `medium` was found with the estimates `now`. With
    `own_alpha`, its α has been inverted for.
    """

    earth: Earth
    cluster: Cluster
    whole: Spectra
    spectra: Spectra
    medium: Medium
    now: EstimatedPhysics
    own_alpha: bool

    @property
    def frequency(self) -> float:
        return float(self.spectra.frequency.max())

    @cached_property
    def windows(self) -> Windows:
        return Windows.of(self.spectra.survey)

    @cached_property
    def data(self) -> Complex:
        """These are all ranks' recorded data, (nf, n)."""
        return self.spectra.joined(self.spectra.values)

    @cached_property
    def _current(self) -> Earth:
        return apply_estimates(self.earth, self.now)

    @cached_property
    def _mesh(self) -> Mesh:
        return self.cluster.meshes(self._current).allowed(self.frequency)

    def _physics(
        self, estimates: EstimatedPhysics, layers: Real, coarse: bool = True
    ) -> tuple[WaveEquation, Medium]:
        """Return the equation and the medium of some `estimates`, with the current stencil."""
        earth, current = apply_estimates(self.earth, estimates), self._current
        medium = carry_over(self.medium, current, earth, self.own_alpha)
        mesh = replace(self._mesh, free_surface=earth.reflecting) if coarse else earth.full_mesh()
        equation = earth.equation(mesh, medium, current.tuned_speeds)
        return equation, self._layered(earth, layers)

    def _layered(self, earth: Earth, layers: Real) -> Medium:
        """Hang the `layers` from the current floor, or they would jump as it passes a node."""
        slower = _slower(self.medium, self._current, layers)
        return carry_over(slower, self._current, earth, self.own_alpha)

    def _reference(self, estimates: EstimatedPhysics) -> EstimatedPhysics:
        """Return the current parameters, with the choices that the `estimates` have made."""
        choices = {name: getattr(estimates, name) for name in get_args(Choice)}
        return replace(self.now, **choices)

    def _lifetime(self, estimates: EstimatedPhysics, layers: Real) -> Lifetime | None:
        """Return how long these data are worth keeping. Every correction needs a reference's."""
        return "batch" if estimates == self._reference(estimates) and not layers.any() else None

    def _on_mesh(self, estimates: EstimatedPhysics, layers: Real, coarse: bool = True) -> Complex:
        equation, medium = self._physics(estimates, layers, coarse)
        keep = self._lifetime(estimates, layers)
        data = self.cluster.predict(equation, self.spectra, medium, estimates.point_sources, keep)
        return self.spectra.joined(data)

    def _correction(self, estimates: EstimatedPhysics) -> Complex | float:
        """Return what the data on a coarse mesh lack of those on the job's grid.

        A coarse mesh errs near the sources and in its thin absorbing layers, which would pass for
        a fact of the physics. It errs alike for any parameters, so the current ones serve.
        """
        now = self.now
        if not self._mesh.coarse:
            return 0.0
        if self._mesh.grid.ndim == 3 and estimates.free_surface == now.free_surface:
            defect = start_defect(self.cluster, self._current, self.whole, self._mesh)
            probed = replace(self.whole, values=defect).onto(self.spectra.survey)
            return self.spectra.joined(probed.values)
        reference, layers = self._reference(estimates), np.zeros(tuning.LAYERS)
        exact, coarse = (self._on_mesh(reference, layers, each) for each in (False, True))
        return exact - coarse

    def cost(self, estimates: EstimatedPhysics, corrected: bool = True) -> float:
        """Return rank 0's cost of the unchanged medium, so that all ranks decide alike."""
        values = (self.values if corrected else self._on_mesh)(estimates, np.zeros(tuning.LAYERS))
        costs = Score(self.windows, self.data, values[None]).costs(np.zeros(0))
        return self.cluster.world.broadcast(float(costs.mean()))

    def values(self, estimates: EstimatedPhysics, layers: Real) -> Complex:
        """Return all ranks' unit data (nf, n), with the slowness changed by the `layers`."""
        return self._on_mesh(estimates, layers) + self._correction(estimates)

    def responses(
        self, estimates: EstimatedPhysics, layers: Real, parameters: list[PhysicsParameter]
    ) -> Complex:
        """Return the `values` and their slopes by the `parameters` and the layers, (1 + q, nf, n).

        The layers take up the model's own errors, for which the physics would otherwise be blamed.
        """
        spectra, earth = self.spectra, apply_estimates(self.earth, estimates)
        equation, medium = self._physics(estimates, layers)
        terms: Terms = LineSources()
        if estimates.point_sources:
            terms = PointSourceCorrection.of(earth.grid, medium.velocity).damped(spectra.survey)
        moved = [self._physics(each.moved(estimates, each.small), layers) for each in parameters]
        slower = [self._layered(earth, layers + x) for x in _SMALL * np.eye(len(layers))]
        load = Workload.forward(equation.mesh, len(spectra.frequency), spectra.survey)
        with self.cluster.simulation(
            replace(load, born=True), equation, spectra, terms
        ) as simulation:
            jacobian = simulation.linearize(medium, ["m"], np.ones(medium.m.shape, bool), True)
            rows = []
            for row in range(len(simulation.frequencies)):
                found = [jacobian.data(row)]
                found += [jacobian.scattered(row, changed, other) for other, changed in moved]
                rows.append(found + [jacobian.scattered(row, changed) for changed in slower])
            responses = np.array([simulation.from_rows(x) for x in np.swapaxes(rows, 0, 1)])
        responses *= [terms.factors(0, omega, spectra.local) for omega in spectra.omega]
        if not estimates.point_sources and (keep := self._lifetime(estimates, layers)):
            self.cluster.cache.data(equation, spectra, medium, None, responses[0].__getitem__, keep)
        responses = spectra.joined(responses)
        if estimates.point_sources:
            responses[0] = self._on_mesh(estimates, layers)
        responses[0] += self._correction(estimates)
        sizes = [parameter.small for parameter in parameters] + [_SMALL] * len(layers)
        responses[1:] /= np.reshape(sizes, (-1, 1, 1))
        return responses
