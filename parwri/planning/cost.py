"""This module projects the solves and the time of a workload from a core's and a network's speed.

P samples the wavefields at the receivers, and K is the covariance P G Gᴴ Pᴴ.
"""

import json
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from scipy.linalg.blas import dgemm
from threadpoolctl import threadpool_limits

from parwri.earth.grid import Grid
from parwri.earth.mesh import Mesh
from parwri.errors import InputError
from parwri.io.text.cells import read_text
from parwri.methods.irwri.reconstruction import ITERATIONS
from parwri.physics.acoustic.equation import Acoustics
from parwri.physics.acoustic.helmholtz import Helmholtz
from parwri.planning.workload import ModeCount, Share
from parwri.simulation.direct.covariance import PROBES
from parwri.simulation.filters import FILTER_SAMPLES
from parwri.solvers.fronts.solver import Fronts
from parwri.solvers.mumps import at_once
from parwri.timing import clock

_SHAPE, _SOURCES, _REPEATS = (32, 64), 32, 3
_REFERENCE = 0.012  # s, that the small solves take on a core on which the cost model is right
_ORDER, _REACHED = 400, 0.85  # of a matrix product, and the share of its speed that fronts reach
_TIMES = ("call", "entry", "station", "sample", "cell")
_COMPLEX = 16  # bytes
_ASSEMBLY = 8  # times that a factorization passes its factors' bytes through memory
# Low-rank factors take this fraction of the time at 62,500 unknowns. Larger meshes gain more.
_LOW_RANK = 0.7
_MUMPS_PANEL = 128  # pivots in one of its messages
# The dense fronts sweep only the fronts above the stations. These are the relative times, in 2D and
# 3D, of a whole solve, of one that starts or ends at stations, and of one that does both.
_PRUNED = {2: (1.0, 0.7, 0.35), 3: (1.0, 0.87, 0.7)}
WHOLE, HALF_PRUNED, PRUNED = range(3)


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
    cell: float = 4.5e-9  # s to take one cell through one time step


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


def least_time(work: Callable[[int], object]) -> float:
    """Return the least processor time (s) of a few turns of some `work`."""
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

    counts, seconds = clock.counts.copy(), least_time(solve)
    clock.counts = counts  # the timing is no part of a run
    return seconds / _REFERENCE


@cache
def this_core() -> Machine:
    """Return this core's speeds, from the best of a few small solves and matrix products."""
    usual, square = Machine(), np.ones((_ORDER, _ORDER), order="F")
    with threadpool_limits(1):
        relative = _relative_time()
        flops = 2 * _ORDER**3 / least_time(lambda _: dgemm(1.0, square, square))
    names = [f.name for f in fields(Machine) if f.name.endswith("_node") or f.name in _TIMES]
    times = {name: relative * getattr(usual, name) for name in names}
    return replace(usual, flops=_REACHED * flops, memory=usual.memory / relative, **times)


@dataclass(frozen=True)
class SolverTimes:
    """These are the times (s) of a rank's factorizations and solves."""

    share: Share
    machine: Machine

    @cached_property
    def _own_nodes(self) -> float:
        """Return how many unknowns a rank eliminates, without the separators between ranks."""
        load, size = self.share.load, self.share.factors
        if not self.share.plan.fronts:
            return load.window.size / self.share.group
        whole = load.factors()
        return load.window.size * (size.entries - size.shared) / whole.entries

    @property
    def _rate(self) -> float:
        """Return the number of complex multiply-adds in a second."""
        return self.machine.flops / (4 if self.share.plan.single else 8)

    @property
    def _threads(self) -> float:
        """Return the speed-up that a rank's threads give in BLAS."""
        return float(self.share.load.threads**self.machine.factor_power)

    @cached_property
    def factorization(self) -> float:
        share, machine, size = self.share, self.machine, self.share.factors
        small = machine.factor_node * self._own_nodes
        moving = _ASSEMBLY * share.entry_bytes * size.entries / machine.memory
        dense = size.work / (self._rate * self._threads) + moving
        if share.plan.fronts:
            return small + dense + _COMPLEX * size.shared / machine.bandwidth
        # The owner of a shared front sends each panel of its pivots' rows to all who share it.
        shared = share.load.factors(share.group).shared
        received, pivots = shared / 2, math.sqrt(shared)
        messages = pivots / _MUMPS_PANEL * share.group
        network = _COMPLEX * received / machine.bandwidth + messages * machine.latency
        if share.plan.compressed:
            dense *= _LOW_RANK
        return machine.mumps * (small + dense / share.group**machine.factor_power) + network

    def solving(self, count: float, pruned: int = WHOLE) -> float:
        """Return the time (s) in which each rank of a group gets `count` solutions."""
        share, machine, entries = self.share, self.machine, self.share.factors.entries
        part, columns = _PRUNED[share.load.mesh.grid.ndim][pruned], count * share.group
        swept = entries - share.factors.shared + share.factors.swept
        each = machine.solve_node * self._own_nodes + swept / self._rate
        sweep = machine.sweep_node * self._own_nodes + share.entry_bytes * entries / machine.memory
        sweeps = share.windows * math.ceil(count / share.windows / share.plan.block)
        if share.plan.fronts:
            return part * math.hypot(columns * each, sweeps * sweep)
        nodes = share.load.window.size
        together = at_once(nodes, min(share.plan.block, share.sources))
        sweeps = max(sweeps, math.ceil(columns / together))
        gain = share.group**machine.solve_power * self._threads
        seconds = 2 * machine.mumps * math.hypot(columns * each, sweeps * sweep) / gain
        if share.plan.compressed:
            seconds *= _LOW_RANK
        if share.group == 1 or pruned == PRUNED:
            return seconds
        # Dense right-hand sides all pass through the group's first rank.
        return seconds + 2 * _COMPLEX * nodes * columns / machine.bandwidth


