"""This module chooses the fastest way to solve a workload that fits the busiest rank's memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np

from parwri.earth.elements import ORDER, ElementMesh
from parwri.earth.grid import Grid
from parwri.errors import InputError
from parwri.inputs.dataset import Dataset
from parwri.inputs.earth import Earth
from parwri.inputs.stages import Schedule
from parwri.inputs.traces.geometry import Recording
from parwri.io.native.data import DataFile
from parwri.job.running import SolverTable
from parwri.optimizers.lbfgs import PAIRS
from parwri.parallel.layout import Layout
from parwri.parallel.sharing import sharers
from parwri.parallel.slabs import held_share
from parwri.planning.cost import CostModel, Machine
from parwri.planning.stepping import SteppedCosts, SteppedShare, Stepping, nodes_of
from parwri.planning.workload import Share, Workload
from parwri.result import MOST_LISTED
from parwri.simulation.direct.covariance import PROBES
from parwri.simulation.direct.engine import SolvePlan
from parwri.solvers.choice import Backend
from parwri.solvers.mumps import at_once
from parwri.solvers.ordering import factor_size
from parwri.survey.combining import may_combine
from parwri.survey.geometry import Survey

_COMPLEX = 16  # bytes
_STACKS = {2: 3.5, 3: 4.4}  # the room for unfinished fronts, in largest fronts
_COMBINING = 60  # bytes for each trace, while they are averaged
_SEPARABLE = 300  # bytes of a row of P
_ANALYSIS = 40  # bytes for each unknown, of the tree and the order on every rank of MUMPS
_LOW_RANK = 0.85  # of full rank's memory, as measured at 100,000 unknowns. Larger meshes gain more.
PROGRAM_BYTES = 190e6  # Python with its libraries, MPI and PETSc
_DEVITO_BYTES = 60e6
FIGURE_BYTES = 120e6  # matplotlib and its canvases
# A run this small has given no memory back to the system when it draws, so the figures add to it.
RETAINED_BYTES = 1e9

# Arrays of the grid's size. All ranks have the same start, bounds, and present and earlier models.
# Each has its own gradient, and its slabs of those of L-BFGS and of TV.
_COMMON_MODELS, _OWN_MODELS, _SLABS, _SLABS_OF_A_STEP = 9, 2, 32, 4
_PLAIN_SLABS = 10  # in place of `_SLABS`, for FWI with no TV and no curvature

_BLOCKS = (64, 32, 16, 8, 4, 2, 1)
_INDEX_LIMIT = 2**31 - 1
# Without Born data, FWI's wavefields are held up to this size, or that of the factors. Not holding
# them then costs a third solve, which only reaches the stations.
_STORED_BYTES = 1e9
# Single precision is used when the factors on the job's grid have more entries than this. Its
# rounding follows the rank count, so smaller jobs would lose their exact agreement for little gain.
_SINGLE_ENTRIES = 1e7


def data_bytes(
    dataset: Dataset, earth: Earth, schedule: Schedule, ranks: int, per_node: int
) -> float:
    """Return the bytes that the data take on a rank throughout a run.

    A rank holds the spectra of its own gathers. It also holds the whole survey's geometry as it is
    read, stated, inverted and reported, and a record of which traces are used.
    """
    survey, source = dataset.survey, dataset.source
    gathers = max(min(survey.shape), 1)  # at the fewest, after any swap by reciprocity
    own = survey.count * math.ceil(gathers / ranks) / gathers
    spectra = _COMPLEX * (3 * len(schedule.pairs) + 8) * own
    positions = 4 * sum(x.nbytes + 8 * len(x) for x in (survey.sources, survey.receivers))
    values = sum(x.nbytes for x in (survey.weights, survey.aside) if x is not None)
    pairs = survey.pairs.nbytes
    traces = 2 * pairs + pairs / sharers(pairs / 2, per_node) + 3 * values
    if dataset.screened:
        traces += survey.count / sharers(survey.count, per_node)
    if isinstance(source, Recording):
        traces += source.trace.nbytes + source.record.nbytes + source.channel.nbytes
    elif isinstance(source, DataFile) and source.trace is not None:
        traces += source.trace.nbytes
    many = int(np.argmax(survey.shape))
    if schedule and may_combine(survey, dataset.combining_cell(earth, schedule), many):
        traces += _COMBINING * survey.count
    return spectra + positions + traces


def result_bytes(survey: Survey, frequencies: int) -> float:
    """Return the bytes of the result's lists of traces, which are made after the last batch."""
    return (35 + 8 * frequencies) * min(survey.count, MOST_LISTED)


