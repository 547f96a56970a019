"""Choosing how a batch is computed: its form, rank layout and block size."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

from parwri.earth.grid import Grid
from parwri.errors import InputError
from parwri.job.schema import SolverTable
from parwri.parallel.layout import Layout
from parwri.planning.cost import CostModel
from parwri.planning.machine import Machine
from parwri.planning.memory import PROGRAM_BYTES, factor_bytes, memory, wavefield_bytes
from parwri.planning.workload import Share, Workload
from parwri.simulation.direct.engine import Form, SolvePlan
from parwri.solvers.choice import Backend
from parwri.solvers.ordering import factor_size

_BLOCKS = (64, 32, 16, 8, 4, 2, 1)
_INDEX_LIMIT = 2**31 - 1
# Without Born data, FWI's wavefields are held up to this size, or that of the factors. Not holding
# them then costs a third solve, which only reaches the stations.
_STORED_BYTES = 1e9
# Of the job's grid, from which factors are worth single precision. Its rounding follows the rank
# count, and smaller jobs would give up their exact agreement for a few seconds.
_SINGLE_ENTRIES = 1e7


@dataclass(frozen=True)
class Planner:
    """`budget` and `held` are the bytes that a rank may use, and that it spends on the data."""

    solver: SolverTable
    ranks: int
    budget: float
    held: float
    backend: Backend
    machine: Machine = field(default_factory=Machine)
    width: int = 1  # how many nodes the operator reaches each way
    threads: int = 1
    flat: bool = True  # there is no topography
    reported: float = 0.0  # bytes of the result, while the report's data are modelled
    _known: dict[Workload, SolvePlan] = field(default_factory=dict, init=False)

    def _share(self, load: Workload, strategy: SolvePlan) -> Share:
        load = replace(load, width=self.width, threads=self.threads, flat=self.flat)
        return Share(load, strategy)

    def bytes(self, load: Workload, strategy: SolvePlan) -> dict[str, float]:
        parts = {"program": PROGRAM_BYTES, "data": self.held}
        if load.method == "forward":
            parts["data"] += self.reported
        parts |= memory(self._share(load, strategy), self.backend)
        if load.beside is not None:
            # It has all ranks, and takes turns with the batch's own for its buffers.
            layout = Layout(self.ranks, 1, strategy.layout.group)
            other = memory(self._share(load.beside, replace(strategy, layout=layout)), self.backend)
            lasting = ["factors", "operators", "receivers", "residuals"]
            if load.born:
                lasting.append("wavefields and duals")
            parts["earlier frequency"] = sum(other[name] for name in lasting)
        return parts

    def peak(self, load: Workload, strategy: SolvePlan | None = None) -> float:
        """Bytes, with this `strategy` or the best."""
        return sum(self.bytes(load, strategy or self(load)).values())

    def costs(
        self, load: Workload, strategy: SolvePlan | None = None, machine: Machine | None = None
    ) -> CostModel:
        """With this `strategy` or the best, and perhaps on another `machine`."""
        return CostModel(self._share(load, strategy or self(load)), machine or self.machine)

    def seconds(self, load: Workload, strategy: SolvePlan | None = None) -> float:
        """Of one iteration."""
        return self.costs(load, strategy).iteration().seconds

    def _forms(self, load: Workload) -> list[Form]:
        form, fronts = self.solver.form, self.backend.plain == "fronts"
        if load.method != "irwri" or not load.shared or self.width > 1:
            return ["data-space"]
        if form != "auto":
            return [form]
        # Pruned sweeps make this form as cheap. In 3D the normal matrix has 125 entries a row.
        if fronts or load.mesh.grid.ndim == 3:
            return ["data-space"]
        return ["normal", "data-space"]

    def in_single(self, grid: Grid) -> bool:
        """Whether the dense fronts begin in single precision."""
        stated = self.solver.precision
        if stated != "auto":
            return stated == "single"
        # In 2D its error reaches 0.1, and refining that away takes longer than double precision.
        return grid.ndim == 3 and factor_size(grid.shape, self.width).entries > _SINGLE_ENTRIES

    def _may_store(self, load: Workload, strategy: SolvePlan) -> bool:
        share = self._share(load, strategy)
        most = max(_STORED_BYTES, factor_bytes(share, self.backend))
        return load.born or wavefield_bytes(share) <= most

    def _layouts(self, load: Workload) -> Iterator[Layout]:
        solver, most = self.solver, min(self.ranks, load.frequencies)
        if load.method == "screening":  # a gather's frequencies are examined together
            most = 1
        for teams in [min(solver.teams, most)] if solver.teams else range(most, 0, -1):
            size, groups = -(-self.ranks // teams), [1]
            if solver.group:
                groups = [min(solver.group, size)]
            elif self.backend.plain == "fronts" or self.backend.mumps:
                groups = sorted({min(2**i, size) for i in range(size.bit_length() + 1)})
            yield from (Layout(self.ranks, teams, group) for group in groups)

    def _ways(self, load: Workload) -> Iterator[SolvePlan]:
        """All strategies with blocks of one source."""
        forms, mumps, grid = self._forms(load), self.backend.mumps, load.mesh.grid
        # Where the cost decides between the forms, they must give the same wavefields.
        exact = self.solver.form != "auto" or len(forms) > 1
        single = self.in_single(grid)
        # PETSc's MUMPS has no single precision, and gives up as many digits for low rank.
        compressed = single and self.solver.precision == "auto"
        keeps = (False,) if load.method == "forward" else (True, False)
        stores = (False, True) if load.method == "fwi" else (False,)
        for layout, form, keep, store in product(self._layouts(load), forms, keeps, stores):
            fronts = self.backend.plain == "fronts" and form == "data-space"
            way = SolvePlan(layout, form, block=1, store=store, keep=keep, exact=exact)
            way = replace(way, fronts=fronts, single=fronts and single, compressed=compressed)
            if store and not self._may_store(load, way):
                continue
            if fronts or layout.group == 1 or mumps or self.solver.group:
                yield way
            # In 3D, the separators between many ranks are too large for one rank each.
            if fronts and layout.group > 1 and mumps and grid.ndim == 3:
                yield replace(way, fronts=False, single=False)

    def room_beside(self, load: Workload) -> int:
        """The unknowns of the largest mesh whose factors may wait while the `load` is worked on."""
        if load.method != "forward":
            return 0
        used, fitting = self.peak(load), [0]
        for other, strategy in self._known.items():
            if other.mesh.size > load.mesh.size:
                held = factor_bytes(self._share(other, replace(strategy, keep=False)), self.backend)
                fitting.append(other.mesh.size if used + held <= self.budget else 0)
        return max(fitting)

    def __call__(self, load: Workload) -> SolvePlan:
        """The fastest strategy that fits."""
        if load not in self._known:
            self._known[load] = self._choose(load)
        return self._known[load]

    def fits(self, load: Workload) -> bool:
        try:
            self(load)
        except InputError:
            return False
        return True

    def _too_large(self, load: Workload, smallest: SolvePlan) -> InputError:
        parts = self.bytes(load, smallest)
        largest = max(parts, key=parts.__getitem__)
        return InputError(
            f"the job does not fit in memory: on {self.ranks} rank(s) it needs "
            f"{sum(parts.values()) / 1e9:.2f} GB a rank, {parts[largest] / 1e9:.2f} GB of it for "
            f"{largest}, and a rank has {self.budget / 1e9:.2f} GB. "
            "Use more nodes or fewer ranks on each, or state the memory as `solver.memory`."
        )

    def _choose(self, load: Workload) -> SolvePlan:
        if load.mesh.size * (2 * self.width + 1) ** load.mesh.grid.ndim > _INDEX_LIMIT:
            raise InputError(
                f"{load.mesh.size} unknowns give more matrix entries than 32-bit indices can number"
            )

        def time(way: SolvePlan) -> float:
            # Small blocks sweep the factors more often. Kept factors speed up the start.
            sweeping = 1 + 0.5 / (way.block * way.layout.group) + 1e-3 / way.block
            return self.seconds(load, way) * sweeping * (0.99 if way.keep else 1)

        size, ways = partial(self.peak, load), list(self._ways(load))
        # MPI counts the entries of a rank's block with 32 bits.
        blocks = [block for block in _BLOCKS if block * load.mesh.size <= _INDEX_LIMIT]
        best = min((replace(way, block=blocks[0]) for way in ways), key=time)
        if size(best) <= self.budget:
            return best
        fitting = []
        for way in ways:  # each with its largest block that fits, which is the quickest
            if size(way) <= self.budget:
                blocked = (replace(way, block=block) for block in blocks)
                fitting.append(next(each for each in blocked if size(each) <= self.budget))
        if not fitting:
            raise self._too_large(load, min(ways, key=size))
        return min(fitting, key=time)
