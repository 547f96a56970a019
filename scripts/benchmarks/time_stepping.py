"""Time stepping: a gradient of field size against its projection, where it crosses the direct
solver, and the job that NODES_JOB names on both engines."""

import json
import os
import re
import subprocess
import sys
import time
from unittest import mock

import bench
import numpy as np

import parwri
from parwri.fitting import LeastSquares
from parwri.inputs.problem import prepare
from parwri.misfits.least_squares import Misfit
from parwri.parallel.comm import Comm
from parwri.result import model_error
from parwri.simulation.stepping import compiler
from parwri.timing import clock

WIDTHS = 24, 36, 52, 72  # nodes along x and y, with half as many in depth
SOURCES, REUSE = 4, 8


def field_job() -> str:
    """The grid and the 400,000 shots of jobs/plan-nodes.toml, with two nodes and one step.

    The time damping is the default of 8 s records.
    """
    text = (bench.JOBS / "plan-nodes.toml").read_text().partition("[solver]")[0]
    text = re.sub("receivers = .*", "receivers = { x = [7e3, 8.8e3], y = 7870.0, z = 180.0 }", text)
    stage = 'method = "fwi"\nfrequencies = [5.0, 6.0]\niterations = 1\ntime_damping = 0.375\n'
    run = "report = false\nfigures = false\n"
    return f'{text}[solver]\nname = "time"\n[run]\n{run}[[stage]]\n{stage}'


def measured_run(path: str) -> dict:
    """Run a job. Its last gradient is a plain one, of a forward and an adjoint run a source."""
    evaluate, spans = Misfit.__call__, []

    def timed(*arguments: object) -> object:
        before = time.perf_counter(), clock.counts["cell updates"], clock.counts["solves"]
        found = evaluate(*arguments)
        after = time.perf_counter(), clock.counts["cell updates"], clock.counts["solves"]
        spans.append(np.subtract(after, before).tolist())
        print("seconds, cell updates and runs of a gradient:", *spans[-1], file=sys.stderr)
        return found

    began = time.perf_counter()
    with mock.patch.object(Misfit, "__call__", timed):
        parwri.invert(path)
    seconds, updates, runs = spans[-1]
    whole = {"run (min)": (time.perf_counter() - began) / 60, "GB": bench.peak_bytes() / 1e9}
    return {"gradient (s)": seconds, **whole, "runs": runs, "cell updates/s": updates / seconds}


def bare_devito(shape: tuple[int, ...] = (108, 332, 332), steps: int = 50) -> float:
    """Cell updates a second of the same order of stencil, with no layers, sources or sums."""
    devito = compiler.load()
    grid = devito.Grid(shape)
    u = devito.TimeFunction(name="u", grid=grid, time_order=2, space_order=8)
    gain = devito.Function(name="gain", grid=grid)
    u.data[:], gain.data[:] = 1.0, 1e-7
    operator = devito.Operator(devito.Eq(u.forward, 2 * u - u.backward + gain * u.laplace))
    operator.apply(time_M=1)
    began = time.perf_counter()
    operator.apply(time_M=steps - 1)
    return steps * np.prod(shape) / (time.perf_counter() - began)


def gradient() -> list[dict]:
    path = bench.fresh("stepped-gradient") / "job.toml"
    path.write_text(field_job())
    line = [sys.executable, "-m", "parwri", "check", path]
    text = subprocess.check_output(line, env=bench.ENVIRONMENT, text=True)
    patterns = {
        "gradient (s)": r"costliest batch: about (\S+) s",
        "run (min)": r"time: about (\S+) min",
        "GB": r"memory per rank: (\S+) GB",
    }
    projected = {name: float(re.search(pattern, text)[1]) for name, pattern in patterns.items()}
    return [
        {"": "check's projection"} | projected,
        {"": "measured"} | bench.in_process(__file__, "--run", path),
        {"": "a bare Devito loop", "cell updates/s": bare_devito()},
    ]


def one_gradient(width: int, name: str) -> tuple[float, float]:
    """Seconds of any factorization, and of the rest of a gradient for each source.

    The velocity rises from 1500 to 3500 m/s. The slowest wave has five nodes, and the damping is
    that of a record in which it crosses the model one and a half times.
    """
    job = bench.surface_job([width // 2, width, width], SOURCES, 100, [12.0], 1)
    job["grid"]["free_surface"] = True
    job["stage"][0]["time_damping"] = 3 / (1.5 * np.sqrt(2) * 25 * width / 1500)
    job["solver"] = {"name": name, "precision": "single"}
    job["model"]["true"] = job["model"]["start"]
    with LeastSquares(prepare(job, inverting=True), Comm()) as problem:
        before = clock.read()
        problem.gradient(1.01 * problem.start)
        spent = {phase: seconds - before[phase] for phase, seconds in clock.read().items()}
    first = spent.pop("factorization") + spent.pop("assembly")
    return first, sum(spent.values()) / SOURCES


def crossing() -> list[dict]:
    rows = []
    for width in WIDTHS:
        (first, each), (_, stepped) = (one_gradient(width, name) for name in ("fronts", "time"))
        times = {"factorization (s)": first, "solves (s)": each, "two runs (s)": stepped}
        even = first / (stepped - each)
        rows.append({"cells": width**3 // 2} | times | {"even at sources": even})
    draw_crossing(rows)
    return rows


def draw_crossing(rows: list[dict]) -> None:
    from matplotlib.figure import Figure

    cells, first, each, stepped, even = np.array([list(row.values()) for row in rows]).T
    figure = Figure((9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.loglog(cells, first, "o-", color="C0", label="one factorization")
    left.loglog(cells, each, "s-", color="C0", mfc="white", label="its solves, for each source")
    left.loglog(cells, stepped, "o-", color="C1", label="time stepping, for each source")
    left.set(xlabel="cells of the grid", ylabel="seconds of one gradient")
    right.loglog(cells, even, "o-", color="k", label="new factors for each gradient")
    right.loglog(cells, even / REUSE, "o--", color="k", label=f"factors serve {REUSE} gradients")
    right.set(xlabel="cells of the grid", ylabel="sources at which both take as long")
    right.text(0.03, 0.62, "factorizing\nis quicker", transform=right.transAxes, color="C0")
    right.text(
        0.97, 0.05, "time stepping is quicker", transform=right.transAxes, color="C1", ha="right"
    )
    for axes in (left, right):
        axes.legend(frameon=False, loc="upper left", fontsize=9)
    figure.savefig(bench.OUTPUT / "engines.png", dpi=100)


def nodes() -> list[dict]:
    rows = []
    for name in ("fronts", "time"):
        folder = bench.fresh(f"nodes-{name}")
        flags = "--output", folder, f"--set=solver.name={name}"
        seconds, peak = bench.command(bench.ROOT, "run", os.environ["NODES_JOB"], *flags)
        result = parwri.load_result(folder)
        start = model_error(result.arrays["start/velocity"], result.arrays["true/velocity"])
        errors = {"start": start, "error": result.error}
        rows.append({"engine": name} | errors | {"seconds": round(seconds), "GB": peak / 1e9})
    return rows


if __name__ == "__main__":
    if sys.argv[1:2] == ["--run"]:
        print(json.dumps(measured_run(sys.argv[2])))
    else:
        bench.main(__doc__, {"gradient": gradient, "crossing": crossing, "nodes": nodes})
