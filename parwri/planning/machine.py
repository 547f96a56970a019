"""This module holds the speeds of a core and a network, and measures those of this core."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

from parwri.earth.grid import Grid
from parwri.earth.mesh import Mesh
from parwri.errors import InputError
from parwri.io.text.cells import read_text
from parwri.physics.acoustic.equation import Acoustics
from parwri.physics.acoustic.helmholtz import Helmholtz
from parwri.solvers.fronts.solver import Fronts
from parwri.timing import clock


@dataclass(frozen=True)
class Machine:
    """These are the speeds that the cost model uses. The defaults are those of a 2 GHz core.

    The network's speeds and the scaling of MUMPS's groups are assumed, not measured. Only ratios
    matter for choosing a layout. The job key `solver.machine` names a file that replaces any.
    """

    flops: float = 24e9  # in double precision, of the dense fronts
    memory: float = 5e9  # bytes/s, at which factors stream through a core
    factor_node: float = 8e-7  # s for each unknown, beyond the flops and bytes
    solve_node: float = 4e-9  # s for each unknown and right-hand side, likewise
    sweep_node: float = 5e-8  # s for each unknown of a solve, however few it is for
    field_node: float = 8e-9  # s of products, sums and copies for each unknown and source
    whole_node: float = 1e-7  # s for each unknown, of what every rank repeats
    model_node: float = 8e-7  # s of the model step for each node
    call: float = 1e-4  # s in Python around a collective
    bandwidth: float = 1e10  # bytes/s
    latency: float = 2e-6  # s
    mumps: float = 1.3  # its time for factors over the dense fronts'. Solves take twice that.
    factor_power: float = 0.85  # g ranks of MUMPS, or g threads, factorize g**power times faster
    solve_power: float = 0.7
    entry: float = 2e-9  # s to read one entry of P, or of a gather's modes
    station: float = 1e-5  # s to make a station's row of P in 2D
    sample: float = 4e-8  # s to read, clean and transform one sample of a trace


def read_machine(path: Path) -> Machine:
    known = [each.name for each in fields(Machine)]
    try:
        figures = json.loads(read_text(path))
        if set(figures) <= set(known) and all(0 < x < np.inf for x in figures.values()):
            return Machine(**figures)
    except (ValueError, TypeError, AttributeError):
        pass
    names = ", ".join(known)
    raise InputError(f"{path} must be a JSON table of positive numbers, for any of {names}")


_SHAPE, _SOURCES, _REPEATS = (32, 64), 32, 3
_REFERENCE = 0.012  # s, that the small solves take on a core on which the cost model is right
_ORDER, _REACHED = 400, 0.85  # of a matrix product, and the share of its speed that fronts reach
_TIMES = ("call", "entry", "station", "sample")


def _least_time(work: Callable[[int], object]) -> float:
    times = []
    for turn in range(_REPEATS):
        began = time.process_time()
        work(turn)
        times.append(time.process_time() - began)
    return min(times)


def _relative_time() -> float:
    """Return the time of a small factorization and solve, relative to the default core."""
    mesh = Mesh(Grid(_SHAPE, (1.0, 1.0), (0.0, 0.0)), _SHAPE, 6, False)
    operator, solver = Helmholtz(Acoustics(mesh, (1.0, 2.0)), 1.0), Fronts(mesh.shape)

    def solve(turn: int) -> None:
        solver.factor(operator.matrix(np.full(mesh.size, 1 - 0.1 * turn)))
        solver.solve(np.ones((mesh.size, _SOURCES), complex))

    counts, seconds = clock.counts.copy(), _least_time(solve)
    clock.counts = counts  # the timing is no part of a run
    return seconds / _REFERENCE


@cache
def this_core() -> Machine:
    """Return this core's speeds, from the best of a few small solves and matrix products."""
    usual, square = Machine(), np.ones((_ORDER, _ORDER), order="F")
    with threadpool_limits(1):
        relative = _relative_time()
        flops = 2 * _ORDER**3 / _least_time(lambda _: dgemm(1.0, square, square))
    names = [f.name for f in fields(Machine) if f.name.endswith("_node") or f.name in _TIMES]
    times = {name: relative * getattr(usual, name) for name in names}
    return replace(usual, flops=_REACHED * flops, memory=usual.memory / relative, **times)
