"""The `Simulation` and `Jacobian` of a sparse direct solver, which takes one frequency at a time.

With A w = b and the data d = P B w, a change δA adds −P B A⁻¹ δA w to first order. That is the Born
approximation, and the adjoint-state gradient is its transpose.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from parwri.arrays import Complex, Mask, Real
from parwri.earth.medium import Medium
from parwri.parallel.layout import TablePart, redistribute
from parwri.physics.protocol import Gradient, WaveEquation
from parwri.simulation.covariance import Modes
from parwri.simulation.direct.covariance import PROBES, measure_modes, receiver_power
from parwri.simulation.direct.engine import Engine
from parwri.simulation.direct.green import Acquisition, Green
from parwri.simulation.point_sources import LineSources
from parwri.simulation.protocol import Mixture, RowWeights, Terms, differenced
from parwri.simulation.sampling import ShotBlock
from parwri.simulation.window import Window, windows_of
from parwri.simulation.windows import cut_windows
from parwri.solvers.matrix import Matrix
from parwri.solvers.protocol import Fields, dense
from parwri.survey.gathers import Spectra


def _residual(acquisition: Acquisition, block: ShotBlock, matrix: Matrix, w: Complex) -> Complex:
    """Return b − M w, with the right-hand sides that go with the rows of this `matrix` M."""
    b = dense(acquisition.unit_sources(block), acquisition.size)
    if matrix.left is not None:
        b = matrix.left.transposed_times(b)
    return b - matrix.times(w)


class _Solutions:
    """One frequency of a `DirectJacobian` in one window, with the wavefields that are stored."""

    def __init__(self, acquisition: Acquisition, names: Sequence[str], free: Mask) -> None:
        self.acquisition, self.window = acquisition, acquisition.window
        self.derivative = acquisition.operator.derivative(names, free[self.window.box])
        self._store = acquisition.engine.plan.store
        # Another equation may differ where no parameter acts, such as in the sea over a solid.
        wanted = np.full(acquisition.size, free.all())
        for nodes in (self.derivative.forward_nodes, *(b.wanted for b in acquisition.blocks)):
            wanted[nodes] = True
        self._wanted = np.flatnonzero(wanted)
        # A block's solutions are held until its incident fields have been made from them.
        self._solutions: dict[int, Fields] = {}
        self._incidents: dict[int, Fields] = {}

    def forget_wavefields(self) -> None:
        self._solutions, self._incidents = {}, {}

    def unsolved(self) -> "_Solutions":
        """Return a copy for another background, which shares all that does not depend on it."""
        other = copy.copy(self)
        other.forget_wavefields()
        return other

    def solution(self, green: Green, number: int) -> Fields:
        """Return the solutions w for the block with this `number`."""
        if number in self._solutions:
            return self._solutions[number]
        loads = self.acquisition.unit_sources(self.acquisition.blocks[number])
        w = green.solver.solve_distributed(loads, wanted=self._wanted)
        if self._store and number not in self._incidents:
            self._solutions[number] = w
        return w

    def incident(self, green: Green, number: int) -> Fields:
        if number in self._incidents:
            return self._incidents[number]
        incident = self.derivative.incident(self.solution(green, number))
        if self._solutions.pop(number, None):
            self._incidents[number] = incident
        return incident

    def solve_data(self, green: Green) -> Complex:
        if not self._store:
            return green.unit_data()
        blocks = enumerate(self.acquisition.blocks)
        return np.concatenate([block.read(self.solution(green, n)) for n, block in blocks])

    def born(self, green: Green, sources: Callable[[int], Fields]) -> Complex:
        """Return the data of the secondary `sources` of each block."""
        parts = []
        for number, block in enumerate(self.acquisition.blocks):
            w = green.solver.product.solve_distributed(
                sources(number), wanted=block.wanted, rough=True
            )
            parts.append(block.read(w))
        return np.concatenate(parts)

    def between(self, green: Green, before: Medium, after: Medium) -> Complex:
        """Return the Born data of the change from one medium to another."""
        box = self.window.box
        scattering = self.derivative.scattering(before.cropped(box), after.cropped(box))
        return self.born(green, lambda number: scattering(self.incident(green, number)))

    def in_equation(
        self, green: Green, before: Medium, after: Medium, equation: WaveEquation
    ) -> Complex:
        """Do as `between` does, where the second medium comes with another `equation`.

        That has other stations too, so its sources are b' − M' w.
        """
        own, box = self.acquisition, self.window.box
        window = replace(self.window, whole=equation)
        other = Acquisition(own.engine, window, own.index, own.omega, own.wavenumber)
        old = own.operator.assemble(before.cropped(box))
        new = other.operator.assemble(after.cropped(box))
        fields = [self.solution(green, n).at(None) for n in range(len(own.blocks))]

        def sources(n: int) -> Fields:
            # The residual that the solver's rounding has left would swamp a small change.
            rounding = _residual(own, own.blocks[n], old, fields[n])
            return Fields(_residual(other, other.blocks[n], new, fields[n]) - rounding)

        blocks = zip(other.blocks, own.blocks, fields, strict=True)
        read = np.concatenate([moved.read(w) - block.read(w) for moved, block, w in blocks])
        return read + self.born(green, sources)

    def pairs(self, green: Green, strengths: Complex) -> Iterator[tuple[Fields, Fields]]:
        """Yield each block's incident fields, with those of its receivers as sources."""
        wanted = self.derivative.adjoint_nodes
        for number, block in enumerate(self.acquisition.blocks):
            loads = block.loads(strengths[block.traces])
            incident = self.incident(green, number)
            yield incident, green.solver.product.solve_distributed(loads, True, wanted, rough=True)

    def power(self, green: Green, wavelet: Complex) -> Real:
        """Return this rank's part of Σ |wavelet × w|² at each unknown."""
        total = np.zeros(self.acquisition.size)
        for number, block in enumerate(self.acquisition.blocks):
            total += self.solution(green, number).power(np.abs(wavelet[block.sources]) ** 2)
        return total


