"""What the benchmarks share. Import it first: it sets one BLAS thread before NumPy loads."""

import json
import os
import subprocess
import sys
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.update(OMPI_ALLOW_RUN_AS_ROOT="1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1")
# As it was before this process started MPI, inside whose environment no launcher runs.
ENVIRONMENT = dict(os.environ)


def public_data() -> Path:
    if "PARWRI_DATA" not in os.environ:
        sys.exit("Set PARWRI_DATA to the folder of public models (see docs/benchmarks.md).")
    return Path(os.environ["PARWRI_DATA"])


def output_folder(name: str) -> Path:
    folder = Path("benchmarks") / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def table(rows: list[dict]) -> str:
    """In Markdown."""
    names = list(dict.fromkeys(name for row in rows for name in row))

    def cell(value: object) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    lines = [
        names,
        ["---"] * len(names),
        *([cell(row.get(name, "")) for name in names] for row in rows),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def in_process(script: str, *arguments: object, ranks: int = 0) -> dict:
    """Run a script afresh, under mpirun if `ranks`, and read the JSON of its last line."""
    launcher = ["mpirun", "-n", str(ranks), "--oversubscribe"] if ranks else []
    line = [*launcher, sys.executable, script, *map(str, arguments)]
    done = subprocess.run(line, env=ENVIRONMENT, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def peak_bytes() -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def surface_job(
    shape: list[int], sources: int, receivers: int, frequencies: list[float], iterations: int
) -> dict:
    """A fast lens in a gradient on a 25 m grid, of any size and number of axes, for timings."""
    import numpy as np

    position = np.indices(shape) / np.reshape(shape, (-1, *[1] * len(shape)))
    start = 1500 + 2000 * position[0]
    true = start + 300 * np.exp(-np.sum((position - 0.5) ** 2, axis=0) / 0.02)

    def spread(count: int) -> dict:
        """On nodes: `count` along x, or about so many on a carpet."""
        each = round(count ** (1 / (len(shape) - 1)))
        axes = {
            name: 25.0 * np.linspace(1, n - 2, each).round()
            for name, n in zip("xy", shape[:0:-1], strict=False)
        }
        return {**axes, "z": 25.0, "carpet": True}

    return {
        "grid": {f"d{name}": 25.0 for name in "zxy"[: len(shape)]},
        "model": {"start": start, "true": true, "bounds": [1500.0, 4000.0]},
        "survey": {"sources": spread(sources), "receivers": spread(receivers)},
        "stage": [{"frequencies": frequencies, "iterations": iterations}],
        "run": {"report": False},
    }


def timed_iterations(job: dict, comm: object = None) -> dict:
    """Seconds of the mean iteration by phase, on rank 0. The first is left out."""
    import parwri
    from parwri.methods.irwri import IRWRI
    from parwri.timing import PHASES, clock

    step, spans = IRWRI.step, []

    def timed(method: IRWRI, iteration: int) -> object:
        before = clock.read()
        report = step(method, iteration)
        spans.append({name: t - before[name] for name, t in clock.read().items()})
        return report

    IRWRI.step = timed
    try:
        parwri.invert(job, comm=comm)
    finally:
        IRWRI.step = step
    spans = spans[1:] or spans
    return {name: sum(span[name] for span in spans) / len(spans) for name in PHASES}
