"""A model of the solves and the time that each piece of a run takes. docs/cluster.md lists them."""

import math
from dataclasses import dataclass
from functools import cached_property

from parwri.methods.fwi.illumination import probe_count
from parwri.methods.irwri.extension import ITERATIONS
from parwri.methods.residuals.noise import MEASURED_GATHERS
from parwri.planning.share import Share
from parwri.planning.workload import ModeCount
from parwri.solvers.ordering import factor_size

_COMPLEX = 16  # bytes
# The dense fronts sweep only the fronts above the stations. As shares of a whole solve: one that
# starts or ends at stations, and one that does both.
_HALF_PRUNED, _PRUNED = 0.7, 0.35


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
    entry: float = 2e-9  # s to read one entry of P, or of a gather's modes
    station: float = 1e-5  # s to make a station's row of P in 2D
    sample: float = 4e-8  # s to read, clean and transform one sample of a trace


@dataclass(frozen=True)
class Cost:
    """The `solves` of all ranks, and the `seconds` of the busiest."""

    solves: float = 0.0
    seconds: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.solves + other.solves, self.seconds + other.seconds)

    def __rmul__(self, times: float) -> "Cost":
        return Cost(times * self.solves, times * self.seconds)


class Costs:
    """Of the things that can be done with a workload, each for all of its frequencies."""

    def __init__(self, share: Share, machine: Machine, single: bool = False) -> None:
        self._share, self._load, self._machine = share, share.load, machine
        self._rate = machine.flops * (1 + single)

    @cached_property
    def _own_nodes(self) -> float:
        """The unknowns that a rank eliminates, but for the separators between ranks."""
        load, size = self._load, self._share.factors
        if not self._share.strategy.fronts:
            return load.mesh.size
        whole = factor_size(load.mesh.shape, load.width)
        return load.mesh.size * (size.entries - size.joined[0]) / whole.entries

    @cached_property
    def _factorization(self) -> float:
        share, machine = self._share, self._machine
        seconds = machine.factor_node * self._own_nodes + 8 * share.factors.work / self._rate
        if share.strategy.fronts:
            return seconds
        return seconds * machine.mumps / share.group**machine.factor_power

    def _solving(self, count: float, pruned: float = 1.0) -> float:
        """Seconds for so many right-hand sides of a rank. Its group solves for all of theirs."""
        share, machine = self._share, self._machine
        each = machine.solve_node * self._own_nodes + 3 * share.factors.entries / self._rate
        sweeps = math.ceil(count / share.strategy.block) * self._own_nodes * machine.sweep_node
        if share.strategy.fronts:
            return pruned * (count * each * share.group + sweeps)
        return count * each * 3 * machine.mumps * share.group ** (1 - machine.solve_power) + sweeps

    @property
    def _sampling(self) -> float:
        """Seconds to read the wavefields at a rank's traces, or to inject there."""
        return self._share.traces * (self._load.size.entries + 20) * self._machine.entry

    @property
    def _weighing(self) -> float:
        """Seconds of C⁻¹ r. The gathers of a fixed spread go through its modes together."""
        share, machine, modes = self._share, self._machine, self._share.modes
        together = 16 * (share.traces - share.moving_traces) * modes.fixed / machine.flops
        entries = share.moving_traces * modes.moving + share.fixed_receivers * modes.fixed
        python = share.moving_gathers * machine.call / 3 + 30 * share.traces * machine.entry
        return together + 2 * entries * machine.entry + python

    def _decomposing(self, rows: float, modes: float) -> float:
        """Seconds to find the `modes` on a spread of so many `rows`."""
        machine = self._machine
        gathering = rows * modes * self._load.size.entries * machine.entry / 2
        return (
            gathering + (24 * rows * modes**2 + 60 * modes**3) / machine.flops + 15 * machine.call
        )

    def _all(self, solves: float, seconds: float) -> Cost:
        """From one frequency's."""
        return Cost(self._load.frequencies * solves, self._share.turns * seconds)

    def stations(self) -> Cost:
        """Making P for a mesh."""
        rows = (self._share.stations + self._share.sources) * 6 ** (self._load.mesh.grid.ndim - 2)
        return Cost(0, rows * self._machine.station)

    def factorization(self) -> Cost:
        return self._all(0, self._factorization + self._load.mesh.size * self._machine.whole_node)

    def data(self) -> Cost:
        """The sources' data, from factors that exist."""
        seconds = self._solving(self._share.sources, _PRUNED) + 3 * self._sampling
        return self._all(self._load.size.sources, seconds)

    def scattering(self) -> Cost:
        """The data of the sources' wavefields as sources all over the mesh."""
        share, nodes = self._share, self._load.mesh.size
        fields = nodes * (share.sources * self._machine.field_node + self._machine.whole_node)
        seconds = self._solving(share.sources, _HALF_PRUNED) + fields + 3 * self._sampling
        return self._all(self._load.size.sources, seconds)

    def modelling(self) -> Cost:
        """The data of a new model."""
        return self.factorization() + self.data()

    def modes(self, count: ModeCount | None = None) -> Cost:
        """Measuring Q."""
        share, count = self._share, count or self._load.modes
        if not count.solves:
            return Cost()
        seconds = self._solving(count.solves / share.team, _HALF_PRUNED)
        if share.fixed_receivers:
            seconds += self._decomposing(share.fixed_receivers, count.fixed)
        if share.moving_gathers:
            rows = share.moving_traces / share.moving_gathers
            seconds += share.moving_gathers * self._decomposing(rows, count.moving)
        return self._all(count.solves, seconds)

    def calibration(self) -> Cost:
        """The residual of the start, Q, and the noise."""
        share, modes = self._share, self._load.modes
        size = modes.fixed if share.fixed_receivers else modes.moving
        bases = math.ceil(MEASURED_GATHERS / share.team) * 60 * size**3 / self._machine.flops
        return self.data() + self.modes() + self._all(0, bases + 4 * self._weighing)

    def weighing(self) -> Cost:
        return self._all(0, self._weighing)

    def illumination(self) -> Cost:
        count = probe_count(self._load.size.receivers)
        seconds = self._solving(count / self._share.team, _HALF_PRUNED)
        python = 10 * self._share.moving_gathers * self._machine.call
        return self._all(count, seconds + count * self._sampling / 2 + python)

    @cached_property
    def _solves_of_a_source(self) -> tuple[float, float]:
        """In an iteration: how many, and as what share of whole ones they count."""
        load, share = self._load, self._share
        if load.method == "fwi" and share.strategy.store:
            return 2, _HALF_PRUNED
        if load.method == "fwi":
            return 3, (2 * _HALF_PRUNED + _PRUNED) / 3
        if load.method != "irwri":
            return 1, _PRUNED
        if share.normal:
            return 1 + load.estimating, 1.0
        solves = 2 + bool(load.kept or load.reuse > 1) + 2 * ITERATIONS * share.modes.filtered
        return solves, (1 + (solves - 1) * _HALF_PRUNED) / solves

    def _renewal(self) -> Cost:
        """What IR-WRI's data-space form repeats with each factorization, for each iteration."""
        if self._load.method != "irwri" or self._share.normal:
            return Cost()
        modes = self._share.modes
        return 1 / self._load.reuse * (self.data() + (1 - modes.filtered) * self.modes(modes))

    def _communication(self, solves: float, moved: bool) -> float:
        load, share, machine = self._load, self._share, self._machine
        ranks, seconds = share.strategy.layout.ranks, 0.0
        call = machine.call + machine.latency * math.log2(ranks)
        if ranks > 1:
            calls = 6 if load.method == "irwri" and not load.decomposed else 100
            seconds = 32 * load.mesh.grid.size / machine.bandwidth + calls * call
        if share.group > 1:
            sweeps = solves / min(share.strategy.block, share.sources)
            fields = moved * solves * _COMPLEX * load.mesh.size / machine.bandwidth
            seconds += share.turns * (fields + sweeps * share.group * call / 4)
        return seconds

    def phases(self) -> dict[str, float]:
        """The seconds of one iteration, by the phases of `timing.clock`."""
        load, share, machine = self._load, self._share, self._machine
        n, wri = load.mesh.size, load.method == "irwri"
        each, pruned = self._solves_of_a_source
        solves = each * share.sources
        moved = share.group > 1 and (wri or not share.strategy.fronts)  # wavefields, between ranks
        solving = each * self._solving(share.sources, pruned)
        fields = solves * n * machine.field_node
        model = machine.model_node * load.mesh.grid.size * (wri or load.method == "fwi")
        if load.decomposed or not wri:
            model *= min(1, (1 + 2 * wri) / share.strategy.layout.ranks + 0.05)
        other = fields * (1 + 2 * share.normal) / 2 + n * machine.whole_node
        other += each * self._sampling + (1 + load.estimating) * self._weighing
        return {
            "assembly": share.turns * n * 3**load.mesh.grid.ndim * 2e-7 * share.normal,
            "factorization": share.turns * self._factorization / load.reuse,
            "solve": share.turns * (solving + moved * fields) + self._renewal().seconds,
            "other": share.turns * other,
            "communication": self._communication(solves, moved),
            "model_step": model,
        }

    def iteration(self) -> Cost:
        """One of IR-WRI, or one gradient."""
        solves = self._load.frequencies * self._load.size.sources * self._solves_of_a_source[0]
        return Cost(solves + self._renewal().solves, sum(self.phases().values()))
