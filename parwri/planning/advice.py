"""How many ranks a job can use well, by the cost model."""

from dataclasses import replace

from parwri.planning.planner import Planner
from parwri.planning.workload import Workload

_EFFICIENT = 0.5
_MOST = 4096


def _useful(planner: Planner, load: Workload) -> tuple[int, float]:
    """The most ranks, of the powers of two, that work at half the speed of one, and their gain."""
    times, ranks = {}, 1
    while ranks <= _MOST:
        times[ranks] = replace(planner, ranks=ranks, budget=float("inf")).seconds(load)
        if times[1] / times[ranks] < _EFFICIENT * ranks:
            break
        ranks *= 2
    return ranks // 2, times[1] / times[ranks // 2]


def advice(planner: Planner, load: Workload, frequencies: int) -> str:
    """For the job's dearest batch. The job has so many `frequencies` in all."""
    ranks, gain = _useful(planner, load)
    text = (
        f"ranks: this job uses up to {ranks} well, for {gain:.1f} times one's speed (a projection)"
    )
    batch = min(2 * load.frequencies, frequencies)
    if (
        batch > load.frequencies
        and (more := _useful(planner, replace(load, frequencies=batch))[0]) > ranks
    ):
        return f"{text}. With `batch = {batch}` it would use {more}"
    return f"{text}. More frequencies in a batch, more shots or a finer grid would use more"