def _stencil(share: Share) -> float:
    """Return the bytes of the wave operator as a CSR matrix."""
    load = share.load
    return 20.0 * load.window.size * (2 * load.width + 1) ** load.mesh.grid.ndim


def factor_bytes(share: Share) -> float:
    size, group, mesh = share.factors, share.group, share.load.window
    sets = share.held
    if share.plan.fronts:
        each = share.entry_bytes * size.entries + 2.4 * _stencil(share) / group
        return sets * each + _STACKS[mesh.grid.ndim] * share.entry_bytes * size.largest
    workspace = 1.45 if group == 1 else 1.75  # measured: its fronts need room
    if share.plan.compressed:
        workspace *= _LOW_RANK
    each = (_COMPLEX * size.entries * workspace + 4 * _stencil(share)) / group
    return sets * (each + (_ANALYSIS * mesh.size if group > 1 else 0))


def wavefield_bytes(share: Share) -> float:
    """Return the bytes of the wavefields and dual variables that outlast a block of sources."""
    load, plan = share.load, share.plan
    each = _COMPLEX * share.turns * load.stored_fields
    if plan.store:
        each += share.entry_bytes * (share.turns if load.born and plan.keep else 1)
    return float(load.window.size * share.sources * each)


def _around_receivers(share: Share) -> float:
    """Return how many nodes a rank's receivers read, which is at most eight layers of the mesh."""
    mesh = share.load.window
    return min(8 * mesh.size / min(mesh.shape), share.stations * share.load.size.entries)


def _mode_bytes(share: Share) -> float:
    """Return the bytes of each frequency's covariance K, and of the work of measuring one."""
    modes = share.modes
    held = min(share.turns * modes.excess, share.load.frequencies)
    fixed = share.fixed_receivers * modes.fixed
    entries = share.moving_traces * modes.moving + fixed
    if modes.filtered == 1:  # its patterns are real, and made tile by tile
        return 8 * held * entries
    square = modes.fixed**2 if fixed else 0
    measuring = 3 * (fixed + square)
    if not modes.filtered:  # the lattice's wavefields
        seen = 1.0 if fixed else min(1 / share.sharing + modes.moving / max(modes.fixed, 1), 1.0)
        measuring += seen**2 * modes.fixed * _around_receivers(share)
        if share.load.method == "irwri":  # and its strengths
            entries += share.moving_gathers * modes.moving**2 + square
    return _COMPLEX * (held * entries + measuring)


def _buffer_bytes(share: Share) -> float:
    load, plan, n = share.load, share.plan, share.load.window.size
    block = min(plan.block, share.sources, math.ceil(load.size.sources / len(load.size.windows)))
    fields, probes = 0.5 * block, 0.0
    if load.method == "irwri":
        fields = 4.0 * block
    elif load.method == "fwi":
        fields = (1.5 if plan.store else 3.0) * block * share.entry_bytes / _COMPLEX
        probes = _around_receivers(share) * min(PROBES, load.size.receivers)  # at another time
    fields = max(fields, 1.5 * min(plan.block, share.modes.solves / 2 / share.sharing))
    if share.group > 1 and not plan.fronts:
        fields += 1.5 * (block + min(block * share.group, at_once(n, block)))
    elif share.group > 1 and load.method == "irwri":
        fields += 3 * block
    return _COMPLEX * max(n * fields, probes)


def _model_arrays(share: Share, planner: "Planner") -> float:
    """Return the number of arrays of the grid's size that a rank holds, or its share of them."""
    load, grid = share.load, share.load.mesh.grid
    if load.method == "irwri":  # on the rank that takes the model step
        return 30 + 8 * grid.ndim
    common = _COMMON_MODELS / sharers(8 * grid.size, planner.per_node)
    if load.method != "fwi":
        return common + _OWN_MODELS
    slabs = _SLABS if load.modes.solves else _PLAIN_SLABS
    slabs += _SLABS_OF_A_STEP * min(planner.iterations, PAIRS)
    return common + _OWN_MODELS + slabs * held_share(grid.shape, share.plan.layout.ranks)


