"""A model of the time and the memory that one iteration takes on the busiest rank."""

import math
from dataclasses import dataclass

from parwri.methods.engine import Strategy
from parwri.physics.mesh import Mesh
from parwri.solvers.choice import Backend
from parwri.solvers.ordering import FactorSize, factor_size
from parwri.solvers.petsc_direct import at_once

_COMPLEX = 16  # bytes
PROGRAM_BYTES = 190e6  # Python with its libraries, MPI and PETSc


@dataclass(frozen=True)
class Machine:
    """For one 2 GHz core. The network and the powers of MUMPS's groups are assumed.

    Only ratios matter for choosing a layout. `solver.machine` names a file of another machine's.
    """

    flops: float = 20e9  # of the dense fronts, counted as for LU
    factor_node: float = 2.6e-6  # s for each unknown, beyond the flops
    solve_node: float = 1.2e-8  # s for each unknown and right-hand side, likewise
    sweep_node: float = 2.5e-7  # s for each unknown of a solve, however few it is for
    field_node: float = 2e-8  # s of products, sums and copies for each unknown and source
    whole_node: float = 1.5e-7  # s for each unknown, of what every rank repeats
    model_node: float = 1.5e-6  # s of the model step for each node
    call: float = 1e-4  # s in Python around a collective
    bandwidth: float = 1e10  # bytes/s
    latency: float = 2e-6  # s
    mumps: float = 1.6  # its time to factorize over the dense fronts'. Solves take thrice that.
    factor_power: float = 0.7  # a MUMPS group of g ranks factorizes g**power times faster
    solve_power: float = 0.4


