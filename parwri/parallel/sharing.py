"""Work that rank 0 leads, and parts of which it shares out among all ranks."""

from collections.abc import Callable
from typing import Any, TypeVar

from parwri.errors import Reported
from parwri.parallel.comm import Comm

T = TypeVar("T")
# `task(part, parts)` does one of so many parts. It must pickle.
Task = Callable[[int, int], Any]
# Has all parts of a task done, and gives their results in order.
Sharing = Callable[[Task], list[Any]]


def unshared(task: Task) -> list[Any]:
    return [task(0, 1)]


def _do_part(world: Comm, task: Task) -> list[Any]:
    """Rank 0 gets each rank's result, or its error."""
    try:
        result = task(world.rank, world.size)
    except Reported as error:
        result = error
    return world.deal([result, *[None] * (world.size - 1)])


def led_by_root(world: Comm, work: Callable[[Sharing], T]) -> T:
    """As `Comm.on_root`, but the other ranks help with the tasks that the `work` shares."""

    def share(task: Task) -> list[Any]:
        results = _do_part(world, world.broadcast(task))
        for result in results:
            if isinstance(result, Reported):
                raise result
        return results

    def lead() -> T:
        try:
            return work(share)
        finally:
            world.broadcast(None)

    if world.rank:
        task: Task | None = None
        while (task := world.broadcast(task)) is not None:
            _do_part(world, task)
    return world.on_root(lead)
