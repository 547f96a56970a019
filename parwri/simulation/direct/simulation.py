"""The `Simulation` and `Jacobian` of a sparse direct solver, which takes one frequency at a time.

With A w = b and the data d = P B w, a change δA adds −P B A⁻¹ δA w to first order. That is the Born
approximation, and the adjoint-state gradient is its transpose.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from parwri.arrays import Complex, Mask, Real
from parwri.earth.medium import Medium
from parwri.parallel.layout import TablePart, redistribute
from parwri.physics.protocol import Gradient, WaveEquation
from parwri.simulation.covariance import Modes
from parwri.simulation.direct.covariance import measure_modes, receiver_power
from parwri.simulation.direct.engine import Engine
from parwri.simulation.direct.green import Acquisition, Green
from parwri.simulation.direct.sampling import ShotBlock
from parwri.simulation.point_sources import LineSources
from parwri.simulation.protocol import Mixture, Probes, Terms
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.protocol import Fields, dense
from parwri.survey.gathers import Spectra

_STEP = 1e-5  # of a parameter's largest value, over which the operator is differenced


def _residual(
    acquisition: Acquisition, block: ShotBlock, matrix: GridMatrix, w: Complex
) -> Complex:
    """Return b − M w, with the right-hand sides that go with the rows of this `matrix` M."""
    b = dense(acquisition.unit_sources(block), acquisition.size)
    if matrix.left is not None:
        b = matrix.left.transposed_times(b)
    return b - matrix.times(w)


class _Frequency:
    """One frequency of a `DirectJacobian`, with those of its wavefields that are stored."""

    def __init__(self, acquisition: Acquisition, names: Sequence[str], free: Mask) -> None:
        self.acquisition = acquisition
        self.derivative = acquisition.operator.derivative(names, free)
        self._store = acquisition.engine.plan.store
        wanted = np.zeros(acquisition.size, bool)
        for nodes in (self.derivative.forward_nodes, *(b.wanted for b in acquisition.blocks)):
            wanted[nodes] = True
        self._wanted = np.flatnonzero(wanted)
        self.data: Complex | None = None
        # A block's solutions are held until its incident fields have been made from them.
        self._solutions: dict[int, Fields] = {}
        self._incidents: dict[int, Fields] = {}

    def forget_wavefields(self) -> None:
        self._solutions, self._incidents = {}, {}

    def unsolved(self) -> "_Frequency":
        """Return a copy for another background, which shares all that does not depend on it."""
        other = copy.copy(self)
        other.data = None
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
    """The `Jacobian` of a `DirectSimulation`. It factorizes again where its factors are gone."""

    def __init__(
        self,
        simulation: "DirectSimulation",
        background: Medium,
        frequencies: list[_Frequency],
        keep_wavefields: bool,
    ) -> None:
        self.background, self._frequencies = background, frequencies
        self._equation, self._engine = simulation.equation, simulation.engine
        self.keep_wavefields = keep_wavefields

    def forget_wavefields(self) -> None:
        for frequency in self._frequencies:
            frequency.forget_wavefields()

    def _turn_to(self, row: int) -> tuple[_Frequency, Green]:
        """Return a frequency and its factors, after making room for them."""
        if not (self.keep_wavefields and self._engine.plan.keep):
            for other in self._frequencies[:row] + self._frequencies[row + 1 :]:
                other.forget_wavefields()
        frequency = self._frequencies[row]
        return frequency, frequency.acquisition.green(self.background)

    def data(self, row: int) -> Complex:
        if (known := self._frequencies[row].data) is not None:
            return known
        frequency, green = self._turn_to(row)
        frequency.data = frequency.solve_data(green)
        return frequency.data

    def _between(self, row: int, before: Medium, after: Medium) -> Complex:
        frequency, green = self._turn_to(row)
        scattering = frequency.derivative.scattering(before, after)
        return frequency.born(green, lambda number: scattering(frequency.incident(green, number)))

    def _in_equation(self, row: int, medium: Medium, equation: WaveEquation) -> Complex:
        """Another equation has other stations too, so its sources are b' − M' w."""
        frequency, green = self._turn_to(row)
        own = frequency.acquisition
        other = Acquisition(own.engine, equation, own.survey, own.index, own.omega, own.wavenumber)
        before, after = own.operator.assemble(self.background), other.operator.assemble(medium)
        fields = [frequency.solution(green, n).at(None) for n in range(len(own.blocks))]

        def sources(n: int) -> Fields:
            # The residual that the solver's rounding has left would swamp a small change.
            rounding = _residual(own, own.blocks[n], before, fields[n])
            return Fields(_residual(other, other.blocks[n], after, fields[n]) - rounding)

        blocks = zip(other.blocks, own.blocks, fields, strict=True)
        read = np.concatenate([new.read(w) - old.read(w) for new, old, w in blocks])
        return read + frequency.born(green, sources)

    def scattered(self, row: int, medium: Medium, equation: WaveEquation | None = None) -> Complex:
        if equation is not None:
            return self._in_equation(row, medium, equation)
        if medium.equals(self.background):
            return np.zeros_like(self.data(row))
        return self._between(row, self.background, medium)

    def apply(self, row: int, change: Mapping[str, Real]) -> Complex:
        medium = self.background
        sizes = (np.abs(x).max() / (np.abs(medium[name]).max() or 1) for name, x in change.items())
        step = _STEP / (max(sizes) or 1.0)
        before = medium.having(**{name: medium[name] - step * x for name, x in change.items()})
        after = medium.having(**{name: medium[name] + step * x for name, x in change.items()})
        return self._between(row, before, after) / (2 * step)

    def adjoint(
        self, residuals: Iterable[tuple[int, Complex]], medium: Medium | None = None
    ) -> Gradient:
        total: Gradient = {}
        for row, residual in residuals:
            frequency, green = self._turn_to(row)
            pairs = frequency.pairs(green, -residual.conj())
            gradient = frequency.derivative.gradient(medium or self.background, pairs)
            for name, part in gradient.items():
                total[name] = total.get(name, 0) + part
            if not self.keep_wavefields:
                frequency.forget_wavefields()
        return total

    def illumination(self, row: int) -> Real:
        frequency, green = self._turn_to(row)
        power = frequency.power(green, np.ones(len(frequency.acquisition.local.sources)))
        return math.prod(self._equation.mesh.spacing) * frequency.acquisition.operator.lump(power)

    def curvature(self, row: int, wavelet: Complex, probes: Probes) -> Gradient:
        frequency, green = self._turn_to(row)
        power, nodes = np.zeros(frequency.acquisition.size), frequency.derivative.adjoint_nodes
        power[nodes] = frequency.power(green, wavelet)[nodes] * receiver_power(green, probes, nodes)
        return frequency.derivative.curvature(self.background, power)

    def covariance(self, row: int) -> Modes:
        return measure_modes(self._turn_to(row)[1])


class DirectSimulation:
    """This factorizes the `equation` at each frequency of the `spectra`.

    With several `terms`, the data are a sum of 2D solutions, which the teams share out. A Jacobian
    takes a single term, and leaves out its factors on the traces. `cost` comes from the planner.
    The operators are kept if a method is `iterating` on them. Modelling may pass through hundreds.
    """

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
        self.team = place.team
        self.frequencies: Sequence[int] = sorted({n // len(self._terms) for n in place.frequencies})
        self._rows = TablePart(self.frequencies, survey.span(place.own(len(survey.sources))))
        self._home = TablePart(range(len(spectra.frequency)), spectra.span)
        self._iterating = iterating
        self._names, self._free = list[str](), np.zeros(0, bool)
        self._unsolved: list[_Frequency] = []
        self._jacobian: DirectJacobian | None = None

    def _acquisition(self, number: int) -> Acquisition:
        """Return that of the pair of a frequency and a term which has this `number`."""
        index, term = divmod(number, len(self._terms))
        omega, survey = complex(self.spectra.omega[index]), self.spectra.survey
        wavenumber = self._terms.wavenumber(term, omega)
        return Acquisition(
            self.engine, self.equation, survey, index, omega, wavenumber, self._mixture
        )

    @cached_property
    def acquisitions(self) -> list[Acquisition]:
        """The wave equation of each row, for a method such as IR-WRI that needs its wavefields."""
        assert len(self._terms) == 1, "a sum over wavenumbers has no single wavefield"
        return [self._acquisition(number) for number in self.engine.place.frequencies]

    def predict(
        self, medium: Medium, allow_approximate: bool = False, keep_current_factors: bool = False
    ) -> Complex:
        columns = self._rows.columns
        rows = np.zeros((len(self.frequencies), columns.stop - columns.start), complex)
        for turn, number in enumerate(self.engine.place.frequencies):
            acquisition = self.acquisitions[turn] if self._iterating else self._acquisition(number)
            green = acquisition.green(medium, allow_approximate, keep_current_factors)
            term = number % len(self._terms)
            factors = self._terms.factors(term, acquisition.omega, acquisition.local)
            rows[self.frequencies.index(acquisition.index)] += factors * green.unit_data()
        return self.from_rows(rows)

    def linearize(
        self, medium: Medium, names: Sequence[str], free: Mask, keep_wavefields: bool = False
    ) -> DirectJacobian:
        if list(names) != self._names or not np.array_equal(free, self._free):
            self._names, self._free, self._jacobian = list(names), free, None
            self._unsolved = [_Frequency(each, names, free) for each in self.acquisitions]
        if (last := self._jacobian) is not None:
            if last.background.equals(medium) and last.keep_wavefields == keep_wavefields:
                return last
            last.forget_wavefields()
        frequencies = [frequency.unsolved() for frequency in self._unsolved]
        self._jacobian = DirectJacobian(self, medium, frequencies, keep_wavefields)
        return self._jacobian

    def release(self) -> None:
        """Free the wavefields now, whoever still holds a Jacobian."""
        if self._jacobian is not None:
            self._jacobian.forget_wavefields()

    def mixed(self, spectra: Spectra, mixture: Mixture) -> "DirectSimulation":
        return DirectSimulation(self.engine, self.equation, spectra, self.cost, True, None, mixture)

    def to_rows(self, values: Complex) -> Complex:
        return redistribute(self.spectra.ranks, values, self._home, self._rows)

    def from_rows(self, rows: Complex) -> Complex:
        return redistribute(self.spectra.ranks, rows, self._rows, self._home)

    def describe(self) -> str:
        return f"mesh {' × '.join(map(str, self.equation.mesh.shape))}; {self.engine.plan.layout}"
