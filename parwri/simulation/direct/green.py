"""The wave equation at one frequency, with the stations of one rank."""

import math

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Complex, Sparse
from parwri.earth.medium import Medium
from parwri.physics.protocol import WaveEquation
from parwri.simulation.direct.engine import Engine
from parwri.simulation.direct.sampling import ShotBlock, point_loads, receiver_rows, touched
from parwri.simulation.protocol import Mixture
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.protocol import Fields, Loads, Premultiplied
from parwri.survey.geometry import Survey


class Acquisition:
    """This rank's k gathers in the `operator` of one frequency, which has `size` unknowns.

    index: the frequency's place in its band, which names its factors in the `engine`.
    wavenumber: k_y (rad/m), for one term of a point source on a 2D grid.
    own: the gathers among those of the `survey`, and `local` is their own survey.
    points: the sources b for a unit wavelet, (k, size).
    sampling: P, for the receivers of `local`.
    """

    def __init__(
        self,
        engine: Engine,
        equation: WaveEquation,
        survey: Survey,
        index: int,
        omega: complex,
        wavenumber: complex = 0j,
        mixture: Mixture | None = None,
    ) -> None:
        self.engine, self.equation, self.survey, self.index = engine, equation, survey, index
        self.omega, self.wavenumber, self.team = omega, wavenumber, engine.place.team
        self.wavelength = 2 * np.pi * equation.speeds[0] / omega.real  # the shortest (m)
        self.operator, self.size = equation.operator(omega, wavenumber), math.prod(equation.shape)
        self.own = engine.place.own(len(survey.sources))
        self.local = survey.part(self.own)
        self.points, sampling = self.operator.stations(self.local)
        if mixture is not None:
            unmixed = self.operator.stations(mixture.survey)[0]
            self.points = sp.csr_array(mixture.matrix[self.own]) @ unmixed
        self.sampling = receiver_rows(sampling)
        self.blocks = [self._block(sources) for sources in engine.blocks(len(survey.sources))]
        self._unit_sources: dict[tuple[int, int], Loads] = {}

    def _block(self, sources: slice) -> ShotBlock:
        traces = self.local.span(sources)
        return ShotBlock(
            sources,
            traces,
            self.local.receiver[traces],
            self.local.shot[traces] - sources.start,
            self.sampling,
            self.operator.mass,
            self.engine.place.group,
        )

    def unit_sources(self, block: ShotBlock) -> Loads:
        """Return b = −δ for the sources of a `block`."""
        key = block.sources.start, block.sources.stop
        if key not in self._unit_sources:
            points = self.points[block.sources]
            self._unit_sources[key] = point_loads(points, np.eye(points.shape[0]))
        return self._unit_sources[key]

    def with_mass(self, sampling: Sparse) -> Sparse:
        """Return P B, which reads the solution w where the `sampling` P reads u = B w."""
        near = touched(sampling)
        return sp.csr_array(sampling[:, near] @ self.operator.mass.sparse(near))

    def factorize(self, matrix: GridMatrix) -> "Green":
        """Return the Green's operator of one of the operator's matrices."""
        factors = self.engine.factors(self.index)
        factors.medium = None
        factors.solver.factor(matrix)
        return Green(self, factors.solver)

    def green(
        self, medium: Medium, allow_approximate: bool = False, keep_current_factors: bool = False
    ) -> "Green":
        """Return the Green's operator of a `medium`, with the options of `Simulation.predict`."""
        factors = self.engine.factors("further" if keep_current_factors else self.index)
        frequency = self.omega, self.wavenumber
        if not factors.are_of(frequency, medium):
            matrix, factors.medium = self.operator.assemble(medium), None
            if allow_approximate:
                factors.solver.factor_or_refine(matrix, len(self.survey.sources))
            else:
                factors.solver.factor(matrix)
                factors.frequency, factors.medium = frequency, medium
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
        """Return this rank's data for a unit wavelet, (n,)."""
        acquisition = self.acquisition
        parts = [self.record(b, acquisition.unit_sources(b)) for b in acquisition.blocks]
        return np.concatenate(parts)
