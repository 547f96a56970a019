"""Show progress as a bar on a terminal, and as plain lines anywhere else."""

import os
import sys
import time
from contextlib import suppress
from typing import Any

from parwri.result import Row, describe_row


def _duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"


def _on_terminal() -> bool:
    """Return whether output reaches a terminal, looking past the one that Open MPI fakes."""
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return sys.stdout.isatty()
    launcher = os.path.realpath(f"/proc/{os.getppid()}/fd/1")
    return sys.stdout.isatty() and launcher.startswith(("/dev/pts/", "/dev/tty"))


class Display:
    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._first: tuple[float, float] | None = None
        self._bar: Any = None

    def log(self, line: str) -> None:
        if self._bar is not None:
            self._bar.write(line)
        elif self._shown:
            with suppress(BrokenPipeError):  # a closed pager must not end the run
                print(line, flush=True)

    def iteration(self, row: Row, done: float) -> None:
        if not self._shown:
            return
        # The rate counts from this process's first iteration, so that it holds after a resume.
        began, start = self._first = self._first or (time.monotonic(), done)
        left = ""
        if done > start:
            left = f", {_duration((time.monotonic() - began) * (1 - done) / (done - start))} left"
        if not _on_terminal():
            self.log(f"{describe_row(row)} [{done:.0%}{left}]")
            return
        if self._bar is None:
            from tqdm import tqdm

            style = "{percentage:3.0f}%|{bar}|{desc}"
            self._bar = tqdm(total=1.0, file=sys.stdout, leave=False, bar_format=style)
        self._bar.n = min(done, 1.0)
        self._bar.set_description_str(describe_row(row) + left)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
