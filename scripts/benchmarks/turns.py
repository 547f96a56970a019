"""A communicator that measures, on a few cores, the time that a core for each rank would take.

The ranks take turns under a lock, and each counts its own CPU time. A collective sets their clocks
to the slowest member's, and adds the time of a stated network. Contention for memory is not seen,
and each turn starts with a cold cache. PETSc cannot be given such a communicator.
"""

import fcntl
import math
import os
import pickle
import struct
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

_NOTE = struct.Struct("qd")  # whose collective it is, and the sender's clock


class Turns:
    """This rank's clock. `latency` is in s for each message, and `bandwidth` in bytes/s."""

    def __init__(self, mpi: object, folder: Path, latency: float, bandwidth: float) -> None:
        self.rank, self._network = mpi.Get_rank(), (latency, bandwidth)
        self.traffic: dict[str, Counter] = defaultdict(Counter)
        os.mkfifo(folder / str(self.rank))
        mpi.Barrier()
        # Ranks that wait on a pipe sleep, where in MPI they would spin.
        self._pipes = [os.open(folder / str(rank), os.O_RDWR) for rank in range(mpi.Get_size())]
        self._early: dict[int, list[float]] = defaultdict(list)
        self._lock, self._now = os.open(folder / "lock", os.O_CREAT | os.O_RDWR), 0.0
        self._take()

    def _take(self) -> None:
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        self._since = time.process_time()

    def give(self) -> None:
        self._now = self.perf_counter()
        fcntl.flock(self._lock, fcntl.LOCK_UN)

    def perf_counter(self) -> float:
        return self._now + time.process_time() - self._since

    def _hear(self, key: int, count: int) -> float:
        while len(self._early[key]) < count:
            whose, clock = _NOTE.unpack(os.read(self._pipes[self.rank], _NOTE.size))
            self._early[whose].append(clock)
        return max(self._early.pop(key), default=0.0)

    def meet(
        self, members: tuple[int, ...], name: str, messages: int, size: int, call: Callable
    ) -> object:
        """Make the collective `call`, in which this rank passes so many messages and bytes."""
        self.give()
        key, (leader, *others) = hash(members), members
        if self.rank == leader:
            self._now = max(self._now, self._hear(key, len(others)))
            for rank in others:
                os.write(self._pipes[rank], _NOTE.pack(key, self._now))
        else:
            os.write(self._pipes[leader], _NOTE.pack(key, self._now))
            self._now = self._hear(key, 1)
        found, seconds = call(), messages * self._network[0] + size / self._network[1]
        self.traffic[name].update(calls=1, messages=messages, bytes=size, seconds=seconds)
        self._now += seconds
        self._take()
        return found


class TakingTurns:
    """Stands for the mpi4py communicator `mpi`, with the calls that parwri makes."""

    def __init__(self, mpi: object, turns: Turns) -> None:
        self._mpi, self._turns = mpi, turns
        self.Get_rank, self.Get_size, self.Abort = mpi.Get_rank, mpi.Get_size, mpi.Abort
        world = MPI.COMM_WORLD.Get_group()
        self._members = tuple(
            MPI.Group.Translate_ranks(mpi.Get_group(), range(mpi.Get_size()), world)
        )
        self._rounds = math.ceil(math.log2(mpi.Get_size()))

    def _tree(self, name: str, passes: int, size: int, *arguments: object) -> object:
        """Large arrays are scattered and gathered again, in two passes down a tree."""
        call = getattr(self._mpi, name)
        return self._turns.meet(
            self._members, name, passes * self._rounds, passes * size, lambda: call(*arguments)
        )

    def Allreduce(self, place: object, array: np.ndarray) -> None:
        self._tree("Allreduce", 2, array.nbytes, place, array)

    def Bcast(self, array: np.ndarray) -> None:
        self._tree("Bcast", 2, array.nbytes, array)

    def bcast(self, value: object) -> object:
        return pickle.loads(self._tree("bcast", 1, len(text := pickle.dumps(value)), text))

    def allgather(self, value: object) -> list:
        size = len(text := pickle.dumps(value)) * self.Get_size()
        return [pickle.loads(part) for part in self._tree("allgather", 1, size, text)]

    def Allgatherv(self, mine: np.ndarray, whole: tuple) -> None:
        self._tree("Allgatherv", 1, whole[0].nbytes, mine, whole)

    def alltoall(self, values: list) -> list:
        texts = [pickle.dumps(value) for value in values]
        sizes = len(texts) - 1, sum(map(len, texts))
        found = self._turns.meet(
            self._members, "alltoall", *sizes, lambda: self._mpi.alltoall(texts)
        )
        return [pickle.loads(part) for part in found]

    def Alltoallv(self, send: tuple, receive: tuple) -> None:
        counts = np.delete([send[1], receive[1]], self.Get_rank(), axis=1)
        sizes = (
            int(np.count_nonzero(counts, axis=1).max()),
            int(counts.sum(axis=1).max()) * send[0].itemsize,
        )
        self._turns.meet(
            self._members, "Alltoallv", *sizes, lambda: self._mpi.Alltoallv(send, receive)
        )

    def Split(self, colour: int, key: int) -> "TakingTurns":
        return TakingTurns(self._tree("Split", 2, 8 * self.Get_size(), colour, key), self._turns)

    def Split_type(self, kind: int) -> "TakingTurns":
        return TakingTurns(self._tree("Split_type", 2, 8 * self.Get_size(), kind), self._turns)

    def Free(self) -> None:
        self._tree("Free", 0, 0)
