"""Ranks that are threads of this process."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np

from parwri.parallel.comm import Comm


class Threads(Comm):
    def __init__(self, queues, rank, size):
        self.queues, self.rank, self.size = queues, rank, size

    def _pass(self, outgoing, origins):
        for rank, value in outgoing.items():
            self.queues[self.rank, rank].put(value)
        return {rank: self.queues[rank, self.rank].get(timeout=60) for rank in origins}

    def swap(self, outgoing, incoming, dtype=None):
        found = self._pass({rank: array.copy() for rank, array in outgoing.items()}, incoming)
        assert {rank: array.shape for rank, array in found.items()} == incoming
        return found

    def alltoall(self, values):
        return list(self._pass(dict(enumerate(values)), range(self.size)).values())

    def gather(self, value):
        return self.alltoall([value] * self.size)

    def exchange(self, outgoing, incoming):
        return np.concatenate(self.alltoall([part.flatten() for part in outgoing]))


def on_ranks(size, work):
    queues = {pair: SimpleQueue() for pair in itertools.product(range(size), repeat=2)}
    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(work, [Threads(queues, rank, size) for rank in range(size)]))
