"""Which MPI library is in use, and whether the launcher and the site have another.

Find the ranks that a launcher started.

The memory and the threads that a rank may use.
"""

import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from parwri.errors import InputError
from parwri.parallel.comm import Comm

_FAMILIES = {"Open MPI": "open ?mpi|openrte", "MPICH": r"mpich|hydra|intel\(r\) mpi"}


def _family(text: str) -> str | None:
    """Launchers and libraries of one family work together."""
    return next((name for name, mark in _FAMILIES.items() if re.search(mark, text, re.I)), None)


def _release(text: str) -> str | None:
    found = re.search(r"(\d+)\.\d+", text)
    return found and found[1]


def _loaded_file() -> Path | None:
    with suppress(OSError):
        maps = Path("/proc/self/maps").read_text()
        if found := re.search(r" (/.*/libmpi(?:ch|_cray|_abi)?\.so[.\d]*)$", maps, re.M):
            return Path(found[1])
    return None


def _version(launcher: str) -> str:
    """What a launcher says of itself, or nothing. Inside a launch it would refuse to."""
    outside = {k: x for k, x in os.environ.items() if not k.startswith(("OMPI_", "PMI", "ORTE_"))}
    with suppress(OSError, subprocess.SubprocessError):
        line = [launcher, "--version"]
        done = subprocess.run(line, env=outside, capture_output=True, text=True, timeout=10)
        return done.stdout.strip().partition("\n")[0]
    return ""


def _is_own(path: Path) -> bool:
    """Whether pip or conda has put it into this Python's environment."""
    separate = sys.prefix != sys.base_prefix or Path(sys.prefix, "conda-meta").is_dir()
    return separate and path.resolve().is_relative_to(Path(sys.prefix).resolve())


def _site_mpi() -> str | None:
    """A loaded module's name, or else a launcher outside this Python's environment."""
    for module in os.environ.get("LOADEDMODULES", "").split(":"):
        if re.search("mpi(?!l|4py)|mvapich", module, re.I):
            return f"the module {module}"
    found = (shutil.which("mpirun", path=folder) for folder in os.get_exec_path())
    return next((path for path in found if path and not _is_own(Path(path))), None)


def mismatches(library: str, file: Path | None) -> list[str]:
    """Warnings about the `library` of this version, which was loaded from the `file`."""
    found = []
    if launcher := shutil.which("mpirun") or shutil.which("mpiexec"):
        version = _version(launcher)
        families = _family(library), _family(version)
        releases = _release(library), _release(version)
        # Open MPI's launcher serves its own major release alone.
        foreign = families[0] != families[1] or (families[0] == "Open MPI" and len({*releases}) > 1)
        if foreign and None not in families:
            found.append(
                f"warning: {launcher} is another MPI's launcher ({version}), and would start "
                "ranks that cannot reach each other"
            )
    if file is not None and _is_own(file) and (site := _site_mpi()):
        found.append(
            f"warning: that MPI came with this Python environment, and hides the site's ({site}). "
            "It may not use a cluster's network: for more than one node, uninstall it and build "
            "mpi4py on the site's"
        )
    return found


def describe_mpi() -> list[str]:
    """Lines for `check`."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # RuntimeError: mpi4py 4 without a library
        return ["MPI: none, so parwri runs as one process"]
    library = MPI.Get_library_version().replace(",", "\n").splitlines()[0].strip("\0 ")
    library, file = " ".join(library.split()), _loaded_file()
    return [f"MPI: {library}" + f", from {file}" * bool(file), *mismatches(library, file)]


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


THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")


def node_memory() -> float:
    """Bytes of this node, or less where SLURM or a control group sets a limit."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    with suppress(ValueError, KeyError):
        limits.append(float(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or limits[0])
    with suppress(ValueError, KeyError):
        limits.append(
            float(os.environ["SLURM_MEM_PER_CPU"]) * int(os.environ["SLURM_CPUS_ON_NODE"]) * 2**20
            or limits[0]
        )
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for limit in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(float((Path("/sys/fs/cgroup") / limit).read_text()))
    return min(limits)


def requested_threads() -> int:
    """One BLAS thread a rank, unless the environment asks for more."""
    stated = (os.environ.get(name, "") for name in THREAD_VARIABLES)
    return next((int(value) for value in stated if value.isdigit() and int(value) > 0), 1)
