"""This module inspects how the program was launched: its ranks and its MPI library."""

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
# The variables in which Open MPI, MPICH's family and srun give the process count and the rank.
# mpirun may itself be running under srun, so it takes precedence.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def _mpi() -> Any:
    """Return mpi4py's MPI module, or raise ImportError."""
    try:
        from mpi4py import MPI
    except RuntimeError as error:  # mpi4py 4 raises this if it finds no library
        raise ImportError(str(error)) from None
    return MPI


def _library() -> str:
    return _mpi().Get_library_version().replace(",", "\n").splitlines()[0].strip("\0 ")


def _family(text: str) -> str | None:
    """Return the family of MPI that the `text` names. A family's launchers and libraries mix."""
    return next((name for name, mark in _FAMILIES.items() if re.search(mark, text, re.I)), None)


def _major_release(text: str) -> str | None:
    found = re.search(r"(\d+)\.\d+", text)
    return found and found[1]


def _loaded_file() -> Path | None:
    with suppress(OSError):
        maps = Path("/proc/self/maps").read_text()
        if found := re.search(r" (/.*/libmpi(?:ch|_cray|_abi)?\.so[.\d]*)$", maps, re.M):
            return Path(found[1])
    return None


def _version(launcher: str) -> str:
    """Return the first line of a launcher's version, or an empty string."""
    # A launcher refuses to answer inside a launch, so the variables of one are hidden from it.
    outside = {k: x for k, x in os.environ.items() if not k.startswith(("OMPI_", "PMI", "ORTE_"))}
    with suppress(OSError, subprocess.SubprocessError):
        line = [launcher, "--version"]
        done = subprocess.run(line, env=outside, capture_output=True, text=True, timeout=10)
        return done.stdout.strip().partition("\n")[0]
    return ""


def _in_environment(path: Path) -> bool:
    """Return whether pip or conda has put this file into this Python's environment."""
    separate = sys.prefix != sys.base_prefix or Path(sys.prefix, "conda-meta").is_dir()
    return separate and path.resolve().is_relative_to(Path(sys.prefix).resolve())


def _site_mpi() -> str | None:
    """Return the site's MPI: a loaded module, or a launcher outside this Python's environment."""
    for module in os.environ.get("LOADEDMODULES", "").split(":"):
        if re.search("mpi(?!l|4py)|mvapich", module, re.I):
            return f"the module {module}"
    found = (shutil.which("mpirun", path=folder) for folder in os.get_exec_path())
    return next((path for path in found if path and not _in_environment(Path(path))), None)


def mismatches(library: str, file: Path | None) -> list[str]:
    """Return warnings if the `library`, loaded from `file`, is not the launcher's or the site's."""
    found = []
    if launcher := shutil.which("mpirun") or shutil.which("mpiexec"):
        version = _version(launcher)
        families = _family(library), _family(version)
        releases = _major_release(library), _major_release(version)
        # Open MPI's launcher serves its own major release alone.
        foreign = families[0] != families[1] or (families[0] == "Open MPI" and len({*releases}) > 1)
        if foreign and None not in families:
            found.append(
                f"warning: {launcher} is another MPI's launcher ({version}), and would start "
                "ranks that cannot reach each other"
            )
    if file is not None and _in_environment(file) and (site := _site_mpi()):
        found.append(
            f"warning: that MPI came with this Python environment, and hides the site's ({site}). "
            "It may not use a cluster's network: for more than one node, uninstall it and build "
            "mpi4py on the site's"
        )
    return found


def describe_mpi() -> list[str]:
    """Return the lines that `check` prints about MPI."""
    try:
        library, file = " ".join(_library().split()), _loaded_file()
    except ImportError:
        return ["MPI: none, so parwri runs as one process"]
    return [f"MPI: {library}" + f", from {file}" * bool(file), *mismatches(library, file)]


def _drop_inherited_step() -> None:
    """Remove the launch variables that a command inherits from a shell that srun started."""
    # A script that wraps an MPI launch keeps them. It has PMI's variables too, and no terminal.
    names, own = os.environ, str(os.getpid())
    if names.get("SLURM_TASK_PID", own) == own or "SLURM_STEP_NUM_TASKS" not in names:
        return
    launcher = any(name.startswith(("OMPI_COMM_", "MPI_LOCALNRANKS")) for name in names)
    pmi = [name for name in names if name.startswith("PMI")]
    if not launcher and ("SLURM_PTY_PORT" in names or not pmi):
        for name in (*pmi, *(name for name in names if name.startswith("SLURM_STEP"))):
            del names[name]


def launched() -> tuple[int, int]:
    """Return the process count and this process's rank as the launcher gives them, or (1, 0)."""
    _drop_inherited_step()
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, 0


def alone() -> Any:
    """Return MPI's communicator of this process alone. Raise ImportError if there is no MPI."""
    return _mpi().COMM_SELF


def world() -> Comm:
    """Return the group of all ranks. Refuse launched processes that cannot reach each other."""
    count, _ = launched()
    try:
        comm = Comm(_mpi().COMM_WORLD)
    except ImportError as error:
        if count > 1:
            raise InputError(
                f"the launcher started {count} processes, but mpi4py does not load ({error}). "
                "Install mpi4py for this MPI, or run one process."
            ) from None
        return Comm()
    if count > 1 and comm.size == 1:  # each would do the whole job, and write the same files
        raise InputError(
            f"the launcher started {count} processes, but each is alone in its MPI world: the "
            f"launcher does not belong to the MPI that mpi4py uses ({_library()}). Use that MPI's "
            "mpirun, or give srun the matching --mpi option (see `srun --mpi=list`)."
        )
    return comm
