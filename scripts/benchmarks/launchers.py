"""The SLURM template's stop and requeue under each launcher. Run it under scripts/slurm-local.

MPICH and Intel MPI come from PyPI, each into an environment of its own. srun needs libpmix-dev.
"""

import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import bench
from resilience import JOB, difference, run

ROOT = Path(__file__).resolve().parents[2]
LAUNCHERS = {
    "open-mpi": (None, "mpirun --oversubscribe -n 2"),
    "srun": (None, "srun --mpi=pmix"),
    "mpich": ("mpich", "mpirun -n 2"),
    "intel": ("impi-rt", "mpirun -n 2"),
}
LONG = [
    "--set",
    "stage.method=irwri",
    "--set",
    "stage.iterations=100",
    "--set",
    "stage.tolerance.data=0",
]


def requeue(name: str) -> list[dict]:
    (package, launcher), folder, python = LAUNCHERS[name], bench.fresh(name), Path(sys.executable)
    if package:
        run([sys.executable, "-m", "venv", folder / "venv"])
        python = folder / "venv/bin/python"
        run([python, "-m", "pip", "install", "--no-compile", "--editable", ROOT, "mpi4py", package])
    job, log = folder / "job.toml", folder / "log"
    job.write_text(JOB)
    run([python, "-m", "parwri", "run", job, *LONG, "--output", folder / "reference"])
    path = f"{python.parent}:{bench.ENVIRONMENT['PATH']}"
    line = ["sbatch", "--parsable", "--ntasks=2", f"--output={log}", ROOT / "jobs/slurm/run.sbatch"]
    number = subprocess.check_output(
        [*line, job, folder / "output", *LONG],
        env=bench.ENVIRONMENT | {"PATH": path, "PARWRI_LAUNCHER": launcher},
        text=True,
    ).strip()
    signalled = False
    while run(["squeue", "--noheader", f"--jobs={number}"]):
        if not signalled and log.exists() and "iteration 1:" in log.read_text():
            signalled = run(["scancel", "--batch", "--signal=USR1", number]) == ""
        time.sleep(0.1)
    text = log.read_text()
    seen = {word: word in text for word in ("on 2 rank", "requeueing", "resuming")}
    return [{"launcher": name, **seen, "difference": difference(folder, "output")}]


if __name__ == "__main__":
    bench.main(__doc__, {name: partial(requeue, name) for name in LAUNCHERS})
