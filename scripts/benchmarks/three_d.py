"""The 3D salt example against the first release, and the solvers on a smaller one."""

import json
import sys
import time
from functools import partial

import bench

import parwri
from parwri.parallel.launch import world
from parwri.result import model_error
from parwri.timing import clock

VARIANTS = {
    "dense fronts": ({}, {}),
    "single precision": ({"precision": "single"}, {}),
    "single precision, default method": ({"precision": "single"}, {"method": "auto"}),
    "MUMPS": ({"name": "mumps"}, {}),
    "MUMPS, low_rank = 1e-4": ({"low_rank": 1e-4}, {}),
}


def halved(variant: str) -> dict:
    """The example at twice its spacing, for one frequency."""
    job, (solver, stage) = bench.example("salt-3d"), VARIANTS[variant]
    job["grid"] = dict.fromkeys(("dx", "dy", "dz"), 100.0)
    job["model"] |= {key: {"path": job["model"][key], "spacing": 50.0} for key in ("start", "true")}
    return job | {
        "solver": solver,
        "stage": [{"frequencies": [2.5], "iterations": 12, "method": "irwri"} | stage],
    }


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


def against_release(ranks: int) -> list[dict]:
    """Each version's own example, from start to exit."""
    rows = []
    with bench.release() as old:
        for name, tree in (("parwri", bench.ROOT), ("first release", old)):
            folder = bench.fresh(f"salt-3d-{name.split()[-1]}")
            bench.command(tree, "example", "salt-3d", "--output", folder)
            seconds, peak = bench.command(
                tree, "run", folder / "job.toml", "--output", folder / "output", ranks=ranks
            )
            error = parwri.load_result(folder / "output").error
            rows.append(
                {"run": name, "error": error, "seconds": round(seconds), "peak (GB)": peak / 1e9}
            )
    return rows


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        run(sys.argv[2])
    else:
        worker = partial(bench.in_process, __file__, "--worker")
        studies = {
            "salt": partial(against_release, 0),
            "salt-two-ranks": partial(against_release, 2),
            "options": lambda: [worker(name) for name in VARIANTS],
        }
        bench.main(__doc__, studies)
