"""How the data answer to small changes in anything that the operator holds."""

from collections.abc import Callable, Sequence

import numpy as np

from parwri.arrays import Complex
from parwri.methods.frequency import Acquisition
from parwri.methods.sampling import ShotBlock
from parwri.physics.medium import Medium
from parwri.physics.operator import WaveOperator
from parwri.solvers.matrix import GridMatrix
from parwri.solvers.protocol import dense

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
