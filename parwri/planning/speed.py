"""How fast this core is, against the one that the cost model describes."""

import time
from functools import cache

import numpy as np

from parwri.physics.acoustics import Acoustics
from parwri.physics.grid import Grid
from parwri.physics.helmholtz import Helmholtz
from parwri.physics.mesh import Mesh
from parwri.solvers.fronts.solver import Fronts
from parwri.timing import clock

_SHAPE, _SOURCES, _TRIES = (64, 128), 32, 3
_REFERENCE = 0.06  # s, that the trial takes on a core on which the cost model is right


@cache
def relative_time() -> float:
    """From the best of a few small factorizations and solves."""
    mesh = Mesh(Grid(_SHAPE, (1.0, 1.0), (0.0, 0.0)), _SHAPE, 6, False)
    operator, solver = Helmholtz(Acoustics(mesh, (1.0, 2.0)), 1.0), Fronts(mesh.shape)
    counts, times = clock.counts.copy(), []
    for turn in range(_TRIES):
        matrix = operator.matrix(np.full(mesh.size, 1 - 0.1 * turn))
        began = time.process_time()
        solver.factor(matrix)
        solver.solve(np.ones((mesh.size, _SOURCES), complex))
        times.append(time.process_time() - began)
    clock.counts = counts  # the trial is no part of a run
    return min(times) / _REFERENCE
