"""Which sparse direct solver runs."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field

from parwri.errors import InputError
from parwri.parallel.comm import Comm
from parwri.solvers import petsc
from parwri.solvers.mumps import Mumps
from parwri.solvers.protocol import Solver
from parwri.solvers.superlu import SuperLU


@dataclass(frozen=True)
class Backend:
    """A solver by name, with PETSc options for it and a line for the log."""

    name: str
    description: str = ""
    options: Mapping[str, object] = field(default_factory=dict)
    scratch: str | None = None  # folder of out-of-core factors

    def create(self, group: Comm, shape: tuple[int, ...], normal: bool) -> Solver:
        """A solver for A on a mesh of `shape`, or with `normal` for the wider, definite AᴴA."""
        if self.name == "superlu":
            return SuperLU(shape, 2 if normal else 1, definite=normal)
        if self.scratch:
            os.environ["MUMPS_OOC_TMPDIR"] = self.scratch
        return Mumps(group, normal, self.options)


def choose_backend(name: str, options: Mapping[str, object]) -> Backend:
    """`name` is "mumps", "superlu", or "auto": MUMPS where complex PETSc has it."""
    if name == "superlu":
        return Backend(name, "SuperLU (SciPy)")
    reason = petsc.unusable("mumps")
    if reason is None:
        version = ".".join(map(str, petsc.load().Sys.getVersion()))
        return Backend("mumps", f"MUMPS (PETSc {version})", options)
    if name == "auto" and not options:
        return Backend("superlu", f"SuperLU (SciPy), because {reason}")
    raise InputError(f"MUMPS cannot run: {reason}")
