"""This module loads Devito and compiles its operators."""

import ctypes
import importlib.util
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from parwri.errors import RunError
from parwri.parallel.launch import alone

_LOCK = threading.Lock()


def unusable() -> str | None:
    """Return what must be installed before time stepping can run, or None."""
    if importlib.util.find_spec("devito") is None:
        return "it needs Devito: run `pip install devito`, or install parwri with the extra [time]"
    name = os.environ.get("CC", "gcc")
    if shutil.which(name) is None:
        return (
            f"it needs a C compiler on every node, and {name} is not found: install gcc, or set CC"
        )
    return None


@cache
def load() -> Any:
    """Return the module `devito`."""
    with suppress(ImportError):
        alone()  # MPI must start first, or Devito would tell mpi4py never to start it.
    try:
        import devito
    except ImportError as error:
        raise RunError(f"Devito does not load ({error}): install it again") from None
    devito.configuration["log-level"] = "ERROR"
    return devito


@contextmanager
def keeping_subnormals() -> Iterator[None]:
    """Put the processor's floating-point modes back, since Devito's code flushes tiny numbers."""
    library, modes = ctypes.CDLL(None), ctypes.create_string_buffer(256)
    library.fegetenv(modes)
    try:
        yield
    finally:
        library.fesetenv(modes)


def compiled(operator: Any) -> Any:
    """Return the C function of a Devito `operator`.

    Devito keeps its cache in the temporary folder. Each process gets a folder of its own there, so
    that no rank can load what another is still writing, or has made for another processor.
    """
    with _LOCK, tempfile.TemporaryDirectory(prefix="parwri-") as folder, keeping_subnormals():
        usual, tempfile.tempdir = tempfile.tempdir, folder
        try:
            return operator.cfunction
        except Exception as error:  # Its libraries raise many kinds.
            raise RunError(
                f"Devito cannot compile or load its kernel in {folder}: {error}. Check that the C "
                "compiler works, and that TMPDIR names a folder from which programs may run"
            ) from None
        finally:
            tempfile.tempdir = usual
