"""Ranks that have no work lend their cores to the threads of the others on their node."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from parwri.errors import Reported
from parwri.parallel.comm import Comm
from parwri.timing import clock

_NAP = 0.002  # s


def _allowed() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _move_to(cores: set[int]) -> set[int]:
    """Let this thread, and those that it starts, run on the `cores`. Return where it now may."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)
    return _allowed()


def _sleep_until_all_arrive(node: Comm) -> None:
    """A rank that waits in any other of MPI's calls keeps its core busy."""
    with clock.phase("communication"):
        request = node.mpi.Ibarrier()
        while not request.Test():
            time.sleep(_NAP)


@dataclass(frozen=True)
class Cores:
    """A rank has `usual` threads. While it is `working`, it has so many `threads`.

    If some ranks of its `node` have no work, the others may use all the node's `cores`.
    """

    usual: int = 1
    threads: int = 1
    node: Comm | None = None
    cores: frozenset[int] = frozenset()

    @classmethod
    def of(cls, node: Comm, busy: bool, usual: int, most: int) -> "Cores":
        """Share a `node` out among its `busy` ranks, at up to the `most` threads. Collective."""
        everyone = node.gather((busy, _allowed()))
        working = sum(has_work for has_work, _ in everyone)
        if working == node.size:
            return cls(usual, usual)
        cores, own = set().union(*(allowed for _, allowed in everyone)), _allowed()
        # A batch system may confine each rank to its own cores.
        reached = len(_move_to(cores))
        _move_to(own)
        share = min(len(cores), usual * node.size) // max(working, 1)
        return cls(usual, max(min(share, reached, most), usual), node, frozenset(cores))

    @contextmanager
    def working(self) -> Iterator[None]:
        """All ranks of the node enter this block, which must not communicate."""
        if self.node is None:
            yield
            return
        own = _allowed()
        _move_to(set(self.cores))
        try:
            yield
        except Reported:  # The ranks will share this error, so all must go on.
            _sleep_until_all_arrive(self.node)
            raise
        finally:
            _move_to(own)
        _sleep_until_all_arrive(self.node)
