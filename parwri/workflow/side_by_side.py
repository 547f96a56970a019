"""A batch's strategies do not depend on each other, so they can run at once on parts of the ranks.

That pays where one run cannot use all ranks well, as on the small mesh of a first batch.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from parwri.arrays import State
from parwri.errors import InputError
from parwri.parallel.comm import Comm, equal_sizes
from parwri.parallel.layout import TablePart, redistribute
from parwri.planning.plan import BatchPlan
from parwri.planning.planner import Planner
from parwri.result import Row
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
    choices = [equal_sizes(ranks, count)]
    if ranks // 2 >= count - 1:  # The dearest may get half of them.
        choices.append(equal_sizes(ranks // 2, count - 1))
        choices[-1].insert(int(np.argmax(in_turn)), ranks - ranks // 2)

    def slowest(sizes: list[int]) -> float:
        pairs = zip(sizes, strategies, strict=True)
        return max(_seconds(planner.of_part(size), plan, runs) for size, runs in pairs)

    seconds, sizes = min((slowest(sizes), sizes) for sizes in choices)
    return sizes if seconds < min(_WORTHWHILE * sum(in_turn), longest) else None


def dealt_to(ranks: Comm, spectra: Spectra) -> Spectra:
    """Give each part of the `spectra`'s ranks all of them. This rank's part has these `ranks`."""
    own, rows = replace(spectra, ranks=ranks), range(len(spectra.frequency))
    spans = TablePart(rows, spectra.span), TablePart(rows, own.span)
    return replace(own, values=redistribute(spectra.ranks, spectra.values, *spans, len(rows)))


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
