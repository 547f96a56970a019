"""The busiest rank's share of a workload."""

import math
from dataclasses import dataclass

from parwri.methods.engine import Strategy
from parwri.planning.workload import ModeCount, Workload
from parwri.solvers.ordering import FactorSize, factor_size

_BORN_STEPS = {2: 3, 3: 8}  # as the benchmarks have them: the 2D ones make the larger changes
# Of the order that MUMPS finds for a group, over the grid's own: entries and work, in 2D and 3D.
_OTHER_ORDER = {2: (1.2, 1.4), 3: (1.33, 1.85)}


@dataclass(frozen=True)
class Share:
    """Of the `load`, under a `strategy`."""

    load: Workload
    strategy: Strategy

    @property
    def team(self) -> int:
        layout = self.strategy.layout
        return layout.ranks // layout.teams

    @property
    def group(self) -> int:
        return min(self.strategy.layout.group, self.team)

    @property
    def turns(self) -> int:
        """Its frequencies."""
        return math.ceil(self.load.frequencies / self.strategy.layout.teams)

    @property
    def sources(self) -> int:
        return math.ceil(self.load.size.sources / self.team)

    @property
    def part(self) -> float:
        return self.sources / self.load.size.sources

    @property
    def traces(self) -> float:
        return self.part * self.load.size.traces

    @property
    def moving_gathers(self) -> float:
        return self.part * (self.load.size.sources - self.load.size.fixed)

    @property
    def moving_traces(self) -> float:
        return self.part * self.load.size.moving_traces

    @property
    def fixed_receivers(self) -> int:
        return self.load.size.receivers if self.load.size.fixed else 0

    @property
    def stations(self) -> float:
        """Its rows of P."""
        return self.fixed_receivers or min(self.traces, self.load.size.receivers)

    @property
    def separable(self) -> bool:
        """Whether P is held as a product of one factor for each axis."""
        return self.load.size.separable and self.load.flat

    @property
    def normal(self) -> bool:
        return self.strategy.form == "normal" and self.load.method == "irwri"

    @property
    def modes(self) -> ModeCount:
        """Those that its iterations work with."""
        if self.load.method == "irwri" and self.strategy.exact and not self.normal:
            return ModeCount.exact(self.load.size)
        return self.load.modes

    @property
    def entry_bytes(self) -> int:
        """Of its factors, and of the wavefields that stay with its solver."""
        return 8 if self.strategy.single else 16

    @property
    def reuse(self) -> float:
        """The iterations that a factorization usually serves."""
        if not self.strategy.keep:
            return 1
        return _BORN_STEPS[self.load.mesh.grid.ndim] if self.load.born else self.load.reuse

    @property
    def factors(self) -> FactorSize:
        """The dense fronts' are one rank's, and other solvers' the whole group's.

        Off-grid receivers couple a strip of nodes in the normal matrix.
        """
        load, ranks = self.load, self.group if self.strategy.fronts else 1
        size = factor_size(load.mesh.shape, 2 * load.width if self.normal else load.width, ranks)
        if not self.strategy.fronts and self.group > 1:
            fill, work = _OTHER_ORDER[load.mesh.grid.ndim]
            size = size._replace(entries=fill * size.entries, work=work * size.work)
        if self.normal and load.size.entries > 2:
            strip = min(load.size.receivers * 2.0 * 100**load.mesh.grid.ndim / 10, size.entries)
            return size._replace(entries=size.entries + strip, work=size.work * 1.3)
        return size
