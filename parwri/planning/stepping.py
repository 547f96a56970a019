"""This module projects the time and the memory of a workload that is stepped in time."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from parwri.earth.grid import Grid
from parwri.earth.medium import KolskyFutterman, Medium
from parwri.earth.mesh import Mesh
from parwri.inputs.problem import Problem
from parwri.methods.irwri.reconstruction import ITERATIONS
from parwri.parallel.sharing import sharers
from parwri.physics.acoustic.equation import Acoustics
from parwri.planning.cost import Cost, CostModel, Machine, least_time
from parwri.planning.workload import Share, Workload
from parwri.simulation.filters import FILTER_SAMPLES, tile_count
from parwri.simulation.stepping.compiler import keeping_subnormals
from parwri.simulation.stepping.covariance import probe_count
from parwri.simulation.stepping.duration import Duration
from parwri.simulation.stepping.fields import Fields, padded_shape
from parwri.simulation.stepping.kernels import LAYER_REACH, REACH
from parwri.simulation.stepping.pulses import pulse_lengths
from parwri.simulation.stepping.scheme import Scheme, stable_step, with_layers
from parwri.simulation.stepping.shots import mean_speed

THREAD_CELLS = 50_000  # the fewest that are worth a thread
_STRETCHES = 1.5  # by which a run usually outlasts its least time
_TIMED = 160  # the most nodes along an axis of the mesh that is timed, which outgrows any cache
_COMPILING = 3.0  # s
# These are times relative to a plain cell's update: of a cell in an absorbing layer, of a memory
# variable, and of adding a node to one frequency's sum.
_LAYER, _MEMORY, _SUMMING = 0.9, 0.15, 0.6
_DRAWING = 100  # times a cell's update, to put a model on a node or to fold a gradient back
_COMPLEX, _REAL = 8, 4  # bytes


@dataclass(frozen=True)
class Waves:
    """This is what the cost of time stepping takes from a job, beyond the sizes of a workload.

    fastest, mean: speeds (m/s) of the start, or of the true model if that is faster.
    offset: the survey's longest (m). damping: the least (1/s).
    band: the first batch's frequencies (Hz), whose pulses stand for all.
    arrays: those of a mesh's size that the density and the sea floor take, in double precision.
    per_node: the ranks on a node.
    """

    fastest: float
    mean: float
    offset: float
    damping: float
    band: tuple[float, ...]
    lossy: bool
    arrays: float
    per_node: int

    @classmethod
    def of(cls, problem: Problem, per_node: int) -> "Waves":
        earth, schedule = problem.earth, problem.schedule
        media = [each for each in (earth.start, earth.true) if each is not None]
        fastest = max(float(each.m.min()) ** -0.5 for each in media)
        if earth.thomsen is not None:
            fastest *= math.sqrt(1 + 4 / 3 * max(float(earth.thomsen.epsilon.max()), 0))
        band = (
            schedule[0].frequencies if schedule else (earth.slowest / min(earth.grid.spacing) / 8,)
        )
        damping = min((batch.damping for batch in schedule), default=0.0)
        arrays = 1.5 * (earth.density is not None) + 4 * (earth.floor is not None)
        facts = problem.survey.longest, damping, band, problem.job.absorbing, arrays, per_node
        return cls(fastest, mean_speed(earth.start), *facts)


def _layer_cells(mesh: Mesh) -> float:
    width = mesh.pml + LAYER_REACH
    sides = [2 - (mesh.free_surface and not axis) for axis in range(len(mesh.shape))]
    widths = [*[width] * (len(sides) - 1), 8 * math.ceil(width / 8)]
    return mesh.size * sum(s * w / n for s, w, n in zip(sides, widths, mesh.shape, strict=True))


class SteppedShare:
    """This is the busiest rank's part of a workload that is stepped in time."""

    def __init__(self, share: Share, waves: Waves) -> None:
        window = share.load.window
        assert isinstance(window, Mesh)
        self.share, self.load, self.waves = share, share.load, waves
        self.components = 1 + (share.load.width > 1)
        self.mesh = with_layers(window, self.components > 1)
        # The loss has a friction for one frequency, and about one memory variable for each octave.
        self.memories = min(share.load.frequencies - 1, 2) * waves.lossy

    @property
    def near(self) -> float:
        """This is the number of nodes that a gather's receivers read."""
        size = self.load.size
        return min(
            6 * self.mesh.size / min(self.mesh.shape), size.traces / size.sources * size.entries
        )

    @property
    def threads(self) -> int:
        """A rank with sources also takes the cores of the ranks on its node that have none."""
        load, ranks = self.load, self.share.plan.layout.ranks
        working = math.ceil(self.waves.per_node * min(load.size.sources / ranks, 1))
        lent = min(load.threads * self.waves.per_node // working, self.mesh.size // THREAD_CELLS)
        return max(load.threads, lent)

    def memory(self) -> dict[str, float]:
        """Return the bytes at the peak that hold no model, itemised as the direct solver's are."""
        share, load, waves, cells = self.share, self.load, self.waves, self.mesh.size
        arrays = 1 + self.components * (2 + self.memories) + waves.lossy + (waves.arrays > 0)
        arrays += 4 * (self.components - 1)
        stepping = _REAL * (
            arrays * math.prod(padded_shape(self.mesh.shape)) + 3 * _layer_cells(self.mesh)
        )
        spectra = _COMPLEX * load.frequencies * self.components * cells
        held, passing = share.sources * share.plan.store, 2.0 - share.plan.store + waves.lossy
        if load.method == "irwri":
            held, passing = share.sources * load.stored_fields, 7
        elif load.once:
            passing = 3 * self.near / cells
        patterns = (
            load.frequencies * share.stations * tile_count(round(share.stations / share.windows))
        )
        if share.fixed_receivers:
            patterns /= sharers(_REAL * patterns / load.frequencies, waves.per_node)
        else:
            each = load.size.traces // load.size.sources
            patterns = load.frequencies * share.traces * tile_count(each)
        return {
            "stepped fields": stepping + passing * spectra,
            "operators": 8 * waves.arrays * share.windows * cells,
            "wavefields and duals": held * spectra,
            "receivers": _REAL * patterns * bool(load.modes.solves),
        }


def _updates(mesh: Mesh) -> float:
    """Return the time of a plain step on a `mesh` with its layers, in updates of one cell."""
    rows = padded_shape(mesh.shape)[-1] - 2 * REACH
    return mesh.size * rows / mesh.shape[-1] + _LAYER * _layer_cells(mesh)


@cache
def timed_cell(inner: tuple[int, ...]) -> float:
    """Return this core's time (s) for one cell, from a few steps on a mesh of `inner` nodes."""
    shape = tuple(min(n, _TIMED) for n in inner)
    mesh = Mesh(Grid(shape, (1.0,) * len(shape), (0.0,) * len(shape)), shape, 6, True)
    scheme = Scheme(Acoustics(mesh, (1.0, 1.0)), np.array([0.5 + 0j]))
    fields = Fields(scheme, Medium.of(np.ones(shape), None, KolskyFutterman(1.0)))
    fields.clear()
    count = math.ceil(_TIMED**3 / scheme.mesh.size)

    def steps(turn: int) -> None:
        for _ in range(count):
            fields.step()

    with keeping_subnormals():
        return least_time(steps) / (count * _updates(scheme.mesh))


class SteppedCosts(CostModel):
    """This model gives the cost of a stepped workload. A run through time counts as one solve."""

    def __init__(self, share: Share, machine: Machine, waves: Waves) -> None:
        self._share, self._load, self._machine = share, share.load, machine
        self._stepped, self._waves = SteppedShare(share, waves), waves

    @cached_property
    def _duration(self) -> Duration:
        grid, waves = self._load.mesh.grid, self._waves
        return Duration.of(waves.offset, grid.end[0] - grid.origin[0], waves.mean, waves.damping)

    def _run(self, from_point: bool, whole: bool, settling: bool = True) -> float:
        """Return the time (s) of one run, which may sum the spectra on the `whole` mesh."""
        stepped, waves, count = self._stepped, self._waves, self._load.frequencies
        band = np.linspace(min(waves.band), max(waves.band), min(count, len(waves.band)))
        seconds = self._duration.least + settling * _STRETCHES * self._duration.stretch
        pulse = pulse_lengths(band)[not from_point]
        more = stepped.components * (1 + _MEMORY * (stepped.memories + waves.lossy)) - 1
        dt = stable_step(stepped.mesh.spacing, waves.fastest)
        updates = (seconds + pulse) / dt * (_updates(stepped.mesh) + more * stepped.mesh.size)
        summed = stepped.mesh.size * stepped.components if whole else 2 * stepped.near
        updates += _SUMMING * count * summed * (seconds + pulse) * 3.5 * band.max()
        if not from_point:
            updates += 2 * _SUMMING * count * stepped.near * pulse / dt
        return updates * self._machine.cell + count * self._sampling / max(self._share.sources, 1)

    def _for_each_source(self, runs: list[tuple[bool, bool]]) -> Cost:
        share, stepped = self._share, self._stepped
        seconds = share.sources * sum(self._run(*each) for each in runs)
        drawing = len(runs) * share.windows * _DRAWING * stepped.mesh.size * self._machine.cell
        gain = stepped.threads**self._machine.solve_power
        return Cost(len(runs) * self._load.size.sources, seconds / gain + drawing)

    def _for_each_window(self, runs: int, whole: bool) -> Cost:
        turns = self._share.windows * math.ceil(runs / self._share.sharing)
        return Cost(runs * len(self._load.size.windows), turns * self._run(False, whole, False))

    def set_up(self) -> Cost:
        share, load = self._share, self._load
        cost = Cost(0, _COMPILING + (share.stations + share.sources) * self._machine.station)
        if load.method != "forward":
            cost += self._for_each_source([(True, False)])
        if load.modes.solves:
            modes = tile_count(load.size.traces // load.size.sources)
            rows = share.fixed_receivers or share.traces
            each = rows * modes * (15 * modes / self._machine.flops + 60 * self._machine.entry)
            cost += self._for_each_window(FILTER_SAMPLES, False) + Cost(0, load.frequencies * each)
        return cost

    def illumination(self) -> Cost:
        size = self._load.size
        probes = min(probe_count(size.sources / len(size.windows)), size.receivers)
        cost = self._for_each_window(probes, True)
        if not self._share.plan.store:
            cost += self._for_each_source([(True, True)])
        return cost

    @cached_property
    def _runs(self) -> Cost:
        if self._load.method == "irwri":
            extending = [(False, True), (False, False)] * (ITERATIONS + 1)
            return self._for_each_source([(True, False), *extending, (False, True)])
        if self._load.method != "fwi" and not self._load.born:
            return self._for_each_source([(True, False)])
        again = [] if self._share.plan.store else [(True, False)]
        return self._for_each_source([*again, (True, True), (False, True)])

    def phases(self) -> dict[str, float]:
        weighing = (1 + self._load.estimating) * self._share.traces * 200 * self._machine.entry
        return {
            "factorization": 0.0,
            "solve": self._runs.seconds,
            "other": self._load.frequencies * weighing,
            "communication": self._communication(0, False),
            "model_step": self._model_step(),
        }

    def iteration(self) -> Cost:
        return Cost(self._runs.solves, sum(self.phases().values()))


@dataclass(frozen=True)
class Stepping:
    """This says which workloads of a job with these `waves` are stepped in time.

    A run corrects one mesh's data by another's, so there each mesh keeps to one engine: those with
    at least the `fewest` nodes are stepped. With None, each workload takes the cheaper engine.
    """

    waves: Waves
    fewest: float | None


def nodes_of(load: Workload) -> int:
    """Return the count of nodes by which `Stepping` tells a workload's mesh."""
    assert isinstance(load.mesh, Mesh)
    return math.prod(load.mesh.inner)
