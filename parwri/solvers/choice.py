"""Which sparse direct solver runs.

Finding a fault in a job's PETSc options before any real solve.
"""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import scipy.sparse as sp

from parwri.errors import InputError, RunError
from parwri.parallel.comm import Comm
from parwri.solvers import petsc
from parwri.solvers.cholmod import Cholmod
from parwri.solvers.fronts.solver import Fronts
from parwri.solvers.mumps import Mumps, Permuted
from parwri.solvers.protocol import Solver
from parwri.solvers.superlu import SuperLU


@dataclass(frozen=True)
class Backend:
    """The solvers that one rank uses for A (`plain`) and for the wider, definite AᴴA (`normal`).

    mumps: whether MUMPS can serve groups of ranks.
    """

    plain: Literal["fronts", "mumps", "superlu"]
    normal: Literal["cholmod", "mumps", "superlu"]
    mumps: bool
    description: str
    options: Mapping[str, object] = field(default_factory=dict)
    scratch: str | None = None  # folder of out-of-core factors
    sparse_rhs: bool = False

    def create(
        self,
        group: Comm,
        shape: tuple[int, ...],
        normal: bool,
        fronts: bool = True,
        single: bool = False,
        compressed: bool = False,
    ) -> Solver:
        """For a mesh of `shape`. Without `fronts`, a group takes MUMPS."""
        name = self.normal if normal else self.plain
        if name == "fronts" and (fronts or group.size == 1):
            return Fronts(shape, group, single)
        name = "mumps" if group.size > 1 and self.mumps else name
        if name == "superlu":
            return SuperLU(shape, 2 if normal else 1, definite=normal)
        if name == "cholmod":
            return Cholmod(group, self.options)
        if self.scratch:
            os.environ["MUMPS_OOC_TMPDIR"] = self.scratch
        # PETSc hands an order to MUMPS on one rank alone.
        stated = any("icntl_7" in option or "ordering" in option for option in self.options)
        ordered = group.size == 1 and len(shape) == 3 and not (normal or stated)
        solver = Mumps(group, normal, self.options, self.sparse_rhs, ordered, compressed)
        return Permuted(solver, shape) if ordered else solver


def choose_backend(name: str, options: Mapping[str, object]) -> Backend:
    """`name` is the job's `solver.name`. "auto" takes the fastest that obeys the `options`."""
    if name == "superlu":
        return Backend("superlu", "superlu", False, "SuperLU (SciPy)")
    if name == "fronts":
        return Backend("fronts", "superlu", False, "dense fronts")
    if reason := petsc.unusable("mumps"):
        if name == "auto" and not options:
            return Backend("fronts", "superlu", False, f"dense fronts alone, because {reason}")
        raise InputError(f"MUMPS cannot run: {reason}")
    mumps = f"MUMPS (PETSc {'.'.join(map(str, petsc.load().Sys.getVersion()))})"
    reason = petsc.unusable("suitesparse")
    if name == "cholmod" and reason:
        raise InputError(f"CHOLMOD cannot run: {reason}")
    if name == "mumps" or any("mumps" in option for option in options):
        return Backend("mumps", "mumps", True, mumps, options)
    normal: Literal["mumps", "cholmod"] = "mumps" if reason else "cholmod"
    if name == "auto" and all(option.startswith("model_") for option in options):
        return Backend(
            "fronts",
            normal,
            True,
            f"dense fronts, and {mumps} for groups where it is quicker",
            options,
        )
    helped = ", and CHOLMOD for normal equations that one rank factorizes" * (not reason)
    return Backend("mumps", normal, True, mumps + helped, options)


# PETSc ignores an option that nothing asks for, and older releases cannot say which those were.
_READ = re.compile(
    r"mat_mumps_(icntl_[1-5]?\d|cntl_1?\d|use_omp_threads|ooc_tmpdir)|mat_cholmod_\w+"
    r"|pc_(factor|precision)\w*|model_(ksp|pc|mg|sub)_\w+"
)


def unread(options: Iterable[str]) -> list[str]:
    return [name for name in options if not _READ.fullmatch(name.lstrip("-").lower())]


def try_options(backend: Backend) -> None:
    """Solves a tiny system with them."""
    matrix = sp.csr_array(np.eye(9) + 0.1 + 0j)
    for normal in (False, True):
        solver = backend.create(Comm(), (3, 3), normal)
        try:
            solver.factor(matrix)
        except (petsc.load().Error, RunError) as error:
            said = [line.partition("] ")[2] or line for line in str(error).strip().splitlines()]
            raise InputError(f"PETSc does not take them: {said[-1].strip()}") from None
        finally:
            solver.close()
