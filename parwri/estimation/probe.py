"""A few gathers at a batch's frequencies, and their data in any setting.

How the data answer to small changes in anything that the operator holds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial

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
    water_of,
)
from parwri.estimation.score import Score
from parwri.inputs.problem import Problem
from parwri.misfits.forward import Terms, summed
from parwri.misfits.slices import Acquisition
from parwri.modelling.bands import start_defect
from parwri.physics.acoustic.equation import Acoustics
from parwri.physics.acoustic.vti import wave_operator
from parwri.physics.protocol import WaveOperator
from parwri.planning.cluster import Cluster
from parwri.planning.meshes import Meshes
from parwri.planning.workload import Workload
from parwri.simulation.direct.sampling import ShotBlock
from parwri.simulation.point_sources import LineSources, PointSourceCorrection
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.protocol import dense
from parwri.survey.gathers import Spectra, Windows

# Another operator on the same mesh and stencil, by ω and k_y, and its medium.
Variant = tuple[Callable[[complex, complex], WaveOperator], Medium]


def _loads(freq: Acquisition, block: ShotBlock, matrix: GridMatrix) -> Complex:
    """The right-hand sides that go with the `matrix`'s own rows."""
    b = dense(freq.unit_sources(block), freq.engine.mesh.size)
    return b if matrix.left is None else matrix.left.transposed_times(b)


def _missing(freq: Acquisition, block: ShotBlock, matrix: GridMatrix, w: Complex) -> Complex:
    return _loads(freq, block, matrix) - matrix.times(w)


def born_data(freq: Acquisition, medium: Medium, variants: Sequence[Variant]) -> Complex:
    """(1 + variants, n): this rank's unit data, and what each variant adds to first order.

    One factorization serves all: w' = w + A⁻¹(b' − A' w).
    """
    matrix = freq.operator.matrix(freq.squared_slowness(medium))
    solver = freq.engine.solver(normal=False, owner=freq.index).product
    solver.factor(matrix)
    fields = [solver.solve(_loads(freq, block, matrix)) for block in freq.blocks]
    # What the solver's rounding has left would swamp a small change.
    errors = [_missing(freq, b, matrix, w) for b, w in zip(freq.blocks, fields, strict=True)]
    data = np.zeros((1 + len(variants), freq.local.count), complex)
    for block, w in zip(freq.blocks, fields, strict=True):
        data[0, block.traces] = block.read(w)
    for row, (operator, changed) in enumerate(variants, 1):
        engine = freq.engine.with_operator(operator)
        other = Acquisition(engine, freq.survey, freq.index, freq.omega, freq.wavenumber)
        matrix = other.operator.matrix(other.squared_slowness(changed))
        for block, w, error in zip(other.blocks, fields, errors, strict=True):
            missing = _missing(other, block, matrix, w) - error
            scattered = block.read(solver.solve(missing, wanted=block.wanted))
            data[row, block.traces] = block.read(w) + scattered - data[0, block.traces]
    return data


_SMALL = 1e-4  # of a layer's slowness


def _slower(medium: Medium, problem: Problem, changes: Real) -> Medium:
    """With these relative `changes` of slowness in overlapping layers, which thicken with depth."""
    rock = ~water_of(problem)
    if problem.earth.air is not None:
        rock &= ~problem.earth.air
    depth = (np.cumsum(rock, axis=0) - 1) / len(rock)
    middles = np.append(0, 0.5 ** np.arange(len(changes) - 1, 0, -1))
    return medium.having(m=medium.m * np.exp(2 * rock * np.interp(depth, middles, changes)))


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
    now: EstimatedPhysics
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
        return apply_estimates(self.problem, self.now)

    @cached_property
    def _meshes(self) -> Meshes:
        return Meshes.of(self._current.job, self._current.earth)

    @cached_property
    def _mesh(self) -> Mesh:
        return self._meshes.allowed(self.frequency)

    def _physics(
        self, setting: EstimatedPhysics, layers: Real, coarse: bool = True
    ) -> tuple[Acoustics, Medium]:
        """Every setting has the stencil and the spacing of the current one."""
        problem, current = apply_estimates(self.problem, setting), self._current
        medium = carry_over(self.medium, current, problem, self.own_alpha)
        mesh = self._mesh if coarse else self._meshes.full
        mesh = replace(mesh, free_surface=problem.job.grid.reflecting)
        acoustics = problem.earth.acoustics(mesh, medium)
        return replace(acoustics, speeds=current.earth.tuned_speeds), self._layered(problem, layers)

    def _layered(self, problem: Problem, layers: Real) -> Medium:
        """The layers hang from the current floor, or they would jump as another passes a node."""
        slower = _slower(self.medium, self._current, layers)
        return carry_over(slower, self._current, problem, self.own_alpha)

    def _on_mesh(self, setting: EstimatedPhysics, layers: Real, coarse: bool = True) -> Complex:
        acoustics, medium = self._physics(setting, layers, coarse)
        data = self.cluster.unit_data(acoustics, self.spectra, medium, setting.point_sources)
        return self.spectra.joined(data)

    def _corrected(self, setting: EstimatedPhysics, layers: Real, data: Complex) -> Complex:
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

    def cost(self, setting: EstimatedPhysics, corrected: bool = True) -> float:
        """Of the medium as it is, in this `setting`. Rank 0's, so that all ranks decide alike."""
        values = (self.values if corrected else self._on_mesh)(setting, np.zeros(tuning.LAYERS))
        costs = Score(self.windows, self.data, values[None]).costs(np.zeros(0))
        return self.cluster.world.broadcast(float(costs.mean()))

    def values(self, setting: EstimatedPhysics, layers: Real) -> Complex:
        """All ranks' unit data (nf, n), with the medium's slowness changed by the `layers`."""
        return self._corrected(setting, layers, self._on_mesh(setting, layers))

    def _variants(
        self, setting: EstimatedPhysics, layers: Real, unknowns: list[Unknown]
    ) -> list[Variant]:
        variants: list[Variant] = []
        for unknown in unknowns:
            acoustics, medium = self._physics(unknown.moved(setting, unknown.small), layers)
            variants.append((partial(wave_operator, acoustics), medium))
        return variants

    def responses(
        self, setting: EstimatedPhysics, layers: Real, unknowns: list[Unknown]
    ) -> Complex:
        """(1 + q, nf, n): the `values`, and their slopes by the `unknowns` and by the layers.

        The layers take up the model's own errors, for which the setting would otherwise be blamed.
        """
        spectra, problem = self.spectra, apply_estimates(self.problem, setting)
        acoustics, medium = self._physics(setting, layers)
        variants = self._variants(setting, layers, unknowns)
        operator = lru_cache(1)(partial(wave_operator, acoustics))
        for change in _SMALL * np.eye(len(layers)):
            variants.append((operator, self._layered(problem, layers + change)))
        terms: Terms = LineSources()
        if setting.point_sources:
            terms = PointSourceCorrection.of(problem.earth.grid, medium.velocity).damped(
                spectra.survey
            )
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