@dataclass(frozen=True)
class Cost:
    """A cost is the number of solves of all ranks, and the time (s) of the busiest rank."""

    solves: float = 0.0
    seconds: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.solves + other.solves, self.seconds + other.seconds)

    def __rmul__(self, times: float) -> "Cost":
        return Cost(times * self.solves, times * self.seconds)


class CostModel:
    """This model gives the cost of a workload's set-up and iterations, over all its frequencies."""

    def __init__(self, share: Share, machine: Machine) -> None:
        self._share, self._load, self._machine = share, share.load, machine
        times = SolverTimes(share, machine)
        self._factorization, self._solving = share.windows * times.factorization, times.solving

    @property
    def _sampling(self) -> float:
        """Return the time (s) to sample the wavefields at a rank's traces, or to inject there."""
        share, entries = self._share, self._load.size.entries
        together = (share.traces - share.moving_traces) * entries / min(share.sources, 4)
        return (together + share.moving_traces * entries + 20 * share.traces) * self._machine.entry

    @property
    def _weighing(self) -> float:
        """Return the time (s) to weight a rank's residuals by their inverse covariance."""
        share, machine, modes = self._share, self._machine, self._share.modes
        together = 16 * (share.traces - share.moving_traces) * modes.fixed / machine.flops
        entries = share.moving_traces * modes.moving + share.fixed_receivers * modes.fixed
        python = share.moving_gathers * machine.call / 3 + 30 * share.traces * machine.entry
        return together + 2 * entries * machine.entry + python

    def _decomposing(self, rows: float, modes: float) -> float:
        """Return the time (s) to find so many `modes` of K on a spread of `rows` receivers."""
        machine = self._machine
        if self._share.modes.filtered:  # a real eigendecomposition for each tile
            gathering = rows * FILTER_SAMPLES * self._load.size.entries * machine.entry / 2
            return gathering + rows * modes * (15 * modes / machine.flops + 60 * machine.entry)
        gathering = rows * modes * self._load.size.entries * machine.entry / 2
        products = (24 * rows * modes**2 + 60 * modes**3) / machine.flops
        return gathering + products + 15 * machine.call

    def _all(self, solves: float, seconds: float) -> Cost:
        """Return the cost for all frequencies, given the solves and seconds of one."""
        return Cost(self._load.frequencies * solves, self._share.turns * seconds)

    def set_up(self) -> Cost:
        """Return the cost of the sampling operator P, and of an inversion's first data and K."""
        share, load = self._share, self._load
        rows = share.stations + share.sources
        if not (load.size.separable and load.flat):
            rows *= 6 ** (load.mesh.grid.ndim - 2)
        cost = Cost(0, rows * self._machine.station)
        if load.method != "forward":
            cost += self._all(0, self._factorization) + self._data() + self._covariance(load.modes)
        return cost

    def illumination(self) -> Cost:
        """Return the cost of FWI's preconditioner."""
        return self._in_each_window(min(PROBES, self._load.size.receivers))

    def _in_each_window(self, solves: float) -> Cost:
        """Return the cost of so many `solves` in each window, from or to its receivers."""
        share = self._share
        seconds = self._solving(solves * share.windows / share.sharing, HALF_PRUNED)
        return self._all(solves * len(self._load.size.windows), seconds)

    def _data(self) -> Cost:
        """Return the cost of the sources' data, once the factors exist."""
        seconds = self._solving(self._share.sources, PRUNED) + 3 * self._sampling
        return self._all(self._load.size.sources, seconds)

    def _covariance(self, count: ModeCount) -> Cost:
        """Return the cost of measuring the covariance K."""
        share = self._share
        if not count.solves:
            return Cost()
        seconds = 0.0
        if share.fixed_receivers:
            seconds += self._decomposing(share.fixed_receivers, count.fixed)
        if share.moving_gathers:
            rows = share.moving_traces / share.moving_gathers
            seconds += share.moving_gathers * self._decomposing(rows, count.moving)
        return self._in_each_window(count.solves) + self._all(0, seconds)

    @cached_property
    def _solves_of_a_source(self) -> list[tuple[float, int]]:
        """Return a source's solves in one iteration, as pairs of a count and a kind of pruning."""
        load, share = self._load, self._share
        if load.born and load.method != "irwri":
            held = share.plan.store and (share.plan.keep or load.method == "forward")
            return [(2 if held else 4, HALF_PRUNED)]
        if load.method == "fwi":
            return [(2, HALF_PRUNED), (0 if share.plan.store else 1, PRUNED)]
        if load.method != "irwri":
            return [(1, PRUNED)]
        further: float = 2 if load.stored_fields or share.reuse > 1 else 1  # the dual's data, and s
        further += 2 * ITERATIONS * share.modes.filtered
        return [(1, WHOLE), (further, HALF_PRUNED)]

    def _renewal(self) -> Cost:
        """Return one iteration's share of the work that IR-WRI repeats for new factors."""
        if self._load.method != "irwri":
            return Cost()
        modes = self._share.modes
        return (
            1 / self._share.reuse * (self._data() + (1 - modes.filtered) * self._covariance(modes))
        )

    def _communication(self, solves: float, moved: bool) -> float:
        load, share, machine = self._load, self._share, self._machine
        ranks, seconds = share.plan.layout.ranks, 0.0
        call = machine.call + machine.latency * math.log2(ranks)
        if ranks > 1:
            calls = 6 if load.method == "irwri" and not load.decomposed else 100
            seconds = 32 * load.mesh.grid.size / machine.bandwidth + calls * call
        if share.group > 1:
            sweeps = solves / min(share.plan.block, share.sources)
            fields = solves * _COMPLEX * load.window.size / machine.bandwidth if moved else 0
            seconds += share.turns * (fields + sweeps * share.group * call / 4)
        return seconds

    def _model_step(self) -> float:
        load, ranks = self._load, self._share.plan.layout.ranks
        seconds = self._machine.model_node * load.mesh.grid.size
        if load.method == "irwri":
            return seconds * min(1, 3 / ranks + 0.05) if load.decomposed else seconds
        return seconds * min(1, 1 / ranks + 0.05) if load.method == "fwi" else 0.0

    def phases(self) -> dict[str, float]:
        """Return the time (s) of one iteration, by the phases of `timing.clock`."""
        load, share, n = self._load, self._share, self._load.window.size
        kinds = self._solves_of_a_source
        each = sum(count for count, _ in kinds)
        solving = sum(count * self._solving(share.sources, kind) for count, kind in kinds)
        fields = each * share.sources * n * self._machine.field_node
        moved = share.group > 1 and (load.method == "irwri" or not share.plan.fronts)
        if moved:  # wavefields go between the ranks
            solving += fields
        other = 0.5 * fields + share.windows * n * self._machine.whole_node
        other += each * self._sampling + (2 if load.estimating else 1) * self._weighing
        return {
            "factorization": share.turns * share.passes * self._factorization / share.reuse,
            "solve": share.turns * solving + self._renewal().seconds,
            "other": share.turns * other,
            "communication": self._communication(each * share.sources, moved),
            "model_step": self._model_step(),
        }

    def iteration(self) -> Cost:
        """Return the cost of one IR-WRI iteration, one gradient, or one model's data."""
        each = sum(count for count, _ in self._solves_of_a_source)
        solves = self._load.frequencies * self._load.size.sources * each
        return Cost(solves + self._renewal().solves, sum(self.phases().values()))
