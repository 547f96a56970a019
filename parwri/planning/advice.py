"""How many ranks a job can use well, by the cost model."""

from dataclasses import replace

from parwri.errors import InputError
from parwri.planning.planner import Planner
from parwri.planning.workload import Workload

_EFFICIENT = 0.5
_COUNTS = [2**power for power in range(13)]


def _seconds(planner: Planner, load: Workload, ranks: int) -> float | None:
    """Of an iteration, or None if so many ranks have too little memory."""
    try:
        return replace(planner, ranks=ranks, held=0.0).seconds(load)
    except InputError:
        return None


def _useful(planner: Planner, load: Workload) -> tuple[int, int, float]:
    """Of the powers of two: the fewest ranks that hold the `load`, the most that each work at half
    their speed, and the gain between the two."""
    times = {ranks: _seconds(planner, load, ranks) for ranks in _COUNTS}
    fitting = {ranks: seconds for ranks, seconds in times.items() if seconds is not None}
    fitting = fitting or {planner.ranks: planner.seconds(load)}
    fewest = min(fitting)
    work = fewest * fitting[fewest]
    most = max(ranks for ranks, seconds in fitting.items() if _EFFICIENT * ranks * seconds <= work)
    return fewest, most, fitting[fewest] / fitting[most]


def advice(planner: Planner, load: Workload, frequencies: int) -> str:
    """For the job's dearest batch. The job has so many `frequencies` in all."""
    fewest, ranks, gain = _useful(planner, load)
    against = "one's speed" if fewest == 1 else f"the speed of the {fewest} that its memory needs"
    text = f"ranks: this job uses up to {ranks} well, for {gain:.1f} times {against} (a projection)"
    batch = min(2 * load.frequencies, frequencies)
    more = _useful(planner, replace(load, frequencies=batch))[1] if batch > load.frequencies else 0
    if more > ranks:
        return f"{text}. With `batch = {batch}` it would use {more}"
    return f"{text}. More frequencies in a batch, more shots or a finer grid would use more"
