"""This module loads PETSc, which is optional, and sets its options."""

import functools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from parwri.parallel.launch import alone


@functools.cache
def load() -> Any:
    """Import and return PETSc. That initialises MPI, so it waits until PETSc is needed."""
    import petsc4py

    # Our command line is not PETSc's, and signals mean "checkpoint and stop", not a crash.
    # Starting on COMM_WORLD would wait for all of its ranks, and a program may use only some.
    petsc4py.init(["parwri", "-no_signal_handler"], comm=alone())
    from petsc4py import PETSc

    return PETSc


def unusable(package: str | None = None) -> str | None:
    """Return the reason why PETSc or its external solver `package` cannot run, or None."""
    try:
        petsc = load()
    except (ImportError, ValueError) as error:  # ValueError: built for another NumPy
        return f"petsc4py does not load ({error})"
    if np.dtype(petsc.ScalarType).kind != "c":
        return (
            "this PETSc is built for real numbers; use one configured with "
            "--with-scalar-type=complex (on Debian: python3-petsc4py-complex)"
        )
    if np.dtype(petsc.ScalarType) != np.complex128:
        return "this PETSc is not built in double precision"
    if package and not petsc.Sys.hasExternalPackage(package):
        return f"this PETSc is built without {package}"
    return None


@contextmanager
def options(values: Mapping[str, object]) -> Iterator[None]:
    """Set these PETSc options within a block, except those that PETSC_OPTIONS has set."""
    database = load().Options()
    added = [name for name in values if not database.hasName(name)]
    for name in added:
        database.setValue(name, values[name])
    try:
        yield
    finally:
        for name in added:
            database.delValue(name)
