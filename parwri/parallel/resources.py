"""The memory and the threads that a rank may use."""

import os
from contextlib import suppress
from pathlib import Path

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