def _alike_for_both_engines(share: Share, planner: "Planner") -> dict[str, float]:
    load = share.load
    row = _SEPARABLE if load.size.separable and load.flat else 12 * load.size.entries
    rows = row * share.stations
    if share.plan.stepped and load.size.separable and share.fixed_receivers:
        rows /= sharers(rows, planner.per_node)
    return {
        "receivers": rows,
        # Each frequency's data, corrections, duals, weights and weighted residuals.
        "residuals": _COMPLEX * (2 if load.method == "forward" else 8) * share.turns * share.traces,
        "models": 8.0 * load.mesh.grid.size * _model_arrays(share, planner),
    }


def _direct_bytes(share: Share) -> dict[str, float]:
    load, n = share.load, share.load.window.size
    # Each frequency's sensitivity, kinds of node and model, and then the lists of nodes.
    each = (70.0 if load.method == "irwri" else 29.0) * n
    passing = 0.0
    if isinstance(load.window, ElementMesh):  # Its metrics, and a second matrix now and then.
        each, passing = 250.0 * n / (share.turns if load.once else 1), _stencil(share)
    elif load.width > 1:
        each += 4 * _stencil(share)
    operators = share.windows * (share.turns * each + 26.0 * n) + passing
    return {
        "factors": factor_bytes(share),
        "operators": operators,
        "wavefields and duals": wavefield_bytes(share),
        "solve buffers": _buffer_bytes(share),
        "receivers": _mode_bytes(share),
    }


