"""parwri against its last release, plain IR-WRI and the arithmetic limit, each on one core."""

import json
import sys
import time
from functools import partial
from pathlib import Path

import bench
import numpy as np
import plain_irwri

import parwri
from parwri.inputs.problem import prepare
from parwri.result import model_error
from parwri.solvers.ordering import factor_size

LARGE, SOURCES = (264, 681), 108  # nodes, with the absorbing layers
ROOT = bench.ROOT
# What a plain `pip install .` lacks.
BARE = "import sys; sys.modules.update(petsc4py=None, mpi4py=None); "


def command_line(case: str, tree: Path, prelude: str = "") -> tuple[float, float]:
    """Seconds from start to exit of `parwri run` with the package in `tree`, and the error."""
    folder = bench.fresh(f"{case}-{'now' if tree == ROOT else 'release'}")
    job = bench.JOBS / f"{case}.toml"
    seconds, _ = bench.command(tree, "run", job, "--output", folder, prelude=prelude)
    return seconds, parwri.load_result(folder).error


def plain(case: str) -> dict:
    problem = prepare(bench.case(case), inverting=True)
    *_, (velocity, _) = plain_irwri.iterate(problem, plain_irwri.mumps_lu)
    return {"error": model_error(velocity, problem.earth.true.velocity)}


def whole(case: str) -> list[dict]:
    bench.compile_in(ROOT)
    found = {"parwri": command_line(case, ROOT)}
    with bench.release("27453d9") as old:
        bench.compile_in(old)
        found["release 27453d9"] = command_line(case, old)
    if case == "bp-central":
        found["with no MPI or PETSc"] = command_line(case, ROOT, BARE)
        began, error = time.perf_counter(), bench.in_process(__file__, "--worker", "plain", case)
        found["plain IR-WRI on MUMPS"] = time.perf_counter() - began, error["error"]
    return [
        {"run": f"{case}, {name}", "seconds": round(t), "error": e, "ratio": t / found["parwri"][0]}
        for name, (t, e) in found.items()
    ]


def zgemm_rate() -> float:
    a, best = np.ones((1200, 1200), complex), np.inf
    for _ in range(3):
        began = time.perf_counter()
        a @ a
        best = min(best, time.perf_counter() - began)
    return 8 * len(a) ** 3 / best


def one_iteration(method: str) -> dict:
    shape = [n - 20 for n in LARGE]
    job = bench.surface_job(shape, SOURCES, shape[1] // 2, [8.0], 6 if method == "auto" else 7)
    job["solver"] = {"reuse_factors": False}
    return bench.timed_iterations(bench.staged(job, method=method))


def iteration() -> list[dict]:
    """Without reuse, the default factorizes once and makes two half solves a source. IR-WRI makes
    four, and every sixth iteration it factorizes and makes two for each receiver."""
    (entries, work, *_), rate, rows = factor_size(LARGE, 1), zgemm_rate(), []
    flops = {
        "auto": 8 * (work + entries * SOURCES),
        "irwri": 8 * ((work + entries * (LARGE[1] - 20) // 2) / 6 + 2 * entries * SOURCES),
    }
    for method, count in flops.items():
        phases = bench.in_process(__file__, "--worker", "one_iteration", method)
        total = sum(phases.values())
        outside = 1 - (phases["factorization"] + phases["solve"]) / total
        rows.append(
            {
                "method": method,
                "seconds": total,
                f"times its flops at {rate / 1e9:.0f} GF/s": total * rate / count,
                "outside factorization and solves": f"{outside:.0%}",
            }
        )
    return rows


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(globals()[sys.argv[2]](sys.argv[3])))
    else:
        cases = {name: partial(whole, name) for name in ("bp-central", "marmousi", "overthrust")}
        bench.main(__doc__, cases | {"iteration": iteration})
