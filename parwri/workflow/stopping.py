"""This module stops a run early, on a signal or before the wall clock runs out.

This module loads little, so that signals are caught from the program's first moment.
"""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


def asked_to_stop(path: str | None) -> str | None:
    """Return any reason that a stop file gives. It reaches the ranks where a signal may not."""
    if path is None or not Path(path).is_file():
        return None
    names = [number.name for number in SIGNALS]
    with suppress(OSError), Path(path).open(errors="replace") as file:
        if (word := file.read(16).strip()) in names:
            return word
    return f"the file {path}"


class Stopper:
    def __init__(self) -> None:
        self.began = time.monotonic()
        self.signal: str | None = None

    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def _catch(self, number: int, frame: Any) -> None:
        if self.signal == "SIGINT" and number == signal.SIGINT:
            raise KeyboardInterrupt  # the second Ctrl-C does not wait
        self.signal = signal.Signals(number).name

    @contextmanager
    def catching(self) -> Iterator["Stopper"]:
        """Catch the signals, so that the run stops at the end of its iteration."""
        previous = {number: signal.signal(number, self._catch) for number in SIGNALS}
        try:
            yield self
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def reason(self, wall_time: float | None, reserve: float) -> str | None:
        """Return any reason to stop now, when the next chance may be `reserve` seconds away."""
        if self.signal is None and wall_time is not None and self.elapsed() + reserve >= wall_time:
            return "the wall time"
        return self.signal
