"""Check where files will go, and write them whole or not at all."""

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parwri.errors import InputError, WriteError


def sync(path: Path) -> None:
    """Force a file, or a folder's list of files, onto the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if not (error.errno == errno.EINVAL and path.is_dir()):  # some file systems cannot
            raise
    finally:
        os.close(descriptor)


def check_folder(folder: Path) -> None:
    """Create a `folder` if need be, and write a byte there, so that no work is done in vain."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(buffering=0, dir=folder) as file:
            file.write(b"\0")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def check_target(path: Path, suffixes: tuple[str, ...]) -> None:
    """Raise InputError unless a new file with one of these `suffixes` can be written."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {', '.join(suffixes)}")
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and is not overwritten")
    check_folder(path.parent)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which is synced and becomes `path` if the block succeeds."""
    partial = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        yield partial
        sync(partial)
        partial.replace(path)
    except WriteError:
        raise
    except OSError as error:
        cause = error.strerror or f"the disk may be full ({error})"
        raise WriteError(f"cannot write {path}: {cause}") from None
    finally:
        with suppress(OSError):
            partial.unlink()
