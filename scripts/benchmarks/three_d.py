"""3D: the salt example, the solvers on a smaller one, two large jobs against their projections,
and the job that NODES_JOB names against release 27453d9."""

import json
import os
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import bench
import numpy as np

import parwri
from parwri.parallel.launch import world
from parwri.result import model_error
from parwri.timing import clock

VARIANTS = {
    "dense fronts": {},
    "factorized at every step": {"reuse_factors": False},
    "single precision": {"precision": "single"},
    "MUMPS": {"name": "mumps"},
    "MUMPS, low_rank = 1e-5": {"low_rank": 1e-5},
}
LARGE = """grid = { dx = 50.0, dy = 50.0, dz = 50.0, nx = 88, ny = 88, nz = 35, free_surface = true }
model = { start = "start.npy", true = "true.npy", bounds = [1500.0, 4000.0] }
run = { report = false }
stage = [{ method = "fwi", frequencies = [5.0], iterations = 8 }]

[survey]
sources = { x = { first = 300.0, step = 750.0, count = 6 }, y = { first = 300.0, step = 750.0, count = 6 }, z = 200.0, carpet = true }
receivers = { x = { first = 50.0, step = 150.0, count = 29 }, y = { first = 50.0, step = 150.0, count = 29 }, z = 10.0, carpet = true }
"""  # noqa: E501


SURVEY = """grid = { dx = 50.0, dy = 50.0, dz = 50.0, nx = 60, ny = 60, nz = 16, free_surface = true }
data = { path = "data.h5", combine = false }
stage = [{ frequencies = [4.0], iterations = 2 }]
solver = { name = "mumps", teams = 1, group = 4 }

[model]
start = { value = 1500.0, gradient = 0.6 }
true = { value = 1500.0, gradient = 0.65 }
bounds = [1500.0, 4000.0]

[survey]
sources = { x = { first = 20.0, last = 2930.0, count = 400 }, y = { first = 20.0, last = 2930.0, count = 250 }, z = 10.0, carpet = true }
receivers = { x = { first = 220.0, step = 500.0, count = 6 }, y = { first = 320.0, step = 750.0, count = 4 }, z = 180.0, carpet = true }
"""  # noqa: E501


def halved(variant: str) -> dict:
    """The example at twice its spacing, for one frequency."""
    job, solver = bench.example("salt-3d"), VARIANTS[variant]
    job["grid"] = dict.fromkeys(("dx", "dy", "dz"), 100.0)
    job["model"] |= {key: {"path": job["model"][key], "spacing": 50.0} for key in ("start", "true")}
    return job | {"solver": solver, "stage": [{"frequencies": [2.5], "iterations": 12}]}


def run(name: str) -> None:
    comm = world()
    job = comm.on_root(lambda: halved(name))
    folder, began = comm.on_root(lambda: bench.fresh(name.replace(" ", ""))), time.perf_counter()
    result = parwri.invert(job, output=folder, comm=comm.mpi)
    row = {
        "run": name,
        "start": model_error(result.arrays["start/velocity"], result.arrays["true/velocity"]),
        "error": result.error,
        "seconds": round(time.perf_counter() - began),
        "of them factorizing": round(clock.read()["factorization"]),
        "factorizations": clock.counts["factorizations"],
        "peak of a rank (GB)": max(comm.gather(bench.peak_bytes())) / 1e9,
    }
    if comm.rank == 0:
        print(json.dumps(row))


def timed(name: str, tree: Path, job: Path, *settings: str) -> dict:
    """From start to exit of the program in `tree`."""
    folder = bench.fresh(name.replace(" ", "-"))
    keys = [word for setting in settings for word in ("--set", setting)]
    seconds, peak = bench.command(tree, "run", job, "--output", folder, *keys)
    error = f"{parwri.load_result(folder).error:.4f}"
    return {"run": name, "error": error, "seconds": round(seconds), "peak (GB)": peak / 1e9}


def salt() -> list[dict]:
    folder = bench.fresh("salt-3d-job")
    bench.command(bench.ROOT, "example", "salt-3d", "--output", folder)
    return [timed("salt-3d", bench.ROOT, folder / "job.toml")]


def nodes() -> list[dict]:
    """The job as it stands, and the release at its quickest."""
    if "NODES_JOB" not in os.environ:
        sys.exit("name a 3D job with a true model in NODES_JOB")
    job = Path(os.environ["NODES_JOB"]).resolve()
    bench.compile_in(bench.ROOT)
    rows = [timed("parwri", bench.ROOT, job)]
    with bench.release("27453d9") as old:
        bench.compile_in(old)
        rows.append(timed("27453d9", old, job, 'solver.precision="single"', "run.report=false"))
    return [row | {"ratio": row["seconds"] / rows[1]["seconds"]} for row in rows]


def large() -> list[dict]:
    """400,000 unknowns."""
    folder, (z, y, x) = bench.fresh("large-job"), 50.0 * np.indices((35, 88, 88))
    start, job = 1500 + 0.9 * z, folder / "job.toml"
    lens = np.exp(-((x - 2200) ** 2 + (y - 2000) ** 2 + 9 * (z - 700) ** 2) / 600**2)
    np.save(folder / "start.npy", start)
    np.save(folder / "true.npy", start * (1 - 0.06 * lens))
    job.write_text(LARGE)
    bench.compile_in(bench.ROOT)
    line = [sys.executable, "-m", "parwri", "check", str(job)]
    said = subprocess.check_output(line, env=bench.ENVIRONMENT, text=True)
    peak, minutes = (float(re.findall(f"{word} ([\\d.]+)", said)[0]) for word in ("rank:", "about"))
    projected = {"run": "check", "seconds": round(60 * minutes), "peak (GB)": peak}
    return [timed("large", bench.ROOT, job), projected]


def survey() -> list[dict]:
    """24 nodes and 100,000 shots on four ranks, which hold them as they would a huge survey."""
    folder = bench.fresh("survey-job")
    job, planned = folder / "job.toml", folder / "planned.toml"
    job.write_text(SURVEY)
    planned.write_text(SURVEY.replace('path = "data.h5", ', "").replace('name = "mumps", ', ""))
    bench.command(bench.ROOT, "model", planned, "--output", folder / "data.h5")
    line = [sys.executable, "-m", "parwri", "check", str(job), "--ranks", "4"]
    said = subprocess.check_output(line, env=bench.ENVIRONMENT, text=True)
    measured = bench.in_process(__file__, "--peak", job, ranks=4)
    return [measured | {"check (GB)": float(re.findall(r"rank: ([\d.]+)", said)[0])}]


def peak(job: str) -> None:
    comm = world()
    parwri.invert(job, output=comm.on_root(lambda: bench.fresh("survey")), comm=comm.mpi)
    most = max(comm.gather(bench.peak_bytes()))
    if comm.rank == 0:
        print(json.dumps({"peak (GB)": most / 1e9}))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        run(sys.argv[2])
    elif sys.argv[1:2] == ["--peak"]:
        peak(sys.argv[2])
    else:
        worker = partial(bench.in_process, __file__, "--worker")
        studies = {
            "salt": salt,
            "nodes": nodes,
            "large": large,
            "survey": survey,
            "options": lambda: [worker(name) for name in VARIANTS],
        }
        bench.main(__doc__, studies)
