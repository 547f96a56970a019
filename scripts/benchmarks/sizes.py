"""Time and memory as jobs grow, against what `parwri check` predicts."""

import json
import re
import sys
import time

import bench

from parwri.inputs.problem import prepare
from parwri.parallel.comm import Comm
from parwri.planning.cluster import assemble
from parwri.workflow.summary import summarize


def measure(shape: list[int], sources: int, receivers: int) -> dict:
    job = bench.surface_job(shape, sources, receivers, [8.0], 2)
    problem = prepare(job, inverting=True)
    with assemble(problem, Comm()) as cluster:
        line = next(line for line in summarize(problem, cluster).lines if line.startswith("memory"))
    sizes = {name: float(x) for name, x in re.findall(r"(rank|factors|duals):? ([\d.]+)", line)}
    phases = bench.timed_iterations(job)
    return {
        "grid": " × ".join(map(str, shape)),
        "seconds an iteration": sum(phases.values()),
        "peak (GB)": bench.peak_bytes() / 1e9,
        "predicted (GB)": sizes["rank"],
        "factors, wavefields and duals (GB)": sizes["factors"] + sizes["duals"],
    }


def grow(shapes: list[list[int]], sources: int, receivers: int) -> list[dict]:
    return [
        bench.in_process(__file__, "--worker", json.dumps([shape, sources, receivers]))
        for shape in shapes
    ]


def full_size() -> list[dict]:
    """The first three batches of jobs/bp-left-full.toml, then two iterations at 13 Hz."""
    bench.public_data()
    job, began = bench.load_job(bench.JOBS / "bp-left-full.toml"), time.perf_counter()
    job["stage"] = [
        job["stage"][0] | {"frequencies": [3.0, 3.5, 4.0, 4.5]},
        {"frequencies": [12.5, 13.0], "iterations": 2},
    ]
    result = bench.blind_run("bp-left-full", job | {"run": {"report": False}})[1]
    ends = {row["batch"]: row["seconds"] for row in result.history}
    rows = [
        {"batch": f"{b['frequencies']}", "ended at (s)": round(ends[b["batch"]])}
        for b in result.batches
    ]
    last = result.history[-1]["seconds"] - result.history[-2]["seconds"]
    whole = {
        "batch": "all",
        "ended at (s)": round(time.perf_counter() - began),
        "error": result.error,
    }
    return [*rows, whole | {"last iteration (s)": last, "peak (GB)": bench.peak_bytes() / 1e9}]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(measure(*json.loads(sys.argv[2]))))
    else:
        studies = {
            "2d": lambda: grow([[100, 300], [316, 949]], 64, 128),
            "3d": lambda: grow([[12, 20, 20], [24, 40, 40]], 16, 64),
        }
        bench.main(__doc__, studies | {"full-size": full_size})
