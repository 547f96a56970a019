"""Record this process's time by phase and by task, and its count of solves by task."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

PHASES = ("assembly", "factorization", "solve", "communication", "model_step", "io", "other")
TASKS = ("modelling", "estimation", "screening", "set-up", "steps", "validation", "report")


class Clock:
    """This charges every moment to the innermost open phase and task, so either adds up to all."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self.counts: Counter[str] = Counter()
        self.solves: Counter[str] = Counter()  # by task
        self.task_seconds: defaultdict[str, float] = defaultdict(float)
        self._open, self._tasks = ["other"], ["other"]
        self._since = time.perf_counter()

    def _charge(self) -> None:
        now = time.perf_counter()
        self.seconds[self._open[-1]] += now - self._since
        self.task_seconds[self._tasks[-1]] += now - self._since
        self._since = now

    def read(self) -> dict[str, float]:
        self._charge()
        return dict(self.seconds)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self._charge()
        self._open.append(name)
        try:
            yield
        finally:
            self._charge()
            self._open.pop()

    @contextmanager
    def task(self, name: str) -> Iterator[None]:
        """Charge the block's time and solves to a task, except those of a nested task."""
        before = self.counts["solves"] - self.solves.total()
        self._charge()
        self._tasks.append(name)
        try:
            yield
        finally:
            self._charge()
            self._tasks.pop()
            self.solves[name] += self.counts["solves"] - self.solves.total() - before


clock = Clock()
