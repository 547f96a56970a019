"""Which sparse direct solver runs."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field

from parwri.errors import InputError
from parwri.parallel.comm import Comm
from parwri.solvers import petsc
from parwri.solvers.cholmod import Cholmod
from parwri.solvers.mumps import Mumps
from parwri.solvers.protocol import Solver
from parwri.solvers.superlu import SuperLU


@dataclass(frozen=True)
class Backend:
    """`name` is "superlu", "mumps", or "cholmod": MUMPS, but CHOLMOD wherever that can serve."""

    name: str
    description: str = ""
    options: Mapping[str, object] = field(default_factory=dict)
    scratch: str | None = None  # folder of out-of-core factors
    sparse_rhs: bool = False

    def create(self, group: Comm, shape: tuple[int, ...], normal: bool) -> Solver:
        """A solver for A on a mesh of `shape`, or with `normal` for the wider, definite AᴴA."""
        if self.name == "superlu":
            return SuperLU(shape, 2 if normal else 1, definite=normal)
        if self.name == "cholmod" and normal and group.size == 1:
            return Cholmod(group, self.options)
        if self.scratch:
            os.environ["MUMPS_OOC_TMPDIR"] = self.scratch
        return Mumps(group, normal, self.options, self.sparse_rhs)


def choose_backend(name: str, options: Mapping[str, object]) -> Backend:
    """`name` is one of Backend's, or "auto" for the fastest that is there and takes the options."""
    if name == "superlu":
        return Backend(name, "SuperLU (SciPy)")
    if reason := petsc.unusable("mumps"):
        if name == "auto" and not options:
            return Backend("superlu", f"SuperLU (SciPy), because {reason}")
        raise InputError(f"MUMPS cannot run: {reason}")
    mumps = f"MUMPS (PETSc {'.'.join(map(str, petsc.load().Sys.getVersion()))})"
    reason = petsc.unusable("suitesparse")
    if name == "cholmod" and reason:
        raise InputError(f"CHOLMOD cannot run: {reason}")
    if (
        name == "mumps"
        or reason
        or (name == "auto" and any("mumps" in option for option in options))
    ):
        return Backend("mumps", mumps, options)
    return Backend(
        "cholmod", f"{mumps}, and CHOLMOD for normal equations that one rank factorizes", options
    )
