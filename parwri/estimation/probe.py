"""A probe is a few gathers at a batch's frequencies. It predicts them in any physics."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Index, Real
from parwri.earth.elements import AnyMesh
from parwri.earth.medium import Medium
from parwri.estimation.parameters import (
    Choice,
    EstimatedPhysics,
    PhysicsParameter,
    apply_estimates,
    carry_over,
)
from parwri.estimation.score import Score
from parwri.inputs.earth import Earth
from parwri.modelling.bands import start_defect
from parwri.parallel.comm import equal_sizes
from parwri.physics.protocol import WaveEquation
from parwri.planning.cluster import Cluster
from parwri.planning.planner import Planner
from parwri.planning.workload import Workload
from parwri.simulation.cache import Lifetime
from parwri.simulation.point_sources import LineSources, PointSourceCorrection
from parwri.simulation.protocol import Terms
from parwri.survey.gathers import Spectra, Windows

_SMALL = 1e-4  # of a layer's slowness


def _rock_above(earth: Earth) -> Index:
    """Count the nodes of rock down to each node of rock. All other nodes get zero."""
    rock = ~earth.water
    if earth.air is not None:
        rock &= ~earth.air
    return np.cumsum(rock, axis=0) * rock


def _slower(medium: Medium, rock: Index, changes: Real) -> Medium:
    """Apply relative `changes` of slowness in overlapping layers, which thicken with depth."""
    middles = np.append(0, 0.5 ** np.arange(len(changes) - 1, 0, -1))
    by_depth = np.exp(2 * np.interp(np.arange(len(rock)) / len(rock), middles, changes))
    return medium.with_slowness(medium.m * np.append(1, by_depth)[rock])


def _rank_counts(planner: Planner, load: Workload, responses: int) -> list[int]:
    """Divide the ranks into parts that share out so many `responses`, and each factorize.

    A few gathers keep few ranks busy, and a group's ranks would all build each changed operator.
    """
    best, least, parts = [planner.ranks], np.inf, 1
    while parts <= min(planner.ranks, responses):
        smallest = planner.of_part(planner.ranks // parts)
        if not smallest.fits(load):
            break
        phases = smallest.costs(load).phases()
        once = phases.pop("factorization")
        seconds = once + math.ceil(responses / parts) * sum(phases.values())
        if seconds >= least:
            break
        best, least, parts = equal_sizes(planner.ranks, parts), seconds, 2 * parts
    return best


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
    def _rock(self) -> Index:
        return _rock_above(self._current)

    @cached_property
    def _speeds(self) -> tuple[float, float]:
        return self._current.tuned_speeds

    def _earth(self, estimates: EstimatedPhysics) -> Earth:
        if estimates == self.now:
            return self._current
        return apply_estimates(self.earth, estimates, bounded=False)

    @cached_property
    def _mesh(self) -> AnyMesh:
        return self.cluster.meshes(self._current).allowed(self.frequency)

    def _physics(
        self, estimates: EstimatedPhysics, layers: Real, coarse: bool = True
    ) -> tuple[WaveEquation, Medium]:
        """Return the equation and the medium of some `estimates`, with the current stencil."""
        earth, current = self._earth(estimates), self._current
        medium = carry_over(self.medium, current, earth, self.own_alpha)
        mesh = replace(self._mesh, free_surface=earth.reflecting) if coarse else earth.full_mesh()
        equation = earth.equation(mesh, medium, self._speeds)
        return equation, self._layered(earth, layers)

    def _layered(self, earth: Earth, layers: Real) -> Medium:
        """Hang the `layers` from the current floor, or they would jump as it passes a node."""
        slower = _slower(self.medium, self._rock, layers)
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

    @cached_property
    def _corrections(self) -> dict[EstimatedPhysics, Complex]:
        return {}

    def _correction(self, estimates: EstimatedPhysics) -> Complex | float:
        """Return what the data on a coarse mesh lack of those on the job's grid.

        A coarse mesh errs near the sources and in its thin absorbing layers, which would pass for
        a fact of the physics. It errs alike for any parameters, so the current ones serve.
        """
        if not self._mesh.coarse:
            return 0.0
        reference = self._reference(estimates)
        if reference not in self._corrections:
            self._corrections[reference] = self._lacking(reference)
        return self._corrections[reference]

    def _lacking(self, reference: EstimatedPhysics) -> Complex:
        if self._mesh.grid.ndim == 3 and reference.free_surface == self.now.free_surface:
            defect = start_defect(self.cluster, self._current, self.whole, self._mesh)
            probed = replace(self.whole, values=defect).onto(self.spectra.survey)
            return self.spectra.joined(probed.values)
        layers = np.zeros(tuning.LAYERS)
        exact, coarse = (self._on_mesh(reference, layers, each) for each in (False, True))
        return exact - coarse

    def plain(self, estimates: EstimatedPhysics) -> Complex:
        """Return all ranks' unit data (nf, n) of the unchanged medium, and keep none."""
        equation, medium = self._physics(estimates, np.zeros(tuning.LAYERS))
        data = self.cluster.predict(equation, self.spectra, medium, estimates.point_sources)
        return self.spectra.joined(data)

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
        spectra, grid = self.spectra, self.earth.grid
        equation, medium = self._physics(estimates, layers)
        terms: Terms = LineSources()
        summed = estimates.point_sources and not self.earth.elastic
        if estimates.point_sources:
            correction = PointSourceCorrection.of(grid, medium, self.earth.surface)
            terms = correction.damped(spectra.survey) if summed else correction
        load = Workload.forward(equation.mesh, len(spectra.frequency), spectra.survey)
        load, count = replace(load, born=True), 1 + len(parameters) + len(layers)

        def change(number: int) -> tuple[Medium, WaveEquation | None]:
            if number >= len(parameters):
                slower = layers + _SMALL * (np.arange(len(layers)) == number - len(parameters))
                return self._layered(self._earth(estimates), slower), None
            each = parameters[number]
            other, changed = self._physics(each.moved(estimates, each.small), layers)
            return changed, None if each.name == "alpha" else other  # α belongs to the medium.

        responses = np.zeros((count, *self.data.shape), complex)
        sizes = _rank_counts(self.cluster.planner, load, count)
        with self.cluster.divided(sizes) as (part, cluster):
            # A simulation reads no values from its spectra.
            shared = Spectra.zeros(
                spectra.survey, spectra.frequency, spectra.damping, cluster.world
            )
            changes = {number: change(number) for number in range(part, count - 1, len(sizes))}
            with cluster.simulation(load, equation, shared, terms) as simulation:
                jacobian = simulation.linearize(medium, ["m"], np.ones(medium.m.shape, bool), True)
                traces = spectra.survey.span(simulation.sources)
                for row, index in enumerate(simulation.frequencies):
                    if part == 0:
                        responses[0, index, traces] = jacobian.data(row)
                    for number, changed in changes.items():
                        responses[1 + number, index, traces] = jacobian.scattered(row, *changed)
        self.cluster.world.sum(responses, in_place=True)
        responses *= [terms.factors(0, omega, spectra.survey) for omega in spectra.omega]
        if not estimates.point_sources and (keep := self._lifetime(estimates, layers)):
            own = responses[0, :, spectra.span]
            self.cluster.cache.data(equation, spectra, medium, None, own.__getitem__, keep)
        if summed:
            responses[0] = self._on_mesh(estimates, layers)
        responses[0] += self._correction(estimates)
        steps = [parameter.small for parameter in parameters] + [_SMALL] * len(layers)
        responses[1:] /= np.reshape(steps, (-1, 1, 1))
        return responses
