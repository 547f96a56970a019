"""A model of the time and the memory that one iteration takes on the busiest rank."""

import math
from dataclasses import dataclass

from parwri.methods.engine import Strategy
from parwri.physics.mesh import Mesh
from parwri.solvers.ordering import factor_size
from parwri.solvers.petsc_direct import at_once

_COMPLEX = 16  # bytes
PROGRAM_BYTES = 170e6  # Python with its libraries, MPI and PETSc


@dataclass(frozen=True)
class Machine:
    """Measured on one core of a 2 GHz AMD EPYC with MUMPS. The last four figures are assumed.

    Only ratios matter for choosing a layout. `solver.machine` names a file of another machine's.
    """

    flops: float = 12e9
    factor_node: float = 3.0e-6  # s for each unknown, beyond the flops
    solve_node: float = 1.0e-7  # s for each unknown and right-hand side, likewise
    pruned: float = 0.2  # the time of a pruned sweep over dense fronts, as a share of that solve
    field_node: float = 6e-8  # s of products and sums for each unknown and source
    model_node: float = 1.5e-6  # s of the model step for each node
    bandwidth: float = 2e9  # bytes/s
    latency: float = 2e-5  # s
    factor_power: float = 0.7  # a group of g ranks factorizes g**power times faster
    solve_power: float = 0.4


@dataclass(frozen=True)
class Workload:
    """A batch's size. `kept` counts the mesh-sized arrays that a source keeps between iterations.

    `method` is "irwri" (WRI too), "fwi" or "forward". `shared`: all shots have the same receivers.
    `beside`: the unknowns of a further frequency that is fitted on a mesh of its own.
    """

    mesh: Mesh
    frequencies: int
    sources: int
    receivers: int
    method: str
    kept: int = 0
    estimating: bool = False
    shared: bool = True
    reuse: int = 1
    off_grid: bool = False
    decomposed: bool = False
    beside: int = 0


def _factors(load: Workload, normal: bool) -> tuple[float, float]:
    """Entries and flops. Off-grid receivers couple a strip of nodes in the normal matrix."""
    entries, work = factor_size(load.mesh.shape, 2 if normal else 1)
    if normal and load.off_grid:
        strip = load.receivers * 2.0 * 100**load.mesh.grid.ndim / 10
        entries, work = entries + min(strip, entries), work * 1.3
    return entries, 8 * work


def _shares(load: Workload, strategy: Strategy) -> tuple[int, int, int, int]:
    """Frequencies, sources and receivers of the busiest rank, and the size of its solver group."""
    layout = strategy.layout
    team = layout.ranks // layout.teams
    turns = math.ceil(load.frequencies / layout.teams)
    return (
        turns,
        math.ceil(load.sources / team),
        math.ceil(load.receivers / team),
        min(layout.group, team),
    )


def seconds(load: Workload, strategy: Strategy, machine: Machine) -> dict[str, float]:
    """One iteration, by phase."""
    turns, sources, receivers, group = _shares(load, strategy)
    n, ranks = load.mesh.size, strategy.layout.ranks
    normal = strategy.form == "normal" and load.method == "irwri"
    entries, flops = _factors(load, normal)
    factor = (machine.factor_node * n + flops / machine.flops) / group**machine.factor_power
    # A group solves for the right-hand sides of all its ranks.
    solve = (machine.solve_node * n + 8 * entries / machine.flops) * group ** (
        1 - machine.solve_power
    )
    solve *= machine.pruned if strategy.pruned else 1
    solves: float
    dense = setup = 0.0
    if load.method != "irwri":
        solves = sources * (2 if load.method == "fwi" else 1)
    elif normal:
        solves = sources * (1 + load.estimating)
    elif strategy.store:
        solves, setup = sources, receivers
        dense = n * receivers * (4 * receivers / load.reuse + 16 * sources) / machine.flops
    else:
        solves, setup = 3 * sources, 2 * receivers
    solves += setup / load.reuse
    nodes = load.mesh.grid.size
    travel = (
        32 * nodes * 2 / machine.bandwidth + 6 * machine.latency * math.log2(ranks)
        if ranks > 1
        else 0
    )
    travel += turns * (group > 1) * solves * 4 * _COMPLEX * n / machine.bandwidth
    if setup and ranks > strategy.layout.teams:
        travel += turns * 2 * _COMPLEX * load.receivers**2 / machine.bandwidth
    model = machine.model_node * nodes * (load.method == "irwri")
    return {
        "assembly": turns * n * 3**load.mesh.grid.ndim * (2e-7 if normal else 1e-8),
        "factorization": turns * factor / load.reuse,
        "solve": turns * (solves * solve + dense),
        "other": turns * solves * n * machine.field_node * (1 if normal else 0.5),
        "communication": travel
        + load.decomposed * (ranks > 1) * 100 * machine.latency * math.log2(ranks),
        "model_step": 3 * model / ranks if load.decomposed else model,
    }


def memory(load: Workload, strategy: Strategy, cholesky: bool) -> dict[str, float]:
    """Bytes at the peak, by what holds them. `cholesky`: one rank's normal equations use it."""
    turns, sources, receivers, group = _shares(load, strategy)
    n, ndim = load.mesh.size, load.mesh.grid.ndim
    wri = load.method == "irwri"
    normal = strategy.form == "normal" and wri
    entries = _factors(load, normal)[0] / (2 if normal and cholesky and group == 1 else 1)
    stencil = 20.0 * n * 3**ndim  # a CSR matrix
    # Measured: MUMPS's ordering fills in more than `factor_size`'s, and its fronts need room.
    workspace = 1.15 if strategy.pruned else (1.45 if ndim == 2 else 2.2) + 0.55 * (group > 1)
    copies = turns if strategy.keep else 1
    block = min(strategy.block, max(sources, receivers * wri))
    gathered = 2 * (block + min(block * group, at_once(n))) * (group > 1)
    stored = _COMPLEX * n * receivers * (wri and strategy.store) * (1 if normal else copies)
    if normal:  # W serves only at the start of a batch, before the wavefields exist
        stored = max(stored - _COMPLEX * n * sources * load.kept, 0)
    return {
        "factors": copies * (_COMPLEX * entries * workspace / group + (1 + 3 / group) * stencil),
        "operators": turns * stencil * (4.5 if normal else 2.5) + normal * 3 * 20.0 * n * 5**ndim,
        "wavefields and duals": _COMPLEX
        * n
        * sources
        * (turns * load.kept + (load.method == "fwi")),
        "receiver fields": stored
        + (load.method != "forward")
        * _COMPLEX
        * load.receivers**2
        * (3 if normal else 3 + 2 * turns),
        "earlier frequency": load.beside
        * (_COMPLEX * entries * workspace / group + 6 * stencil)
        / n,
        "solve buffers": _COMPLEX * n * ((4 if wri else 1.5) * block + gathered),
        "models": 8.0 * load.mesh.grid.size * (30 + 8 * ndim + 90 * (load.method == "fwi")),
    }