class DirectJacobian:
    """The `Jacobian` of a `DirectSimulation`. It factorizes again where its factors are gone.

    Each of its `rows` has the solutions in each of the rank's windows.
    """

    def __init__(
        self,
        simulation: "DirectSimulation",
        background: Medium,
        rows: list[list[_Solutions]],
        keep_wavefields: bool,
    ) -> None:
        self.background, self._rows = background, rows
        self._mesh, self._sources = simulation.equation.mesh, simulation.sources
        self._engine, self.keep_wavefields = simulation.engine, keep_wavefields
        self._data: dict[int, Complex] = {}

    def forget_wavefields(self, but: int | None = None) -> None:
        for row, windows in enumerate(self._rows):
            if row != but:
                for solutions in windows:
                    solutions.forget_wavefields()

    def _turn_to(self, row: int) -> Iterator[tuple[_Solutions, Green]]:
        """Yield a frequency's solutions and factors in each window, after making room for them."""
        if not (self.keep_wavefields and self._engine.plan.keep):
            self.forget_wavefields(but=row)
        for solutions in self._rows[row]:
            yield solutions, solutions.acquisition.green(self.background)

    def data(self, row: int) -> Complex:
        if row not in self._data:
            parts = [solutions.solve_data(green) for solutions, green in self._turn_to(row)]
            self._data[row] = np.concatenate(parts)
        return self._data[row]

    def _between(self, row: int, before: Medium, after: Medium) -> Complex:
        parts = [solutions.between(green, before, after) for solutions, green in self._turn_to(row)]
        return np.concatenate(parts)

    def scattered(self, row: int, medium: Medium, equation: WaveEquation | None = None) -> Complex:
        if equation is not None:
            change = self.background, medium, equation
            parts = [each.in_equation(green, *change) for each, green in self._turn_to(row)]
            return np.concatenate(parts)
        if medium.equals(self.background):
            return np.zeros_like(self.data(row))
        return self._between(row, self.background, medium)

    def apply(self, row: int, change: Mapping[str, Real]) -> Complex:
        before, after, step = differenced(self.background, change)
        return self._between(row, before, after) / step

    def adjoint(
        self, residuals: Iterable[tuple[int, Complex]], medium: Medium | None = None
    ) -> Gradient:
        total: Gradient = {}
        for row, residual in residuals:
            strengths = -residual.conj()
            for solutions, green in self._turn_to(row):
                window, pairs = solutions.window, solutions.pairs(green, strengths)
                inside = (medium or self.background).cropped(window.box)
                window.add(total, solutions.derivative.gradient(inside, pairs))
                if not self.keep_wavefields:
                    solutions.forget_wavefields()
        return total

    def illumination(self, row: int) -> Real:
        sources, mesh = self._sources, self._mesh
        total = np.zeros(mesh.grid.shape)
        for solutions, green in self._turn_to(row):
            power = solutions.power(green, np.ones(sources.stop - sources.start))
            total[solutions.window.box] += solutions.acquisition.operator.lump(power)
        return math.prod(mesh.spacing) * total

    def curvature(self, rows: Sequence[RowWeights]) -> Gradient:
        total: Gradient = {}
        for row, wavelet, probes in rows:
            for solutions, green in self._turn_to(row):
                window, derivative = solutions.window, solutions.derivative
                power, nodes = np.zeros(solutions.acquisition.size), derivative.adjoint_nodes
                power[nodes] = solutions.power(green, wavelet)[nodes]
                power[nodes] *= receiver_power(green, probes, nodes)
                window.add(total, derivative.curvature(self.background.cropped(window.box), power))
        return total

    def covariance(self, row: int) -> Modes:
        return measure_modes(green for _, green in self._turn_to(row))


