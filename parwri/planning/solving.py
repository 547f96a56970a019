"""The time that a rank's solver takes, from its flops, bytes and messages."""

import math
from dataclasses import dataclass
from functools import cached_property

from parwri.planning.machine import Machine
from parwri.planning.share import Share
from parwri.solvers.ordering import factor_size
from parwri.solvers.petsc_direct import at_once

_COMPLEX = 16  # bytes
_ASSEMBLY = 8  # times that a factorization passes its factors' bytes through memory
# Of the time of full-rank factors, as measured at 62,500 unknowns. Larger meshes gain more.
_LOW_RANK = 0.7
_MUMPS_PANEL = 128  # pivots in one of its messages
# The dense fronts sweep only the fronts above the stations. As shares of a whole solve, in 2D and
# in 3D: one that starts or ends at stations, and one that does both.
_PRUNED = {2: (1.0, 0.7, 0.35), 3: (1.0, 0.87, 0.7)}
WHOLE, HALF_PRUNED, PRUNED = range(3)


@dataclass(frozen=True)
class SolverTimes:
    """All in seconds."""

    share: Share
    machine: Machine

    @cached_property
    def _own_nodes(self) -> float:
        """The unknowns that a rank eliminates, but for the separators between ranks."""
        load, size = self.share.load, self.share.factors
        if not self.share.strategy.fronts:
            return load.mesh.size / self.share.group
        whole = factor_size(load.mesh.shape, load.width)
        return load.mesh.size * (size.entries - size.joined[0]) / whole.entries

    @property
    def _rate(self) -> float:
        """Complex multiply-adds in a second."""
        return self.machine.flops / (4 if self.share.strategy.single else 8)

    @property
    def _threads(self) -> float:
        """What they gain in BLAS."""
        return float(self.share.load.threads**self.machine.factor_power)

    @cached_property
    def _shared_entries(self) -> float:
        """Of the fronts that a rank of a MUMPS group shares with others."""
        load = self.share.load
        return factor_size(load.mesh.shape, load.width, self.share.group).joined[0]

    @cached_property
    def factorization(self) -> float:
        share, machine, size = self.share, self.machine, self.share.factors
        small = machine.factor_node * self._own_nodes
        moving = _ASSEMBLY * share.entry_bytes * size.entries / machine.memory
        dense = size.work / (self._rate * self._threads) + moving
        if share.strategy.fronts:
            return small + dense + _COMPLEX * size.joined[0] / machine.bandwidth
        # The owner of a shared front sends each panel of its pivots' rows to all who share it.
        received, pivots = self._shared_entries / 2, math.sqrt(self._shared_entries)
        messages = pivots / _MUMPS_PANEL * share.group
        network = _COMPLEX * received / machine.bandwidth + messages * machine.latency
        if share.strategy.compressed:
            dense *= _LOW_RANK
        return machine.mumps * (small + dense / share.group**machine.factor_power) + network

    def solving(self, count: float, pruned: int = WHOLE) -> float:
        """For so many right-hand sides of a rank. Its group solves for all of theirs."""
        share, machine, entries = self.share, self.machine, self.share.factors.entries
        part, columns = _PRUNED[share.load.mesh.grid.ndim][pruned], count * share.group
        each = machine.solve_node * self._own_nodes + entries / self._rate
        sweep = machine.sweep_node * self._own_nodes + share.entry_bytes * entries / machine.memory
        sweeps = math.ceil(count / share.strategy.block)
        if share.strategy.fronts:
            return part * math.hypot(columns * each, sweeps * sweep)
        nodes = share.load.mesh.size
        together = at_once(nodes, min(share.strategy.block, share.sources))
        sweeps = max(sweeps, math.ceil(columns / together))
        gain = share.group**machine.solve_power * self._threads
        seconds = 2 * machine.mumps * math.hypot(columns * each, sweeps * sweep) / gain
        if share.strategy.compressed:
            seconds *= _LOW_RANK
        if share.group == 1 or pruned == PRUNED:
            return seconds
        # Dense right-hand sides all pass through the group's first rank.
        return seconds + 2 * _COMPLEX * nodes * columns / machine.bandwidth
