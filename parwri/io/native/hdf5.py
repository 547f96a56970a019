"""This module stamps and opens parwri's own HDF5 files."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.version import VERSION

FORMAT_VERSION = 9


class _Shielded(io.FileIO):
    """This file keeps its first `error` to itself. HDF5 crashes in closing after a failed write."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextmanager
def new_file(path: Path) -> Iterator[h5py.File]:
    """Create an HDF5 file that appears whole, or raise WriteError."""
    with replacing(path) as partial, _Shielded(partial, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file
        finally:
            if raw.error is not None:
                raise raw.error


@contextmanager
def creating(path: Path, kind: str, job: str) -> Iterator[h5py.File]:
    """Create a file of this `kind`, stamped with the versions and the resolved `job` (JSON)."""
    # A file has the lowest version that can hold it, and so stays open to earlier releases.
    version = FORMAT_VERSION if kind == "checkpoint" else 1
    with new_file(path) as file:
        file.attrs.update(format_version=version, kind=kind, version=VERSION, job=job)
        yield file


def open_unlocked(path: Path) -> h5py.File:
    """Open a file for reading with no lock, since that fails on some NFS and Lustre mounts."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # this process may have it open already, with a lock
        return h5py.File(path, "r")


@contextmanager
def opening(path: Path) -> Iterator[h5py.File]:
    """Open a file for reading. A damaged file, or one from a later release, is bad input."""
    if not path.is_file():
        raise InputError(f"{path} does not exist")
    try:
        with open_unlocked(path) as file:
            version = int(file.attrs.get("format_version", FORMAT_VERSION))
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and parwri {VERSION} reads up to "
                    f"{FORMAT_VERSION}: upgrade parwri"
                )
            yield file
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is damaged or incomplete: {error}") from None


def stored_job(path: Path) -> dict[str, Any]:
    with opening(path) as file:
        return json.loads(file.attrs["job"])


def kind_of(path: Path) -> str | None:
    """Return "data", "result", "model" or "checkpoint" for one of parwri's files, or else None."""
    if not (path.is_file() and h5py.is_hdf5(path)):
        return None
    with opening(path) as file:
        # Other programs may write the data layout, without a stamp.
        return file.attrs.get("kind", "data" if {"data", "frequency"} <= set(file) else None)
