"""When a checkpoint is written, and when a run stops at one."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parwri.arrays import State, nested
from parwri.errors import Stopped
from parwri.inversion.restart.progress import Progress
from parwri.inversion.restart.stopping import Stopper, asked_to_stop
from parwri.io.native.checkpoint import write_checkpoint
from parwri.io.native.result import write_history
from parwri.job.schema import Run
from parwri.methods.protocol import Method
from parwri.parallel.comm import Comm
from parwri.timing import clock


@dataclass
class Saver:
    """With no `folder` nothing is written.

    Every checkpoint holds the resolved `job`, and the `record` and `arrays` as they are.
    """

    world: Comm
    folder: Path | None
    stopper: Stopper
    options: Run
    job: str
    record: dict[str, Any]
    arrays: State

    def __post_init__(self) -> None:
        self._saved = self._checked = time.monotonic()
        self._longest = self._saving = 0.0

    def pause(self, progress: Progress, method: Method | None, finished: bool = False) -> None:
        """Checkpoint if due, and raise Stopped if asked to. Between batches there is no method."""
        options, now = self.options, time.monotonic()
        self._longest, self._checked = max(self._longest, now - self._checked), now
        reason = self.stopper.reason(options.wall_time, 1.5 * self._longest + 2 * self._saving)
        reason = reason or asked_to_stop(options.stop_file)
        due = method is None or now - self._saved >= options.checkpoint_interval
        reasons, dues = zip(*self.world.gather((reason, due)), strict=True)
        reason = None if finished else next(filter(None, reasons), None)
        if self.folder is not None and (reason or any(dues)):
            state, rows = ({}, {}) if method is None else method.state()
            with clock.phase("io"):
                record = progress.record() | self.record
                arrays = progress.arrays() | nested("method", state) | self.arrays
                write_checkpoint(self.world, self.folder, record, arrays, rows, self.job)
                if self.world.rank == 0:
                    write_history(self.folder / "history.csv", progress.history)
            self._saved = self._checked = time.monotonic()
            self._saving = self._saved - now
        if reason:
            raise Stopped(reason)
