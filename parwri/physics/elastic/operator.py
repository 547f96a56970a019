"""The discrete operator of P and S waves in the rock, and of sound in a sea above it.

For test fields q and V, the pressure p and the scaled particle velocity U = Z v obey

    ρ₀ ∫ (∇p·∇q − ω² m p q)/ρ  −  ρ₀/Z² ∫ (λ div U div V + 2μ ε(U):ε(V) − ω² ρ U·V)
        + iω ρ₀/Z ∫ (p V + q U)·n  =  the sources.

The first integral is over the sea, the second over the rock, and the third along the floor, whose
normal n points up. Z is a fixed `IMPEDANCE`, and ρ₀ is water's density. A free surface on rock
needs no term. The matrix is symmetric, and linear in λ, μ and ρ of the rock.

The operator A is that matrix M with each row divided by L, the root of its node's mass. So random
sources of one size carry the same energy anywhere, however large the elements are.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from parwri.arrays import Complex, Mask, Real, Sparse
from parwri.earth.elements import ORDER
from parwri.earth.medium import WATER, Medium
from parwri.physics.elastic.basis import BLENDED
from parwri.physics.elastic.blocks import Term, chunks, gradient_pairs, integrate
from parwri.physics.elastic.derivative import ElasticDerivative
from parwri.physics.elastic.equation import IMPEDANCE, Elastics
from parwri.physics.elastic.region import Region
from parwri.physics.elastic.rock import SCALE, Moduli, RockBlocks
from parwri.physics.elastic.stations import ElasticSampler
from parwri.solvers.elements import ElementMatrix
from parwri.solvers.matrix import GridMatrix
from parwri.survey.geometry import Survey
from parwri.survey.sensors import evaluated
from parwri.timing import clock

_NODES = ORDER + 1


class ElasticOperator:
    """The `Operator` at one angular frequency ω (rad/s; Im ω is time damping)."""

    def __init__(self, elastics: Elastics, omega: complex, sampler: ElasticSampler) -> None:
        self.elastics, self.omega, self._sampler = elastics, omega, sampler
        self.pattern, mesh = elastics.pattern, elastics.mesh
        self.mass = GridMatrix.diagonal(mesh.shape)
        self._wavenumber = omega / elastics.speeds[1]
        self._first, self._end = self.pattern.starts[[mesh.sea_rows, mesh.elements[0]]]
        with clock.phase("assembly"):
            self.rock = RockBlocks(elastics, omega)
            self.left_diagonal = np.sqrt(self._masses())
        self._left = GridMatrix.diagonal(mesh.shape, self.left_diagonal)

    def _masses(self) -> Real:
        """Return about the size of each unknown's coefficient of ω².

        The rule's points lie close to the nodes, and stand for them.
        """
        elastics, columns = self.elastics, self.pattern.columns

        def by_rows(at_points: Real, fields: int) -> list[Real]:
            ordered = at_points.transpose(2, 0, 1).reshape(-1, columns, _NODES, 1, _NODES)
            return list(np.repeat(ordered, fields, axis=3))

        rows = by_rows(-SCALE * elastics.in_rock[0](elastics.density) * self.rock.areas, 2)
        if elastics.sea is not None:
            areas = np.abs(elastics.sea.metrics(BLENDED, self._wavenumber)[1])
            softness = elastics.in_sea(elastics.medium.m * WATER / elastics.density)
            rows = by_rows(softness * areas, 1) + rows
        total = np.zeros((elastics.mesh.size, 1))
        for strip, row in zip(self.pattern.strips, rows, strict=False):  # The floor's has none.
            self.pattern.add(strip, row, total)
        return total[:, 0]

    def rock_blocks(self, values: Complex) -> Complex:
        """Return a view of the rock's blocks among a matrix's `values`."""
        return values[self._first : self._end].reshape(-1, 2 * _NODES**2, 2 * _NODES**2)

    def _fill_sea(self, sea: Region, medium: Medium, blocks: Complex) -> None:
        inverse, area = sea.metrics(BLENDED, self._wavenumber)
        lightness = WATER / self.elastics.density
        squares = self.omega**2 * medium.squared_slowness(self.omega)
        at_points = [self.elastics.in_sea(x) for x in (lightness, -lightness * squares)]
        for some in chunks(len(blocks)):
            pairs = gradient_pairs(inverse[..., some], area[..., some])
            laplacian = Term(BLENDED, pairs[..., :1, :1, :] + pairs[..., 1:, 1:, :])
            inertia = Term(BLENDED, area[None, None, :, :, None, None, some])
            integrate([laplacian, inertia], [x[..., some] for x in at_points], blocks[some])
        if sea.mesh.free_surface:  # The first row of nodes has no pressure.
            top = blocks[: self.pattern.columns]
            top[:, :_NODES] = top[:, :, :_NODES] = 0
            top[:, :_NODES, :_NODES] = np.eye(_NODES)

    def _fill_floor(self, blocks: Complex) -> None:
        """Fill the `blocks` (columns, 3, nodes, 3, nodes) of p and U on the floor."""
        normals = self.elastics.rock.top_normals(BLENDED, self._wavenumber)
        coupling = np.einsum("nq,aqc->can", BLENDED.products[0, 0], normals)
        coupling *= 1j * self.omega * WATER / IMPEDANCE
        coupling = coupling.reshape(len(blocks), 2, _NODES, _NODES)
        blocks[...] = 0
        blocks[:, 1:, :, 0] = coupling
        blocks[:, 0, :, 1:] = coupling.swapaxes(1, 2)

    def assemble(self, medium: Medium) -> ElementMatrix:
        with clock.phase("assembly"):
            values = np.empty(self.pattern.starts[-1], complex)
            self.rock.fill(self.rock.moduli(medium), self.rock_blocks(values))
            if (sea := self.elastics.sea) is not None:
                self._fill_sea(sea, medium, values[: self._first].reshape(-1, _NODES**2, _NODES**2))
                self._fill_floor(values[self._end :].reshape(-1, 3, _NODES, 3, _NODES))
            return ElementMatrix(self.pattern, values, self._left)

    def difference(self, first: Medium, second: Medium) -> ElementMatrix:
        """Return M(`first`) − M(`second`), for media that have the same sea."""
        with clock.phase("assembly"):
            change = Moduli(*map(np.subtract, self.rock.moduli(first), self.rock.moduli(second)))
            values = np.zeros(self.pattern.starts[-1], complex)
            self.rock.fill(change, self.rock_blocks(values))
            return ElementMatrix(self.pattern, values)

    def stations(self, survey: Survey) -> tuple[Sparse, Sparse]:
        sources, receivers = self._sampler.rows(survey)
        emitted = sp.csr_array(evaluated(sources, self.omega, 0).multiply(1 / self.left_diagonal))
        return emitted, evaluated(receivers, self.omega, 0)

    def derivative(self, names: Sequence[str], free: Mask) -> ElasticDerivative:
        return ElasticDerivative(self, names)

    def integral(self, values: Real) -> Real:
        """Integrate `values` at the rock's unknowns over each cell of the grid.

        The cells on its edge also get the absorbing layers, which continue their model.
        """
        mesh = self.elastics.mesh
        strips = self.pattern.strips[mesh.sea_rows : mesh.elements[0]]
        gathered = np.concatenate([self.pattern.gathered(s, values[:, None]) for s in strips])
        at_points = gathered.reshape(-1, _NODES, 2, _NODES).sum(axis=2).transpose(1, 2, 0)
        return self.elastics.in_rock[0].transposed(at_points * self.rock.areas)

    def lump(self, diagonal: Real) -> Real:
        return self.integral(diagonal) / math.prod(self.elastics.mesh.spacing)
