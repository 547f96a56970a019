"""Find the ranks that a launcher started."""

import os
from typing import Any

from parwri.errors import InputError
from parwri.parallel.comm import Comm

# Process count and rank as Open MPI, MPICH's family and srun announce them. mpirun may itself
# be running under srun, so its word comes first.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def _leave_step() -> None:
    """A shell that srun started hands on the marks of a launch, which its commands are not.

    A script that wraps an MPI launch has PMI's variables too, and no terminal.
    """
    names, own = os.environ, str(os.getpid())
    if names.get("SLURM_TASK_PID", own) == own or "SLURM_STEP_NUM_TASKS" not in names:
        return
    launcher = any(name.startswith(("OMPI_COMM_", "MPI_LOCALNRANKS")) for name in names)
    wired = [name for name in names if name.startswith("PMI")]
    if not launcher and ("SLURM_PTY_PORT" in names or not wired):
        for name in (*wired, *(name for name in names if name.startswith("SLURM_STEP"))):
            del names[name]


def launched() -> tuple[int, int]:
    """The process count and this process's rank according to the launcher, or (1, 0)."""
    _leave_step()
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, 0


def alone() -> Any:
    """MPI's communicator of this process alone. Raises ImportError where there is no MPI."""
    try:
        from mpi4py import MPI
    except RuntimeError as error:  # mpi4py 4 without a library
        raise ImportError(str(error)) from None
    return MPI.COMM_SELF


def world() -> Comm:
    """All ranks of the program.

    Refuses N processes that each think they are alone: they would all do the whole job, and
    write the same files.
    """
    count, _ = launched()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # RuntimeError: mpi4py 4 without a library
        if count > 1:
            raise InputError(
                f"the launcher started {count} processes, but mpi4py does not load ({error}). "
                "Install mpi4py for this MPI, or run one process."
            ) from None
        return Comm()
    comm = Comm(MPI.COMM_WORLD)
    if count > 1 and comm.size == 1:
        library = MPI.Get_library_version().replace(",", "\n").splitlines()[0].strip("\0 ")
        raise InputError(
            f"the launcher started {count} processes, but each is alone in its MPI world: the "
            f"launcher does not belong to the MPI that mpi4py uses ({library}). Use that MPI's "
            "mpirun, or give srun the matching --mpi option (see `srun --mpi=list`)."
        )
    return comm
