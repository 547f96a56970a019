"""The memory and the threads that a rank may use.

This module loads no NumPy, since the command line must set the count of threads before that loads.
"""

import os
from contextlib import suppress
from pathlib import Path

THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")


def node_memory() -> float:
    """Return this node's memory in bytes, or any lower limit of SLURM or a control group."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    with suppress(ValueError, KeyError):
        limits.append(float(os.environ["SLURM_MEM_PER_NODE"]) * 2**20 or limits[0])
    with suppress(ValueError, KeyError):
        cpus = int(os.environ["SLURM_CPUS_ON_NODE"])
        limits.append(float(os.environ["SLURM_MEM_PER_CPU"]) * cpus * 2**20 or limits[0])
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for limit in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(float((Path("/sys/fs/cgroup") / limit).read_text()))
    return min(limits)


def requested_threads() -> int:
    """Return the BLAS threads per rank: one, unless the environment asks for more."""
    stated = (os.environ.get(name, "") for name in THREAD_VARIABLES)
    return next((int(value) for value in stated if value.isdigit() and int(value) > 0), 1)
