"""A batch's strategies do not depend on each other, so they can run at once on parts of the ranks.

That pays where one run cannot use all ranks well, as on the small mesh of a first batch.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from parwri.arrays import State
from parwri.errors import InputError, closing_together
from parwri.parallel.comm import share
from parwri.parallel.layout import TablePart, redistribute
from parwri.planning.cluster import Cluster
from parwri.planning.plan import BatchPlan
from parwri.planning.planner import Planner
from parwri.result import Row
from parwri.simulation.cache import DataCache
from parwri.simulation.direct.engine import EnginePool
from parwri.survey.gathers import Spectra
from parwri.workflow.strategies import MethodRun, RunResult

_WORTHWHILE = 0.8  # of the time in turn, which leaves room for measuring K again in each part


def _seconds(planner: Planner, plan: BatchPlan, runs: list[MethodRun]) -> float:
    """Return the projected time (s) of some `runs`, or infinity if one does not fit in memory."""
    total = 0.0
    for run in runs:
        own = plan.lower if run.lower and plan.lower else plan
        load = (own.extended if run.extended else own.reduced).workload
        try:
            costs = planner.costs(load)
        except InputError:
            return np.inf
        iterations = run.iterations(plan.stage.iterations)
        total += costs.set_up().seconds + iterations * costs.iteration().seconds
    return total


def _equal_sizes(ranks: int, parts: int) -> list[int]:
    return [len(range(ranks)[share(ranks, parts, part)]) for part in range(parts)]


def _planner_on(planner: Planner, ranks: int) -> Planner:
    """Return the planner of fewer `ranks`. Each holds its share of the data a second time."""
    return replace(planner, ranks=ranks, held=planner.held * (1 + planner.ranks / ranks))


def rank_counts(
    planner: Planner, plan: BatchPlan, strategies: list[list[MethodRun]], longest: float
) -> list[int] | None:
    """Return the ranks for each of the `strategies`, or None if they had better run in turn.

    Side by side they save no checkpoint, so they may take no more than the `longest` time (s).
    """
    ranks, count = planner.ranks, len(strategies)
    if not 1 < count <= ranks:
        return None
    in_turn = [_seconds(planner, plan, runs) for runs in strategies]
    choices = [_equal_sizes(ranks, count)]
    if ranks // 2 >= count - 1:  # The dearest may get half of them.
        choices.append(_equal_sizes(ranks // 2, count - 1))
        choices[-1].insert(int(np.argmax(in_turn)), ranks - ranks // 2)

    def slowest(sizes: list[int]) -> float:
        pairs = zip(sizes, strategies, strict=True)
        return max(_seconds(_planner_on(planner, size), plan, runs) for size, runs in pairs)

    seconds, sizes = min((slowest(sizes), sizes) for sizes in choices)
    return sizes if seconds < min(_WORTHWHILE * sum(in_turn), longest) else None


@contextmanager
def divided(
    cluster: Cluster, spectra: Spectra, sizes: list[int]
) -> Iterator[tuple[int, Cluster, Spectra]]:
    """Divide the ranks into parts of these `sizes`, each with all of the `spectra`. Collective.

    Yield the number of this rank's part, its cluster and its spectra.
    """
    world = cluster.world
    number = int(np.searchsorted(np.cumsum(sizes), world.rank, side="right"))
    ranks = world.split(number)
    own, rows = replace(spectra, ranks=ranks), range(len(spectra.frequency))
    spans = TablePart(rows, spectra.span), TablePart(rows, own.span)
    own = replace(own, values=redistribute(world, spectra.values, *spans, len(rows)))
    engines, planner = EnginePool(ranks, cluster.backend), _planner_on(cluster.planner, ranks.size)
    with closing_together(ranks.free), closing_together(engines.close):
        yield number, Cluster(ranks, cluster.backend, planner, engines, DataCache()), own


@dataclass
class Transcript:
    """This keeps what a part of the ranks has found, until all ranks can take it over in order.

    It is the `Observer` of the part's log, whose `events` are its lines and its rows.
    """

    events: list[str | Row] = field(default_factory=list)
    results: dict[str, RunResult] = field(default_factory=dict)
    outputs: State = field(default_factory=dict)
    stopped: bool = False

    def log(self, line: str) -> None:
        self.events.append(line)

    def iteration(self, row: Row, done: float) -> None:
        self.events.append(row)
