"""This module chooses the sparse direct solver, and checks a job's PETSc options."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import scipy.sparse as sp

from parwri.errors import InputError, RunError
from parwri.parallel.comm import Comm
from parwri.solvers import petsc
from parwri.solvers.fronts.solver import Fronts
from parwri.solvers.mumps import Mumps, Permuted
from parwri.solvers.protocol import Solver
from parwri.solvers.superlu import SuperLU


@dataclass(frozen=True)
class Backend:
    """A backend creates a job's sparse direct solvers.

    name: the solver that a single rank uses.
    mumps: whether MUMPS is available to groups of ranks.
    options: the job's PETSc options, without their leading dashes.
    scratch: the folder for MUMPS's out-of-core factors.
    """

    name: Literal["fronts", "mumps", "superlu"]
    mumps: bool
    description: str
    options: Mapping[str, object] = field(default_factory=dict)
    scratch: str | None = None
    sparse_rhs: bool = False

    def create(
        self,
        group: Comm,
        shape: tuple[int, ...],
        fronts: bool = True,
        single: bool = False,
        compressed: bool = False,
    ) -> Solver:
        """Return a solver for a mesh of this `shape`. Without `fronts`, a group uses MUMPS."""
        if self.name == "fronts" and (fronts or group.size == 1):
            return Fronts(shape, group, single)
        if self.name == "superlu":
            return SuperLU(shape, 1)
        if self.scratch:
            os.environ["MUMPS_OOC_TMPDIR"] = self.scratch
        # PETSc passes an elimination order to MUMPS on one rank only.
        stated = any("icntl_7" in option or "ordering" in option for option in self.options)
        ordered = group.size == 1 and len(shape) == 3 and not stated
        solver = Mumps(group, self.options, self.sparse_rhs, ordered, compressed)
        return Permuted(solver, shape) if ordered else solver


def choose_backend(name: str, options: Mapping[str, object]) -> Backend:
    """Return the backend for the job's `solver.name` and PETSc `options`.

    "auto" takes the fastest solver that obeys the options, and "cholmod" takes MUMPS.
    """
    if name == "superlu":
        return Backend("superlu", False, "SuperLU (SciPy)")
    if name == "fronts":
        return Backend("fronts", False, "dense fronts")
    if reason := petsc.unusable("mumps"):
        if name == "auto" and not options:
            return Backend("fronts", False, f"dense fronts alone, because {reason}")
        raise InputError(f"MUMPS cannot run: {reason}")
    mumps = f"MUMPS (PETSc {'.'.join(map(str, petsc.load().Sys.getVersion()))})"
    tuned = any("mumps" in option or not option.startswith("model_") for option in options)
    if name != "auto" or tuned:
        return Backend("mumps", True, mumps, options)
    description = f"dense fronts, and {mumps} for groups where it is quicker"
    return Backend("fronts", True, description, options)


# PETSc ignores an option that nothing asks for, and older releases cannot say which those were.
_READ = re.compile(
    r"mat_mumps_(icntl_[1-5]?\d|cntl_1?\d|use_omp_threads|ooc_tmpdir)"
    r"|pc_(factor|precision)\w*|model_(ksp|pc|mg|sub)_\w+"
)


def unread(options: Iterable[str]) -> list[str]:
    """Return the options that none of the solvers reads."""
    return [name for name in options if not _READ.fullmatch(name.lstrip("-").lower())]


def try_options(backend: Backend) -> None:
    """Factorize a tiny matrix, and raise InputError if PETSc refuses the backend's options."""
    solver = replace(backend, name="mumps").create(Comm(), (3, 3))
    try:
        solver.factor(sp.csr_array(np.eye(9) + 0.1 + 0j))
    except (petsc.load().Error, RunError) as error:
        said = [line.partition("] ")[2] or line for line in str(error).strip().splitlines()]
        raise InputError(f"PETSc does not take them: {said[-1].strip()}") from None
    finally:
        solver.close()