@dataclass(frozen=True)
class Workload:
    """A batch's size. `kept` counts the mesh-sized arrays that a source keeps between iterations.

    `method` is "irwri" (WRI too), "fwi" or "forward". `shared`: all shots have the same receivers.
    `beside`: the unknowns of a further frequency that is fitted on a mesh of its own.
    `width`: how many nodes the operator reaches each way.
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
    width: int = 1


def _factors(load: Workload, strategy: Strategy, group: int) -> FactorSize:
    """The dense fronts' are one rank's, and other solvers' the whole group's.

    Off-grid receivers couple a strip of nodes in the normal matrix.
    """
    normal = strategy.form == "normal" and load.method == "irwri"
    size = factor_size(load.mesh.shape, load.width * (1 + normal), group if strategy.fronts else 1)
    if normal and load.off_grid:
        strip = load.receivers * 2.0 * 100**load.mesh.grid.ndim / 10
        return size._replace(entries=size.entries + min(strip, size.entries), work=size.work * 1.3)
    return size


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


def seconds(
    load: Workload, strategy: Strategy, machine: Machine, single: bool = False
) -> dict[str, float]:
    """One iteration, by phase."""
    turns, sources, receivers, group = _shares(load, strategy)
    n, ranks, rate = load.mesh.size, strategy.layout.ranks, machine.flops * (1 + single)
    normal, wri = strategy.form == "normal" and load.method == "irwri", load.method == "irwri"
    size, whole = _factors(load, strategy, group), factor_size(load.mesh.shape, load.width)
    # A group solves for the right-hand sides of all its ranks.
    if strategy.fronts:
        own = n * (size.entries - size.joined[0]) / whole.entries
        factor = machine.factor_node * own + 8 * size.work / rate
        solve = (machine.solve_node * own + 3 * size.entries / rate) * group
    else:
        own, slower = n, machine.mumps / group**machine.factor_power
        factor = (machine.factor_node * n + 8 * size.work / rate) * slower
        solve = 3 * machine.mumps * (machine.solve_node * n + 3 * size.entries / rate)
        solve *= group ** (1 - machine.solve_power)
    solves: float
    dense = setup = 0.0
    if not wri:
        solves = sources * (2 if load.method == "fwi" else 1)
    elif normal:
        solves = sources * (1 + load.estimating)
    elif strategy.store:
        solves, setup = 2 * sources, receivers
        dense = n * receivers * (4 * receivers / load.reuse + 16 * sources) / (1.5 * machine.flops)
    else:
        solves, setup = 4 * sources, 2 * receivers
    solves += setup / load.reuse
    moved = group > 1 and (wri or not strategy.fronts)  # whole wavefields, between the ranks
    sweeps, nodes = solves / min(strategy.block, sources), load.mesh.grid.size
    call, travel = machine.call + machine.latency * math.log2(ranks), 0.0
    if ranks > 1:
        travel = 32 * nodes / machine.bandwidth + (100 if load.decomposed or not wri else 6) * call
    if group > 1:
        travel += turns * (
            moved * solves * _COMPLEX * n / machine.bandwidth + sweeps * group * call / 4
        )
    if setup and ranks > strategy.layout.teams:
        travel += turns * 2 * _COMPLEX * load.receivers**2 / machine.bandwidth
    model = machine.model_node * nodes * (load.method != "forward")
    if load.decomposed or not wri:
        model *= min(1, (1 + 2 * wri) / ranks + 0.05)
    return {
        "assembly": turns * n * 3**load.mesh.grid.ndim * 2e-7 * normal,
        "factorization": turns * factor / load.reuse,
        "solve": turns
        * (
            solves * (solve + moved * n * machine.field_node)
            + sweeps * own * machine.sweep_node
            + dense
        ),
        "other": turns
        * n
        * (solves * machine.field_node * (1 + 2 * normal) / 2 + machine.whole_node),
        "communication": travel,
        "model_step": model,
    }


def memory(load: Workload, strategy: Strategy, backend: Backend) -> dict[str, float]:
    """Bytes at the peak, by what holds them."""
    turns, sources, receivers, group = _shares(load, strategy)
    n, ndim, wri = load.mesh.size, load.mesh.grid.ndim, load.method == "irwri"
    normal, size = strategy.form == "normal" and wri, _factors(load, strategy, group)
    stencil = 20.0 * n * (2 * load.width + 1) ** ndim  # a CSR matrix
    if strategy.fronts:
        entry = _COMPLEX / (1 + backend.single)
        factors, spare = entry * size.entries + 2.2 * stencil / group, 2.8 * entry * size.largest
    else:
        # Measured: MUMPS's ordering fills in more than `factor_size`'s, and its fronts need room.
        workspace = (1.45 if ndim == 2 else 2.2) + 0.55 * (group > 1)
        workspace /= 2 if normal and backend.normal == "cholmod" and group == 1 else 1
        factors, spare = (_COMPLEX * size.entries * workspace + 4 * stencil) / group, 0.0
    copies = turns if strategy.keep else 1
    block = min(strategy.block, max(sources, receivers * wri))
    gathered = (group > 1) * (
        3 * block * wri if strategy.fronts else 2 * (block + min(block * group, at_once(n)))
    )
    stored = _COMPLEX * n * receivers * (wri and strategy.store) * (1 if normal else copies)
    if normal:  # W serves only at the start of a batch, before the wavefields exist
        stored = max(stored - _COMPLEX * n * sources * load.kept, 0)
    fwi = load.method == "fwi"
    return {
        "factors": copies * factors + spare,
        "operators": turns * (100.0 * n + 4 * stencil * (load.width > 1 or normal))
        + normal * 3 * 20.0 * n * 5**ndim,
        "wavefields and duals": _COMPLEX * n * sources * (turns * load.kept + fwi),
        "receiver fields": stored
        + (load.method != "forward")
        * _COMPLEX
        * load.receivers**2
        * (3 if normal else 3 + 2 * turns),
        # Each frequency's data, corrections, duals and weighted residuals, as counted in a run.
        "residuals": _COMPLEX * 10 * turns * sources * load.receivers * (load.method != "forward"),
        "earlier frequency": load.beside * factors / n,
        "solve buffers": _COMPLEX * n * ((4 if wri else 1.5) * block + gathered),
        "models": 8.0
        * load.mesh.grid.size
        * (30 + 8 * ndim + fwi * (15 + 75 / strategy.layout.ranks)),
    }