@dataclass(frozen=True)
class Planner:
    """A planner finds the fastest `SolvePlan` that fits in memory.

    budget: the bytes that a rank may use.
    held: the bytes that a rank spends on the data throughout the run.
    width: the number of nodes that the wave operator reaches each way.
    threads: the number of BLAS threads of a rank.
    flat: there is no topography.
    reported: the bytes that the result takes while the report's data are modelled.
    iterations: the most of any batch.
    per_node: the ranks on a node.
    stepping: any time stepping that is open to the job.
    """

    solver: SolverTable
    ranks: int
    budget: float
    held: float
    backend: Backend
    machine: Machine = field(default_factory=Machine)
    width: int = 1
    threads: int = 1
    flat: bool = True
    reported: float = 0.0
    iterations: int = PAIRS
    per_node: int = 1
    stepping: Stepping | None = None
    _known: dict[Workload, SolvePlan] = field(default_factory=dict, init=False)
    _parts: dict[int, "Planner"] = field(default_factory=dict, init=False)

    def of_part(self, ranks: int) -> "Planner":
        """Return the planner of so many of the `ranks`, which hold the data a second time."""
        if ranks == self.ranks:
            return self
        if ranks not in self._parts:
            held = self.held * (1 + self.ranks / ranks)
            self._parts[ranks] = replace(self, ranks=ranks, held=held)
        return self._parts[ranks]

    def _share(self, load: Workload, plan: SolvePlan) -> Share:
        load = replace(load, width=self.width, threads=self.threads, flat=self.flat)
        return Share(load, plan)

    def _memory(self, load: Workload, plan: SolvePlan) -> dict[str, float]:
        """Return the bytes of one workload at its peak, itemised by what holds them."""
        share = self._share(load, plan)
        if plan.stepped:
            assert self.stepping is not None
            parts = SteppedShare(share, self.stepping.waves).memory()
        else:
            parts = _direct_bytes(share)
        for name, size in _alike_for_both_engines(share, self).items():
            parts[name] = parts.get(name, 0) + size
        return parts

    def bytes(self, load: Workload, plan: SolvePlan) -> dict[str, float]:
        parts = {"program": PROGRAM_BYTES + _DEVITO_BYTES * plan.stepped, "data": self.held}
        if load.method == "forward":
            parts["data"] += self.reported
        parts |= self._memory(load, plan)
        if load.beside is not None:
            # It has all ranks, and takes turns with the batch's own for its buffers.
            layout = Layout(self.ranks, 1, plan.layout.group, len(load.beside.size.windows))
            alike = self.steps(load.beside) == plan.stepped
            own = replace(plan, layout=layout) if alike else self(load.beside)
            other = self._memory(load.beside, own)
            lasting = ["factors", "operators", "receivers", "residuals"]
            if load.born or own.stepped:
                lasting.append("wavefields and duals")
            parts["earlier frequency"] = sum(other.get(name, 0) for name in lasting)
        return parts

    def peak(self, load: Workload, plan: SolvePlan | None = None) -> float:
        """Return a rank's peak memory (bytes), with this `plan` or the best one."""
        return sum(self.bytes(load, plan or self(load)).values())

    def costs(
        self, load: Workload, plan: SolvePlan | None = None, machine: Machine | None = None
    ) -> CostModel:
        """Return the cost model for this `plan` and `machine`, or for the planner's own."""
        share, machine = self._share(load, plan or self(load)), machine or self.machine
        if share.plan.stepped:
            assert self.stepping is not None
            return SteppedCosts(share, machine, self.stepping.waves)
        return CostModel(share, machine)

    def seconds(self, load: Workload, plan: SolvePlan | None = None) -> float:
        """Return the projected time (s) of one iteration."""
        return self.costs(load, plan).iteration().seconds

    def _exact(self, load: Workload) -> bool:
        """Return whether IR-WRI's wavefield step is exact. The rank count has no say in that."""
        if self.solver.form != "auto":
            return True
        if load.method != "irwri" or self.backend.name == "fronts":
            return False
        return load.shared and self.width == 1 and load.mesh.grid.ndim == 2

    def in_single(self, grid: Grid, windows: bool = False) -> bool:
        """Return whether the dense fronts begin in single precision, perhaps in `windows`."""
        stated = self.solver.precision
        if stated != "auto" or self.width == ORDER:  # Elements would need refinement.
            return stated == "single"
        # On a whole 2D mesh with no time damping its error reaches 0.1, and refining that away
        # takes longer than double precision. In a damped window the error is about 1e-6.
        if grid.ndim == 2:
            return windows
        return factor_size(grid.shape, self.width).entries > _SINGLE_ENTRIES

    def _may_store(self, load: Workload, plan: SolvePlan) -> bool:
        share = self._share(load, plan)
        most = max(_STORED_BYTES, factor_bytes(share))
        return load.born or wavefield_bytes(share) <= most

    def _layouts(self, load: Workload) -> Iterator[Layout]:
        solver, most = self.solver, min(self.ranks, load.frequencies)
        if load.method == "screening":  # a gather's frequencies are examined together
            most = 1
        # Of the counts of teams that take equally many turns, the least has the largest teams.
        counts = {
            math.ceil(load.frequencies / math.ceil(load.frequencies / n))
            for n in range(1, most + 1)
        }
        for teams in [min(solver.teams, most)] if solver.teams else sorted(counts, reverse=True):
            size, groups = -(-self.ranks // teams), [1]
            if solver.group:
                groups = [min(solver.group, size)]
            elif self.backend.name == "fronts" or self.backend.mumps:
                groups = sorted({min(2**i, size) for i in range(size.bit_length() + 1)})
            yield from (
                Layout(self.ranks, teams, group, len(load.size.windows)) for group in groups
            )

    def _candidates(self, load: Workload, sparing: bool) -> Iterator[SolvePlan]:
        """Yield plans for blocks of one source. Unless `sparing`, they hold what saves time."""
        fronts, mumps = self.backend.name == "fronts", self.backend.mumps
        windows = len(load.size.windows) > 1
        exact, single = self._exact(load), self.in_single(load.mesh.grid, windows)
        # PETSc's MUMPS has no single precision, and gives up as many digits for low rank.
        compressed = single and self.solver.precision == "auto" and load.mesh.grid.ndim == 3
        # A rank holds the factors of one window, of one frequency, or of all frequencies.
        holdings = [(False, False)]
        if windows and not load.once:
            holdings.insert(0, (False, True))
        if load.method != "forward":
            holdings.insert(0, (True, True))
        layouts = list(self._layouts(load))
        if not (sparing or self.solver.group):  # Only memory asks for groups over many windows.
            layouts = [x for x in layouts if x.group <= max(2 * x.ranks / x.teams / x.windows, 4)]
        for layout, (keep, together) in product(layouts, holdings if sparing else holdings[:1]):
            ways = fronts, exact, fronts and single, compressed, together
            stored = SolvePlan(layout, 1, True, keep, *ways)
            plans = [replace(stored, store=False)]
            if (load.method == "fwi" or load.born) and self._may_store(load, stored):
                plans = [*plans, stored] if sparing else [stored]
            yield from plans
            if fronts and layout.group > 1 and mumps:
                yield from (replace(plan, fronts=False, single=False) for plan in plans)

    def room_beside(self, load: Workload) -> int:
        """Return the unknowns of the largest mesh whose factors fit in memory beside the `load`."""
        if load.method != "forward":
            return 0
        used, fitting = self.peak(load), [0]
        for other, plan in self._known.items():
            if other.window.size > load.window.size and not plan.stepped:
                held = factor_bytes(self._share(other, replace(plan, keep=False, together=False)))
                fitting.append(other.window.size if used + held <= self.budget else 0)
        return max(fitting)

    def __call__(self, load: Workload) -> SolvePlan:
        """Return the fastest plan that fits in memory, or raise InputError if none does."""
        if load not in self._known:
            self._known[load] = self._choose(load)
        return self._known[load]

    def fits(self, load: Workload) -> bool:
        try:
            self(load)
        except InputError:
            return False
        return True

    def fits_beside_modes(self, load: Workload, other: Workload) -> bool:
        """Return whether the `load` leaves room for the covariance K of some `other` workload."""
        parts = self.bytes(other, self(other))
        held = parts["receivers"] + parts.get("earlier frequency", 0)
        return self.fits(load) and self.peak(load) + held <= self.budget

    def _too_large(self, load: Workload, smallest: SolvePlan) -> InputError:
        parts = self.bytes(load, smallest)
        largest = max(parts, key=parts.__getitem__)
        return InputError(
            f"the job does not fit in memory: on {self.ranks} rank(s) it needs "
            f"{sum(parts.values()) / 1e9:.2f} GB a rank, {parts[largest] / 1e9:.2f} GB of it for "
            f"{largest}, and a rank has {self.budget / 1e9:.2f} GB. "
            "Use more nodes or fewer ranks on each, or state the memory as `solver.memory`."
        )

    @property
    def stepped_from(self) -> float | None:
        """This is `Stepping.fewest`, which is infinite if nothing can be stepped."""
        return math.inf if self.stepping is None else self.stepping.fewest

    def with_stepping_from(self, nodes: float) -> "Planner":
        """Return the planner that steps all meshes of at least so many `nodes`, and no other."""
        assert self.stepping is not None
        return replace(self, stepping=replace(self.stepping, fewest=nodes))

    def steps(self, load: Workload) -> bool:
        """Return whether a workload is stepped in time."""
        if self.stepping is None or load.factorized:
            return False
        if self.stepped_from is not None:
            return nodes_of(load) >= self.stepped_from
        direct, stepped = (self.with_stepping_from(nodes) for nodes in (math.inf, 0))
        if not (direct.fits(load) and stepped.fits(load)):
            return not direct.fits(load)
        costs = [each.costs(load) for each in (stepped, direct)]
        first, second = (each.set_up().seconds + each.iteration().seconds for each in costs)
        return first < second

    def _stepped(self, load: Workload) -> SolvePlan:
        plan = SolvePlan(Layout(self.ranks, 1, 1, len(load.size.windows)), 1, False, stepped=True)
        stored = replace(plan, store=True)
        if (load.method == "fwi" or load.born) and self.peak(load, stored) <= self.budget:
            return stored
        if self.peak(load, plan) > self.budget:
            raise self._too_large(load, plan)
        return plan

    def _choose(self, load: Workload) -> SolvePlan:
        if self.steps(load):
            return self._stepped(load)
        if load.window.size * (2 * self.width + 1) ** load.mesh.grid.ndim > _INDEX_LIMIT:
            raise InputError(
                f"{load.window.size} unknowns give more matrix entries than 32 bits can number"
            )

        def time(plan: SolvePlan) -> float:
            # Small blocks sweep the factors more often. Kept factors speed up the start.
            sweeping = 1 + 0.5 / (plan.block * plan.layout.group) + 1e-3 / plan.block
            return self.seconds(load, plan) * sweeping * (0.99 if plan.keep else 1)

        size, plans = partial(self.peak, load), list(self._candidates(load, sparing=False))
        # MPI counts the entries of a rank's block with 32 bits.
        blocks = [block for block in _BLOCKS if block * load.window.size <= _INDEX_LIMIT]
        best = min((replace(plan, block=blocks[0]) for plan in plans), key=time)
        if size(best) <= self.budget:
            return best
        fitting, plans = [], list(self._candidates(load, sparing=True))
        for plan in plans:  # each with its largest block that fits, which is the quickest
            if size(plan) <= self.budget:
                blocked = (replace(plan, block=block) for block in blocks)
                fitting.append(next(each for each in blocked if size(each) <= self.budget))
        if not fitting:
            raise self._too_large(load, min(plans, key=size))
        return min(fitting, key=time)
