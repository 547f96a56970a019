"""Lock the output folder, so that only one run at a time writes to it."""

import errno
import fcntl
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parwri.errors import InputError
from parwri.io.atomic import check_folder
from parwri.io.native.checkpoint import checkpoints

# The ranks of a killed launcher may outlive it for a moment.
_LOCK_TIMEOUT = 2.0  # s


def _check_unused(folder: Path, resume: bool) -> None:
    resumable, finished = bool(checkpoints(folder)), (folder / "result.h5").exists()
    if resume:
        return
    if resumable or finished:
        what = "a result" if finished else "a checkpoint"
        hint = ", or continue it with --resume" if resumable else ""
        raise InputError(f"{folder} already holds {what}: choose another output folder{hint}")


@contextmanager
def locked_folder(folder: Path, resume: bool) -> Iterator[None]:
    """Create and lock `folder`. The system releases the lock however the process ends."""
    check_folder(folder)
    try:
        lock = (folder / ".lock").open("a")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    with lock:
        deadline = time.monotonic() + _LOCK_TIMEOUT
        while True:
            try:
                fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # on GPFS, flock spans no nodes
                break
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    break  # this file system has no locks
                if time.monotonic() > deadline:
                    raise InputError(f"another run is writing to {folder}") from None
                time.sleep(0.1)
        _check_unused(folder, resume)
        for leftover in folder.glob(".partial-*"):
            (shutil.rmtree if leftover.is_dir() else Path.unlink)(leftover)
        yield
