"""Finding a fault in a job's PETSc options before any real solve."""

import re
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from parwri.errors import InputError, RunError
from parwri.parallel.comm import Comm
from parwri.solvers import petsc
from parwri.solvers.choice import Backend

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