class DirectSimulation:
    """This factorizes the `equation` at each frequency of the `spectra`, in each window.

    With several `terms`, the data are a sum of 2D solutions, which the teams share out. A Jacobian
    takes a single term, and leaves out its factors on the traces. `cost` comes from the planner.
    The operators are kept if a method is `iterating` on them. Modelling may pass through hundreds.
    """

    rows_at_once, probes = 1, PROBES

    def __init__(
        self,
        engine: Engine,
        equation: WaveEquation,
        spectra: Spectra,
        cost: Callable[[], float],
        iterating: bool,
        terms: Terms | None = None,
        mixture: Mixture | None = None,
    ) -> None:
        self.engine, self.equation, self.spectra, self.cost = engine, equation, spectra, cost
        self._terms, self._mixture = terms or LineSources(), mixture
        place, survey = engine.place, spectra.survey
        self.team, self.sources = place.team, place.sources(len(survey.sources))
        self.windows = cut_windows(mixture.survey if mixture else survey, equation.mesh)
        assert len(self.windows) == place.layout.windows, "the plan is for another survey"
        self._windows = windows_of(equation, survey, self.windows, place)
        self.frequencies: Sequence[int] = sorted({n // len(self._terms) for n in place.frequencies})
        self._rows = TablePart(self.frequencies, survey.span(self.sources))
        self._home = TablePart(range(len(spectra.frequency)), spectra.span)
        self._iterating = iterating
        self._names, self._free = list[str](), np.zeros(0, bool)
        self._unsolved: list[list[_Solutions]] = []
        self._jacobian: DirectJacobian | None = None

    def _acquisition(self, number: int, window: Window) -> Acquisition:
        """Return that of the pair of a frequency and a term which has this `number`."""
        index, term = divmod(number, len(self._terms))
        omega = complex(self.spectra.omega[index])
        wavenumber = self._terms.wavenumber(term, omega)
        return Acquisition(self.engine, window, index, omega, wavenumber, self._mixture)

    @cached_property
    def acquisitions(self) -> list[list[Acquisition]]:
        """The wave equation of each row in each window, for a method that needs its wavefields."""
        assert len(self._terms) == 1, "a sum over wavenumbers has no single wavefield"
        numbers = self.engine.place.frequencies
        return [[self._acquisition(n, window) for window in self._windows] for n in numbers]

    def predict(
        self, medium: Medium, allow_approximate: bool = False, keep_current_factors: bool = False
    ) -> Complex:
        columns = self._rows.columns
        rows = np.zeros((len(self.frequencies), columns.stop - columns.start), complex)
        held = self.spectra.survey.part(self.sources)
        for turn, number in enumerate(self.engine.place.frequencies):
            parts, (index, term) = [], divmod(number, len(self._terms))
            for place, window in enumerate(self._windows):
                if self._iterating:
                    acquisition = self.acquisitions[turn][place]
                else:
                    acquisition = self._acquisition(number, window)
                green = acquisition.green(medium, allow_approximate, keep_current_factors)
                parts.append(green.unit_data())
            factors = self._terms.factors(term, complex(self.spectra.omega[index]), held)
            rows[self.frequencies.index(index)] += factors * np.concatenate(parts)
        return self.from_rows(rows)

    def linearize(
        self, medium: Medium, names: Sequence[str], free: Mask, keep_wavefields: bool = False
    ) -> DirectJacobian:
        if list(names) != self._names or not (
            free is self._free or np.array_equal(free, self._free)
        ):
            self._names, self._free, self._jacobian = list(names), free, None
            self._unsolved = [
                [_Solutions(a, names, free) for a in row] for row in self.acquisitions
            ]
        if (last := self._jacobian) is not None:
            if last.background.equals(medium) and last.keep_wavefields == keep_wavefields:
                return last
            last.forget_wavefields()
        rows = [[solutions.unsolved() for solutions in row] for row in self._unsolved]
        self._jacobian = DirectJacobian(self, medium, rows, keep_wavefields)
        return self._jacobian

    def release(self) -> None:
        """Free the wavefields now, whoever still holds a Jacobian."""
        if self._jacobian is not None:
            self._jacobian.forget_wavefields()

    def mixed(self, spectra: Spectra, mixture: Mixture) -> "DirectSimulation":
        return DirectSimulation(self.engine, self.equation, spectra, self.cost, True, None, mixture)

    def to_rows(self, values: Complex) -> Complex:
        return redistribute(
            self.spectra.ranks, values, self._home, self._rows, len(self._home.rows)
        )

    def from_rows(self, rows: Complex) -> Complex:
        return redistribute(self.spectra.ranks, rows, self._rows, self._home, len(self._home.rows))

    def describe(self) -> str:
        whole, part = self.equation.mesh, self._windows[0].equation.mesh
        text = f"mesh {' × '.join(map(str, whole.shape))}; {self.engine.plan.layout}"
        if part is whole:
            return text
        words = "of" if len(self.windows) > 1 else "in a window of"
        return f"{text} {words} {' × '.join(map(str, part.shape))}"
