"""Which MPI library is in use, and whether the launcher and the site have another."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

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
