"""A probe is a few gathers at a batch's frequencies. It predicts their data in any physics."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Real
from parwri.earth.medium import Medium
from parwri.earth.mesh import Mesh
from parwri.estimation.parameters import (
    EstimatedPhysics,
    Unknown,
    apply_estimates,
    carry_over,
)
from parwri.estimation.score import Score
from parwri.inputs.earth import Earth
from parwri.modelling.bands import start_defect
from parwri.physics.protocol import WaveEquation
from parwri.planning.cluster import Cluster
from parwri.planning.workload import Workload
from parwri.simulation.cache import Lifetime
from parwri.simulation.point_sources import LineSources, PointSourceCorrection
from parwri.simulation.protocol import Terms
from parwri.survey.gathers import Spectra, Windows

_SMALL = 1e-4  # of a layer's slowness


def _slower(medium: Medium, earth: Earth, changes: Real) -> Medium:
    """With these relative `changes` of slowness in overlapping layers, which thicken with depth."""
    rock = ~earth.water
    if earth.air is not None:
        rock &= ~earth.air
    depth = (np.cumsum(rock, axis=0) - 1) / len(rock)
    middles = np.append(0, 0.5 ** np.arange(len(changes) - 1, 0, -1))
    return medium.having(m=medium.m * np.exp(2 * rock * np.interp(depth, middles, changes)))


@dataclass(frozen=True, eq=False)
class Probe:
    """For the job's `earth`, and a `medium` that was found in the setting `now`.

    whole: all gathers' spectra, of which the probe has its own.
    own_alpha: that medium's α has been inverted for. All calls are collective.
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
        """The highest (Hz)."""
        return float(self.spectra.frequency.max())

    @cached_property
    def windows(self) -> Windows:
        return Windows.of(self.spectra.survey)

    @cached_property
    def data(self) -> Complex:
        """All ranks', (nf, n)."""
        return self.spectra.joined(self.spectra.values)

    @cached_property
    def _current(self) -> Earth:
        return apply_estimates(self.earth, self.now)

    @cached_property
    def _mesh(self) -> Mesh:
        return self.cluster.meshes(self._current).allowed(self.frequency)

    def _physics(
        self, setting: EstimatedPhysics, layers: Real, coarse: bool = True
    ) -> tuple[WaveEquation, Medium]:
        """Every setting has the stencil and the spacing of the current one."""
        earth, current = apply_estimates(self.earth, setting), self._current
        medium = carry_over(self.medium, current, earth, self.own_alpha)
        mesh = replace(self._mesh, free_surface=earth.reflecting) if coarse else earth.full_mesh()
        equation = earth.equation(mesh, medium, current.tuned_speeds)
        return equation, self._layered(earth, layers)

    def _layered(self, earth: Earth, layers: Real) -> Medium:
        """The layers hang from the current floor, or they would jump as another passes a node."""
        slower = _slower(self.medium, self._current, layers)
        return carry_over(slower, self._current, earth, self.own_alpha)

    def _on_mesh(
        self,
        setting: EstimatedPhysics,
        layers: Real,
        coarse: bool = True,
        keep: Lifetime | None = None,
    ) -> Complex:
        equation, medium = self._physics(setting, layers, coarse)
        data = self.cluster.predict(equation, self.spectra, medium, setting.point_sources, keep)
        return self.spectra.joined(data)

    def _correction(self, setting: EstimatedPhysics) -> Complex | float:
        """Return what the data on a coarse mesh lack of those on the job's grid.

        A coarse mesh errs near the sources and in its thin absorbing layers, which would pass for
        a fact of the physics. It errs alike for any parameters, so the current ones serve.
        """
        now = self.now
        if not self._mesh.coarse:
            return 0.0
        if self._mesh.grid.ndim == 3 and setting.free_surface == now.free_surface:
            defect = start_defect(self.cluster, self._current, self.whole, self._mesh)
            probed = replace(self.whole, values=defect).onto(self.spectra.survey)
            return self.spectra.joined(probed.values)
        now = replace(now, point_sources=setting.point_sources, free_surface=setting.free_surface)
        layers = np.zeros(tuning.LAYERS)
        exact, coarse = (self._on_mesh(now, layers, each, "batch") for each in (False, True))
        return exact - coarse

    def cost(self, setting: EstimatedPhysics, corrected: bool = True) -> float:
        """Of the medium as it is, in this `setting`. Rank 0's, so that all ranks decide alike."""
        values = (self.values if corrected else self._on_mesh)(setting, np.zeros(tuning.LAYERS))
        costs = Score(self.windows, self.data, values[None]).costs(np.zeros(0))
        return self.cluster.world.broadcast(float(costs.mean()))

    def values(self, setting: EstimatedPhysics, layers: Real) -> Complex:
        """All ranks' unit data (nf, n), with the medium's slowness changed by the `layers`."""
        return self._on_mesh(setting, layers) + self._correction(setting)

    def responses(
        self, setting: EstimatedPhysics, layers: Real, unknowns: list[Unknown]
    ) -> Complex:
        """(1 + q, nf, n): the `values`, and their slopes by the `unknowns` and by the layers.

        The layers take up the model's own errors, for which the setting would otherwise be blamed.
        """
        spectra, earth = self.spectra, apply_estimates(self.earth, setting)
        equation, medium = self._physics(setting, layers)
        terms: Terms = LineSources()
        if setting.point_sources:
            terms = PointSourceCorrection.of(earth.grid, medium.velocity).damped(spectra.survey)
        moved = [self._physics(each.moved(setting, each.small), layers) for each in unknowns]
        slower = [self._layered(earth, layers + x) for x in _SMALL * np.eye(len(layers))]
        load = Workload.forward(equation.mesh, len(spectra.frequency), spectra.survey)
        with self.cluster.simulation(load, equation, spectra, terms, store=True) as simulation:
            jacobian = simulation.linearize(medium, ["m"], np.ones(medium.m.shape, bool), True)
            rows = []
            for row in range(len(simulation.frequencies)):
                found = [jacobian.data(row)]
                found += [jacobian.scattered(row, changed, other) for other, changed in moved]
                rows.append(found + [jacobian.scattered(row, changed) for changed in slower])
            responses = np.array([simulation.from_rows(x) for x in np.swapaxes(rows, 0, 1)])
        responses *= [terms.factors(0, omega, spectra.local) for omega in spectra.omega]
        responses = spectra.joined(responses)
        if setting.point_sources:
            responses[0] = self._on_mesh(setting, layers)
        responses[0] += self._correction(setting)
        sizes = [unknown.small for unknown in unknowns] + [_SMALL] * len(layers)
        responses[1:] /= np.reshape(sizes, (-1, 1, 1))
        return responses
