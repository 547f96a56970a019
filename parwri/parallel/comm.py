"""This module holds a group of ranks and its collectives. One process needs no MPI library."""

import itertools
import math
import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from parwri.arrays import Array, Index
from parwri.errors import Reported
from parwri.parallel import sharing
from parwri.timing import clock

T = TypeVar("T")
Task = Callable[[int, int], Any]  # task(part, parts) does one part of some work, and must pickle
Sharing = Callable[[Task], list[Any]]  # runs all parts of a task, and returns their results

_PIECE = 2**26  # MPI counts are 32-bit, so longer arrays travel in pieces of this size


def share(count: int, parts: int, part: int) -> slice:
    """Return the `part`-th of `parts` consecutive, nearly equal pieces of range(count)."""
    return slice(-(-count * part // parts), -(-count * (part + 1) // parts))


def equal_sizes(count: int, parts: int) -> list[int]:
    """Return the length of each `share`."""
    return [len(range(count)[share(count, parts, part)]) for part in range(parts)]


def _pieces(array: Array) -> Iterator[Array]:
    flat = array.reshape(-1)
    return (flat[start : start + _PIECE] for start in range(0, flat.size, _PIECE))


class Comm:
    """This wraps an mpi4py communicator. Without one, it stands for this process alone."""

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()

    def sum(self, array: Array, in_place: bool = False) -> Array:
        """Return the sum of `array` over the ranks (Allreduce)."""
        if self.size == 1:
            return array
        from mpi4py import MPI

        total = np.ascontiguousarray(array) if in_place else np.array(array, order="C")
        with clock.phase("communication"):
            for piece in _pieces(total):
                self.mpi.Allreduce(MPI.IN_PLACE, piece)
        return total

    def sum_scattered(self, array: Array, counts: list[int]) -> Array:
        """Return this rank's rows of the sum, of which rank r gets counts[r] (Reduce_scatter)."""
        if self.size == 1:
            return array
        if array.size > _PIECE:
            return self._sum_scattered_in_pieces(array, counts)
        mine = np.empty((counts[self.rank], *array.shape[1:]), array.dtype)
        sizes = np.multiply(counts, math.prod(array.shape[1:])).tolist()
        with clock.phase("communication"):
            self.mpi.Reduce_scatter(np.ascontiguousarray(array), mine, sizes)
        return mine

    def _sum_scattered_in_pieces(self, array: Array, counts: list[int]) -> Array:
        flat, row = np.ascontiguousarray(array).reshape(-1), math.prod(array.shape[1:])
        edges, parts = row * np.cumsum([0, *counts]), []
        for start in range(0, flat.size, _PIECE):
            sizes = np.diff(np.clip(edges, start, start + _PIECE)).tolist()
            parts.append(self.sum_scattered(flat[start : start + _PIECE], sizes))
        return np.concatenate(parts).reshape(-1, *array.shape[1:])

    def union(self, numbers: Index, count: int) -> Index:
        """Return the union of all ranks' `numbers`, which are ascending and below `count`."""
        if self.size == 1:
            return numbers
        from mpi4py import MPI

        chosen = np.zeros(count, bool)
        chosen[numbers] = True
        bits = np.packbits(chosen)
        with clock.phase("communication"):
            self.mpi.Allreduce(MPI.IN_PLACE, bits, MPI.BOR)
        return np.flatnonzero(np.unpackbits(bits))

    def shared(self, array: Array) -> Array:
        """Return a large `array`, of one size on all ranks, in memory that a node's ranks share."""
        if self.size == 1 or array.nbytes < sharing.LEAST_SHARED:
            return array
        return self.on_node(array)

    def on_node(self, array: Array) -> Array:
        """Do as `shared` does for an array of any size. A rank whose values differ keeps them."""
        node = self.node()
        if node.size > 1:
            array = sharing.one_copy(array, node.rank == 0, node.gather)
        node.free()
        return array

    def broadcast(self, value: T) -> T:
        """Return rank 0's picklable `value`. Its arrays travel separately, and may pass 2 GiB."""
        if self.size == 1:
            return value
        with clock.phase("communication"):
            apart: list[pickle.PickleBuffer] = []
            rest = pickle.dumps(value, 5, buffer_callback=apart.append) if self.rank == 0 else b""
            buffers = [np.frombuffer(buffer.raw(), np.uint8) for buffer in apart]
            rest, sizes = self.mpi.bcast((rest, [len(buffer) for buffer in buffers]))
            if self.rank:
                buffers = [np.empty(size, np.uint8) for size in sizes]
            for piece in itertools.chain(*map(_pieces, buffers)):
                self.mpi.Bcast(piece if piece.flags.writeable else piece.copy())
        if self.rank == 0 and max(sizes, default=0) < sharing.LEAST_SHARED:
            return value
        return pickle.loads(rest, buffers=[self.shared(buffer) for buffer in buffers])

    def gather(self, value: T) -> list[T]:
        """Return every rank's small `value`, on every rank."""
        if self.size == 1:
            return [value]
        with clock.phase("communication"):
            return self.mpi.allgather(value)

    def exchange(self, outgoing: list[Array], incoming: list[int]) -> Array:
        """Send outgoing[r] to rank r, and return incoming[r] flat entries of each (Alltoallv)."""
        if self.size == 1:
            return outgoing[0].ravel()
        # Both ends of a message know if it is too long, and then it travels by itself.
        longest, dtype = _PIECE // self.size, outgoing[0].dtype
        long = {rank: part for rank, part in enumerate(outgoing) if part.size > longest}
        shapes = {rank: (size,) for rank, size in enumerate(incoming) if size > longest}
        short = [part.ravel()[: 0 if rank in long else None] for rank, part in enumerate(outgoing)]
        sizes = [0 if rank in shapes else size for rank, size in enumerate(incoming)]
        receive = np.empty(sum(sizes), dtype)
        with clock.phase("communication"):
            self.mpi.Alltoallv((np.concatenate(short), [x.size for x in short]), (receive, sizes))
        if not (apart := self.swap(long, shapes, dtype)):
            return receive
        parts = np.split(receive, np.cumsum(sizes)[:-1])
        return np.concatenate([apart.get(rank, part) for rank, part in enumerate(parts)])

    def join(self, rows: Array, counts: list[int]) -> Array:
        """Return all ranks' `rows` in order, of which rank r has counts[r] (Allgatherv)."""
        if self.size == 1:
            return rows
        whole = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
        sizes = np.multiply(counts, math.prod(rows.shape[1:]))
        with clock.phase("communication"):
            if whole.size <= _PIECE:
                self.mpi.Allgatherv(np.ascontiguousarray(rows), (whole, sizes))
                return whole
            for rank, part in enumerate(np.split(whole, np.cumsum(counts)[:-1])):
                if rank == self.rank:
                    part[...] = rows
                for piece in _pieces(part):
                    self.mpi.Bcast(piece, rank)
        return whole

    def alltoall(self, values: list[T]) -> list[T]:
        """Send the picklable values[r] to rank r, and return one from each (Alltoall)."""
        if self.size == 1:
            return values
        sent = [b"" if rank == self.rank else pickle.dumps(x, 5) for rank, x in enumerate(values)]
        # In place of a long message goes its length, and it follows by itself.
        long = {r: x for r, x in enumerate(sent) if len(x) > _PIECE // self.size}
        with clock.phase("communication"):
            found = self.mpi.alltoall([len(x) if r in long else x for r, x in enumerate(sent)])
        shapes = {rank: (x,) for rank, x in enumerate(found) if isinstance(x, int)}
        arrays = {rank: np.frombuffer(message, np.uint8) for rank, message in long.items()}
        for rank, message in self.swap(arrays, shapes, np.uint8).items():
            found[rank] = message.data
        return [values[r] if r == self.rank else pickle.loads(x) for r, x in enumerate(found)]

    def swap(
        self,
        outgoing: Mapping[int, Array],
        incoming: Mapping[int, tuple[int, ...]],
        dtype: DTypeLike | None = None,
    ) -> dict[int, Array]:
        """Send outgoing[r] to rank r, and return an array of the shape incoming[r] from rank r.

        Only the ranks that are named take part, and this one may be among them. All arrays have one
        `dtype`, by default that of the outgoing ones, or float if there are none.
        """
        if dtype is None:
            dtype = next((array.dtype for array in outgoing.values()), float)
        sent = {rank: np.ascontiguousarray(array, dtype) for rank, array in outgoing.items()}
        received = {rank: np.empty(shape, dtype) for rank, shape in incoming.items()}
        if self.rank in received:
            received[self.rank][...] = sent[self.rank].reshape(incoming[self.rank])

        def messages(arrays: dict[int, Array]) -> list[tuple[Array, int]]:
            others = (rank for rank in arrays if rank != self.rank)
            return [(piece, rank) for rank in others for piece in _pieces(arrays[rank])]

        with clock.phase("communication"):
            requests = [self.mpi.Irecv(*message) for message in messages(received)]
            requests += [self.mpi.Isend(*message) for message in messages(sent)]
            for request in requests:
                request.Wait()
        return received

    def split(self, colour: int) -> "Comm":
        """Return the group of the ranks that pass this `colour`. The caller frees it."""
        return Comm() if self.size == 1 else Comm(self.mpi.Split(colour, self.rank))

    def node(self) -> "Comm":
        """Return the group of the ranks that share this one's memory. The caller frees it."""
        if self.size == 1:
            return Comm()
        from mpi4py import MPI

        return Comm(self.mpi.Split_type(MPI.COMM_TYPE_SHARED))

    def free(self) -> None:
        if self.mpi is not None:
            self.mpi.Free()

    def abort(self, code: int) -> None:
        """End all ranks, since the others may be waiting for this one in a collective."""
        if self.size > 1:
            self.mpi.Abort(code)

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Raise any rank's InputError or RunError on all ranks. The block must not communicate."""
        mine: Reported | None = None
        try:
            yield
        except Reported as error:
            mine = error
        for found in self.gather(mine):
            if found is not None:
                found.agreed = True
                raise found

    def on_root(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 alone. All ranks get its result, or its error."""
        result: Any = None
        with self.sharing_errors():
            if self.rank == 0:
                result = work()
        return self.broadcast(result)


def unshared(task: Task) -> list[Any]:
    return [task(0, 1)]


def _do_part(world: Comm, task: Task) -> list[Any]:
    """Do this rank's part of a task. On rank 0, return each rank's result or error."""
    try:
        result = task(world.rank, world.size)
    except Reported as error:
        result = error
    return world.alltoall([result, *[None] * (world.size - 1)])


def led_by_root(world: Comm, work: Callable[[Sharing], T]) -> T:
    """Do `work` as `Comm.on_root` does, while the other ranks help with the tasks it shares."""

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
