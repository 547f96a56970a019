"""A few gathers at a batch's frequencies, and their data in any setting."""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from parwri import tuning
from parwri.arrays import Complex, Real
from parwri.inputs.problem import Problem
from parwri.inputs.setting import Setting, in_setting, settled, water_of
from parwri.inputs.unknowns import Unknown
from parwri.inversion.batches.defect import start_defect
from parwri.methods.forward import Terms, summed
from parwri.methods.setting.born import Variant, born_data
from parwri.methods.setting.score import Score
from parwri.physics.acoustics import Acoustics
from parwri.physics.gathers import Spectra
from parwri.physics.medium import Medium
from parwri.physics.mesh import Mesh
from parwri.physics.point_sources import LineSources
from parwri.physics.stand_in import StandIn
from parwri.physics.vti import wave_operator
from parwri.physics.windows import Windows
from parwri.planning.cluster import Cluster
from parwri.planning.meshes import Meshes
from parwri.planning.workload import Workload

_SMALL = 1e-4  # of a layer's slowness


def _slower(medium: Medium, problem: Problem, changes: Real) -> Medium:
    """With these relative `changes` of slowness in overlapping layers, which thicken with depth."""
    rock = ~water_of(problem)
    if problem.earth.air is not None:
        rock &= ~problem.earth.air
    depth = (np.cumsum(rock, axis=0) - 1) / len(rock)
    middles = np.append(0, 0.5 ** np.arange(len(changes) - 1, 0, -1))
    return replace(medium, m=medium.m * np.exp(2 * rock * np.interp(depth, middles, changes)))


@dataclass(frozen=True, eq=False)
class Probe:
    """For the job's `problem`, and a `medium` that was found in the setting `now`.

    whole: all gathers' spectra, of which the probe has its own.
    own_alpha: that medium's α has been inverted for. All calls are collective.
    """

    problem: Problem
    cluster: Cluster
    whole: Spectra
    spectra: Spectra
    medium: Medium
    now: Setting
    own_alpha: bool
    _corrections: dict[tuple[bool, bool], Complex] = field(default_factory=dict, init=False)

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
    def _current(self) -> Problem:
        return settled(self.problem, self.now)

    @cached_property
    def _meshes(self) -> Meshes:
        return Meshes.of(self._current.job, self._current.earth)

    @cached_property
    def _mesh(self) -> Mesh:
        return self._meshes.allowed(self.frequency)

    def _physics(
        self, setting: Setting, layers: Real, coarse: bool = True
    ) -> tuple[Acoustics, Medium]:
        """Every setting has the stencil and the spacing of the current one."""
        problem, current = settled(self.problem, setting), self._current
        medium = in_setting(self.medium, current, problem, self.own_alpha)
        mesh = self._mesh if coarse else self._meshes.full
        mesh = replace(mesh, free_surface=problem.job.grid.reflecting)
        acoustics = problem.earth.acoustics(mesh, medium)
        return replace(acoustics, speeds=current.earth.tuned_speeds), self._layered(problem, layers)

    def _layered(self, problem: Problem, layers: Real) -> Medium:
        """The layers hang from the current floor, or they would jump as another passes a node."""
        slower = _slower(self.medium, self._current, layers)
        return in_setting(slower, self._current, problem, self.own_alpha)

    def _on_mesh(self, setting: Setting, layers: Real, coarse: bool = True) -> Complex:
        acoustics, medium = self._physics(setting, layers, coarse)
        data = self.cluster.unit_data(acoustics, self.spectra, medium, setting.point_sources)
        return self.spectra.joined(data)

    def _corrected(self, setting: Setting, layers: Real, data: Complex) -> Complex:
        """A coarse mesh errs near the sources and in its thin absorbing layers.

        That would pass for a fact of the setting. It errs alike for any numbers, so the user's
        grid is asked once.
        """
        if not self._mesh.coarse:
            return data
        ways = setting.point_sources, setting.free_surface
        if ways in self._corrections:
            return data + self._corrections[ways]
        if self._mesh.grid.ndim == 3 and setting.free_surface == self.now.free_surface:
            self._corrections[ways] = self._defect()
        else:
            self._corrections[ways] = self._on_mesh(setting, layers, coarse=False) - data
        return data + self._corrections[ways]

    def _defect(self) -> Complex:
        """The one that the batch will need."""
        earth, meshes = self._current.earth, (self._mesh, self._meshes.full)
        defect = replace(self.whole, values=start_defect(self.cluster, earth, self.whole, *meshes))
        return self.spectra.joined(defect.onto(self.spectra.survey).values)

    def cost(self, setting: Setting, corrected: bool = True) -> float:
        """Of the medium as it is, in this `setting`. Rank 0's, so that all ranks decide alike."""
        values = (self.values if corrected else self._on_mesh)(setting, np.zeros(tuning.LAYERS))
        costs = Score(self.windows, self.data, values[None]).costs(np.zeros(0))
        return self.cluster.world.broadcast(float(costs.mean()))

    def values(self, setting: Setting, layers: Real) -> Complex:
        """All ranks' unit data (nf, n), with the medium's slowness changed by the `layers`."""
        return self._corrected(setting, layers, self._on_mesh(setting, layers))

    def _variants(self, setting: Setting, layers: Real, unknowns: list[Unknown]) -> list[Variant]:
        variants: list[Variant] = []
        for unknown in unknowns:
            acoustics, medium = self._physics(unknown.moved(setting, unknown.small), layers)
            variants.append((partial(wave_operator, acoustics), medium))
        return variants

    def responses(self, setting: Setting, layers: Real, unknowns: list[Unknown]) -> Complex:
        """(1 + q, nf, n): the `values`, and their slopes by the `unknowns` and by the layers.

        The layers take up the model's own errors, for which the setting would otherwise be blamed.
        """
        spectra, problem = self.spectra, settled(self.problem, setting)
        acoustics, medium = self._physics(setting, layers)
        variants = self._variants(setting, layers, unknowns)
        operator = lru_cache(1)(partial(wave_operator, acoustics))
        for change in _SMALL * np.eye(len(layers)):
            variants.append((operator, self._layered(problem, layers + change)))
        terms: Terms = LineSources()
        if setting.point_sources:
            terms = StandIn.of(problem.earth.grid, medium.velocity).damped(spectra.survey)
        load = Workload.forward(acoustics.mesh, len(spectra.frequency), spectra.survey)
        respond = partial(born_data, medium=medium, variants=variants)
        with self.cluster.engine(load, acoustics) as engine:
            responses = spectra.joined(summed(engine, spectra, terms, respond, 1 + len(variants)))
        if setting.point_sources:
            responses[0] = self._on_mesh(setting, layers)
        responses[0] = self._corrected(setting, layers, responses[0])
        sizes = [unknown.small for unknown in unknowns] + [_SMALL] * len(layers)
        responses[1:] /= np.reshape(sizes, (-1, 1, 1))
        return responses
