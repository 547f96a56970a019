"""The wave equation at one frequency and in one window, with the stations of one rank."""

import math

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Complex, Sparse
from parwri.earth.medium import Medium
from parwri.parallel.layout import in_blocks
from parwri.simulation.direct.engine import Engine
from parwri.simulation.protocol import Mixture
from parwri.simulation.sampling import ShotBlock, point_loads, receiver_rows, touched
from parwri.simulation.window import Window
from parwri.solvers.matrix import Matrix
from parwri.solvers.protocol import Fields, Loads, Premultiplied


class Acquisition:
    """This rank's k gathers in a `window`, whose `operator` at one frequency has `size` unknowns.

    index: the frequency's place in its band, which names its factors in the `engine`.
    wavenumber: k_y (rad/m), for one term of a point source on a 2D grid.
    ranks: those that share the window.
    points: the sources b for a unit wavelet, (k, size).
    sampling: P, for the receivers of the window's `local` survey.
    blocks: these count sources and traces among those of all the rank's windows.
    """

    def __init__(
        self,
        engine: Engine,
        window: Window,
        index: int,
        omega: complex,
        wavenumber: complex = 0j,
        mixture: Mixture | None = None,
    ) -> None:
        self.engine, self.window, self.index = engine, window, index
        self.omega, self.wavenumber, self.ranks = omega, wavenumber, engine.place.part
        equation = window.equation
        self.wavelength = 2 * np.pi * equation.speeds[0] / omega.real  # the shortest (m)
        self.operator, self.size = equation.operator(omega, wavenumber), math.prod(equation.shape)
        self.points, sampling = self.operator.stations(window.local)
        if mixture is not None:
            unmixed = self.operator.stations(mixture.survey)[0]
            self.points = sp.csr_array(mixture.matrix[window.own]) @ unmixed
        self.sampling = receiver_rows(sampling)
        most = engine.place.most_sources(len(window.survey.sources))
        self.blocks = list(map(self._block, in_blocks(window.gathers, most, engine.plan.block)))
        self._unit_sources: dict[tuple[int, int], Loads] = {}

    def _block(self, sources: slice) -> ShotBlock:
        held = self.window.survey.part(self.window.held)
        traces = held.span(sources)
        return ShotBlock(
            sources,
            traces,
            self.window.rows(held.receiver[traces]),
            held.shot[traces] - sources.start,
            self.sampling,
            self.operator.mass,
            self.engine.place.group,
        )

    def unit_sources(self, block: ShotBlock) -> Loads:
        """Return b = −δ for the sources of a `block`."""
        key = block.sources.start, block.sources.stop
        if key not in self._unit_sources:
            first = self.window.gathers.start
            points = self.points[key[0] - first : key[1] - first]
            self._unit_sources[key] = point_loads(points, np.eye(points.shape[0]))
        return self._unit_sources[key]

    def with_mass(self, sampling: Sparse) -> Sparse:
        """Return P B, which reads the solution w where the `sampling` P reads u = B w."""
        near = touched(sampling)
        return sp.csr_array(sampling[:, near] @ self.operator.mass.sparse(near))

    def factorize(self, matrix: Matrix) -> "Green":
        """Return the Green's operator of one of the operator's matrices."""
        factors = self.engine.factors(self.index, self.window.number)
        if factors.matrix is not matrix:
            factors.forget()
            factors.solver.factor(matrix)
            factors.matrix = matrix
        return Green(self, factors.solver)

    def green(
        self, medium: Medium, allow_approximate: bool = False, keep_current_factors: bool = False
    ) -> "Green":
        """Return the Green's operator of a whole `medium`, with `Simulation.predict`'s options."""
        window, owner = self.window, "further" if keep_current_factors else self.index
        factors = self.engine.factors(owner, window.number)
        case = window.number, self.omega, self.wavenumber
        if not factors.are_of(case, medium):
            factors.forget()
            matrix = self.operator.assemble(medium.cropped(window.box))
            if allow_approximate:
                factors.solver.factor_or_refine(matrix, window.shots.stop - window.shots.start)
            else:
                factors.solver.factor(matrix)
                factors.case, factors.medium = case, medium
        return Green(self, factors.solver)


class Green:
    """The operator G = B A⁻¹ on blocks of k fields (size, k), from one factorization."""

    def __init__(self, acquisition: Acquisition, solver: Premultiplied) -> None:
        self.acquisition, self.solver = acquisition, solver

    def record(self, block: ShotBlock, b: Complex | Loads | Fields) -> Complex:
        """Return P G b at the traces of the `block`. A dense b is overwritten."""
        if isinstance(b, Fields):
            return block.read(self.solver.solve_distributed(b, wanted=block.wanted))
        return block.read(self.solver.solve(b, wanted=block.wanted))

    def adjoint(self, loads: Loads) -> Fields:
        """Return A⁻ᴴ times the conjugate of the `loads`. For the loads of ȳ, that is Gᴴ Pᴴ y."""
        fields = self.solver.solve_distributed(loads, True)
        np.conjugate(fields.values, out=fields.values)
        return fields

    def unit_data(self) -> Complex:
        """Return the data of this rank's traces in the window, for a unit wavelet."""
        acquisition = self.acquisition
        parts = [self.record(b, acquisition.unit_sources(b)) for b in acquisition.blocks]
        return np.concatenate(parts)
