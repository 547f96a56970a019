"""Where this process's time goes, phase by phase, and how many solves it has made."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

PHASES = ("assembly", "factorization", "solve", "communication", "model_step", "io", "other")
TASKS = ("modelling", "measuring", "screening", "set-up", "steps", "judging", "report")


class Clock:
    """Charges every moment to the innermost open phase, so the phases add up to the whole."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(PHASES, 0.0)
        self.counts: Counter[str] = Counter()
        self.solves: Counter[str] = Counter()  # by task
        self._open = ["other"]
        self._since = time.perf_counter()

    def read(self) -> dict[str, float]:
        now = time.perf_counter()
        self.seconds[self._open[-1]] += now - self._since
        self._since = now
        return dict(self.seconds)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        self.read()
        self._open.append(name)
        try:
            yield
        finally:
            self.read()
            self._open.pop()

    @contextmanager
    def task(self, name: str) -> Iterator[None]:
        """Charges the block's solves to one of the `TASKS`, but for those of a task within it."""
        before = self.counts["solves"] - self.solves.total()
        try:
            yield
        finally:
            self.solves[name] += self.counts["solves"] - self.solves.total() - before


clock = Clock()
