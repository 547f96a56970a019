"""parwri against plain IR-WRI, Deepwave and the arithmetic limit, each in a process on one core."""

import json
import sys
import time

import bench
import numpy as np
import plain_irwri

import parwri
from parwri.inputs.problem import prepare
from parwri.result import model_error
from parwri.solvers.ordering import factor_size
from parwri.timing import clock

LARGE, SOURCES = (264, 681), 108  # nodes, with the absorbing layers
PLAIN = {"scipy": plain_irwri.scipy_lu, "mumps": plain_irwri.mumps_lu}


def whole_run(contender: str) -> dict:
    """The errors of bp-central, each with the time of day at which it was reached."""
    job, curve = bench.case("bp-central"), []
    if contender == "parwri":
        began, result = time.time(), parwri.invert(job, output=bench.fresh("speed"))
        curve = [(began + row["seconds"], row["model_error"]) for row in result.history]
        return {"curve": curve, "solving": clock.read()["factorization"] + clock.read()["solve"]}
    problem = prepare(job, inverting=True)

    def report(velocity: np.ndarray) -> None:
        curve.append((time.time(), model_error(velocity, problem.earth.true.velocity)))

    if contender == "deepwave":
        import time_domain

        time_domain.invert(problem, report)
    else:
        for velocity, _ in plain_irwri.iterate(problem, PLAIN[contender]):
            report(velocity)
    return {"curve": curve}


def one_iteration(contender: str) -> dict:
    """MUMPS and parwri leave out their first iteration, with its analysis."""
    shape, count = [n - 20 for n in LARGE], {"scipy": 1, "mumps": 2}.get(contender, 3)
    job = bench.surface_job(shape, SOURCES, shape[1] - 2, [8.0], count)
    if contender == "parwri, new factors":
        return bench.timed_iterations(bench.staged(job, reuse=1))
    if contender == "parwri, mean of 12":
        return bench.timed_iterations(bench.staged(job, iterations=13))
    *_, (_, seconds) = plain_irwri.iterate(prepare(job, inverting=True), PLAIN[contender])
    return {"all": seconds}


def inversion() -> list[dict]:
    runs = {}
    for contender in ("parwri", "mumps", "deepwave"):
        began = time.time()
        found = bench.in_process(__file__, "--worker", "whole_run", contender)
        runs[contender] = found | {"seconds": time.time() - began}
        runs[contender]["curve"] = np.array(found["curve"]) - [began, 0]
    peer, rows = runs["deepwave"]["curve"][:, 1].min(), []
    for contender, run in runs.items():
        times, errors = run["curve"].T
        row = {
            "contender": contender,
            "start to exit (s)": round(run["seconds"]),
            "error": errors[-1],
        }
        for level in (0.06, peer):
            row[f"s to {level:.3f}"] = (
                times[errors <= level][0] if errors.min() <= level else "never"
            )
        if "solving" in run:
            row["time / factorizations and solves"] = run["seconds"] / run["solving"]
        rows.append(row)
    return rows


def zgemm_rate() -> float:
    a, best = np.ones((1200, 1200), complex), np.inf
    for _ in range(3):
        began = time.perf_counter()
        a @ a
        best = min(best, time.perf_counter() - began)
    return 8 * len(a) ** 3 / best


def iteration() -> list[dict]:
    rows = []
    for contender in ("scipy", "mumps", "parwri, new factors", "parwri, mean of 12"):
        phases = bench.in_process(__file__, "--worker", "one_iteration", contender)
        rows.append({"contender": contender, "seconds": (total := sum(phases.values()))})
        if "solve" in phases:
            outside = 1 - (phases["factorization"] + phases["solve"]) / total
            rows[-1]["outside factorization and solves"] = f"{outside:.0%}"
    (entries, work), rate = factor_size(LARGE, 2), zgemm_rate()
    flops = 8 * (work / 2 + entries * SOURCES)  # Cholesky does half of LU's work
    return [*rows, {"contender": f"limit at {rate / 1e9:.0f} GF/s", "seconds": flops / rate}]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps(globals()[sys.argv[2]](sys.argv[3])))
    else:
        bench.main(__doc__, {"inversion": inversion, "iteration": iteration})
