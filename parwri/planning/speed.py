"""This core, as the cost model would describe it."""

import time
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache

import numpy as np
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

from parwri.physics.acoustics import Acoustics
from parwri.physics.grid import Grid
from parwri.physics.helmholtz import Helmholtz
from parwri.physics.mesh import Mesh
from parwri.planning.machine import Machine
from parwri.solvers.fronts.solver import Fronts
from parwri.timing import clock

_SHAPE, _SOURCES, _TRIES = (32, 64), 32, 3
_REFERENCE = 0.012  # s, that the small solves take on a core on which the cost model is right
_ORDER, _REACHED = 400, 0.85  # of a matrix product, and the share of its speed that fronts reach
_TIMES = ("call", "entry", "station", "sample")


def _least_time(work: Callable[[int], object]) -> float:
    times = []
    for turn in range(_TRIES):
        began = time.process_time()
        work(turn)
        times.append(time.process_time() - began)
    return min(times)


def _relative_time() -> float:
    """Of all that is not large matrix products."""
    mesh = Mesh(Grid(_SHAPE, (1.0, 1.0), (0.0, 0.0)), _SHAPE, 6, False)
    operator, solver = Helmholtz(Acoustics(mesh, (1.0, 2.0)), 1.0), Fronts(mesh.shape)

    def solve(turn: int) -> None:
        solver.factor(operator.matrix(np.full(mesh.size, 1 - 0.1 * turn)))
        solver.solve(np.ones((mesh.size, _SOURCES), complex))

    counts, seconds = clock.counts.copy(), _least_time(solve)
    clock.counts = counts  # the trial is no part of a run
    return seconds / _REFERENCE


@cache
def this_core() -> Machine:
    """From the best of a few small factorizations, solves and matrix products."""
    usual, square = Machine(), np.ones((_ORDER, _ORDER), order="F")
    with threadpool_limits(1):
        relative = _relative_time()
        flops = 2 * _ORDER**3 / _least_time(lambda _: dgemm(1.0, square, square))
    names = [f.name for f in fields(Machine) if f.name.endswith("_node") or f.name in _TIMES]
    times = {name: relative * getattr(usual, name) for name in names}
    return replace(usual, flops=_REACHED * flops, memory=usual.memory / relative, **times)
