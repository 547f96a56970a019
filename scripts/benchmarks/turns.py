"""A communicator that measures, on a few cores, the time that a core for each rank would take.

The ranks take turns under a lock, and each counts its own CPU time, whatever it spends that on. A
collective sets their clocks to the slowest member's, and adds the time of a stated network. A
message between two ranks starts when both have posted it. Contention for memory and waiting for a
disk are not seen, and each turn starts with a cold cache. PETSc cannot be given such a
communicator, so parwri is told that it has none.
"""

import fcntl
import math
import os
import pickle
import select
import struct
import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from mpi4py import MPI

from parwri import timing
from parwri.solvers import petsc
from parwri.workflow import checkpoints, stopping

_NOTE = struct.Struct("qd")  # whose collective or message it is, and the sender's clock


class Turns:
    """This rank's clock. `latency` is in s for each message, and `bandwidth` in bytes/s."""

    def __init__(self, mpi: object, folder: Path, latency: float, bandwidth: float) -> None:
        self.rank, self._network, self._folder = mpi.Get_rank(), (latency, bandwidth), folder
        self.traffic: dict[str, Counter] = defaultdict(Counter)
        self.busy = 0.0  # the CPU time of the turns that have ended
        os.mkfifo(folder / str(self.rank))
        mpi.Barrier()
        # Ranks that wait on a pipe sleep, where in MPI they would spin.
        self._pipes = [os.open(folder / str(rank), os.O_RDWR) for rank in range(mpi.Get_size())]
        self._early: dict[int, list[float]] = defaultdict(list)
        self._posted: Counter[tuple] = Counter()
        self._lock, self._now = os.open(folder / "lock", os.O_CREAT | os.O_RDWR), 0.0
        self._take()

    def _take(self) -> None:
        fcntl.flock(self._lock, fcntl.LOCK_EX)
        self._since = time.process_time()

    def _stop_clock(self) -> None:
        spent = time.process_time() - self._since
        self._now, self.busy = self._now + spent, self.busy + spent

    def give(self) -> None:
        self._stop_clock()
        fcntl.flock(self._lock, fcntl.LOCK_UN)

    def perf_counter(self) -> float:
        return self._now + time.process_time() - self._since

    monotonic = perf_counter

    def _tell(self, rank: int, key: int) -> None:
        os.write(self._pipes[rank], _NOTE.pack(key, self._now))

    def _read_note(self) -> None:
        whose, clock = _NOTE.unpack(os.read(self._pipes[self.rank], _NOTE.size))
        self._early[whose].append(clock)

    def _hear(self, key: int, count: int) -> float:
        while len(self._early[key]) < count:
            self._read_note()
        return max(self._early.pop(key), default=0.0)

    def _charge(self, name: str, messages: int, size: int) -> None:
        seconds = messages * self._network[0] + size / self._network[1]
        self.traffic[name].update(calls=1, messages=messages, bytes=size, seconds=seconds)
        self._now += seconds

    def meet(
        self, members: tuple[int, ...], name: str, messages: int, size: int, call: Callable
    ) -> object:
        """Make the collective `call`, in which this rank passes so many messages and bytes."""
        self.give()
        key, (leader, *others) = hash(members), members
        if self.rank == leader:
            self._now = max(self._now, self._hear(key, len(others)))
            for rank in others:
                self._tell(rank, key)
        else:
            self._tell(leader, key)
            self._now = self._hear(key, 1)
        found = call()
        self._charge(name, messages, size)
        self._take()
        return found

    def post(self, array: np.ndarray, partner: int, sending: bool) -> Callable[[], None]:
        """Begin a message to or from a `partner`, and return a function that waits for its end."""
        self._stop_clock()
        ends = (self.rank, partner) if sending else (partner, self.rank)
        self._posted[ends] += 1
        key = hash((-1, *ends, self._posted[ends]))
        # The data go through a file, since MPI moves none while their sender sleeps on its pipe.
        path = self._folder / f"message{key}"
        if sending:
            path.write_bytes(array.data)
        self._tell(partner, key)
        self._since = time.process_time()

        def wait() -> None:
            self._stop_clock()
            while select.select([self._pipes[self.rank]], [], [], 0)[0]:
                self._read_note()
            if key not in self._early:
                fcntl.flock(self._lock, fcntl.LOCK_UN)
            self._now = max(self._now, self._hear(key, 1))
            self._charge("Isend" if sending else "Irecv", 1, array.nbytes)
            fcntl.flock(self._lock, fcntl.LOCK_EX)
            if not sending:
                with path.open("rb", buffering=0) as file:
                    file.readinto(array.data)
                path.unlink()
            self._take()

        return wait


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

    def Allreduce(self, place: object, array: np.ndarray, operation: object = MPI.SUM) -> None:
        self._tree("Allreduce", 2, array.nbytes, place, array, operation)

    def Reduce_scatter(self, array: np.ndarray, mine: np.ndarray, counts: list[int]) -> None:
        self._tree("Reduce_scatter", 1, array.nbytes, array, mine, counts)

    def Isend(self, array: np.ndarray, rank: int) -> SimpleNamespace:
        return SimpleNamespace(Wait=self._turns.post(array, self._members[rank], sending=True))

    def Irecv(self, array: np.ndarray, rank: int) -> SimpleNamespace:
        return SimpleNamespace(Wait=self._turns.post(array, self._members[rank], sending=False))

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


@contextmanager
def taking_turns(mpi: object, latency: float, bandwidth: float) -> Iterator[tuple[object, Turns]]:
    """Yield a stand-in for `mpi`, and this rank's clock, which parwri reads within the block."""
    unusable = petsc.unusable

    def refused(package: str | None = None) -> str:
        return unusable(package) or "the ranks take turns"  # A run pays for loading PETSc.

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        turns = Turns(mpi, Path(mpi.bcast(folder)), latency, bandwidth)
        stack.enter_context(mock.patch.object(petsc, "unusable", refused))
        # These readings of the time are reported, or decide when a checkpoint is due.
        for module in (timing, checkpoints, stopping):
            stack.enter_context(mock.patch.object(module, "time", turns))
        yield (standing := TakingTurns(mpi, turns)), turns
        standing.allgather(None)  # The ranks that have ended sleep until all have.
        turns.give()
