"""How a job scales with the ranks, and the cost model fitted to that.

The job is a file's, or a generated one with two frequencies. With --turns, the ranks take turns on
the cores there are, and the times are those of a core each, on a stated network.
Writes scaling.md, scaling.png, and machine.json for the job key `solver.machine`.
"""

import argparse
import json
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from unittest import mock

from benchmarks import bench  # isort: skip
import numpy as np
from scipy.optimize import least_squares

from parwri import timing
from parwri.inputs.problem import prepare
from parwri.parallel.comm import Comm
from parwri.parallel.launch import world
from parwri.planning.cluster import assemble
from parwri.planning.cost import CostModel, Machine
from parwri.planning.workload import Share
from parwri.workflow.preparation import batch_planner

PHASES = [name for name in timing.PHASES if name != "io"]
FITTED = (
    "flops",
    "memory",
    "factor_node",
    "solve_node",
    "sweep_node",
    "field_node",
    "whole_node",
    "model_node",
    "call",
)


def make_job(options: argparse.Namespace, weak: int = 1) -> dict:
    if options.job:
        return bench.load_job(options.job)
    receivers = options.receivers or options.shape[-1] // 2
    return bench.surface_job(
        options.shape, options.sources * weak, receivers, [6.0, 7.0], options.iterations + 1
    )


def measure(options: argparse.Namespace) -> None:
    comm, job, turns = world(), make_job(options, options.worker), None
    bench.warm_up(comm)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        mpi = comm.mpi
        if options.turns:
            from benchmarks.turns import TakingTurns, Turns

            turns = Turns(mpi, Path(comm.broadcast(folder)), options.latency, options.bandwidth)
            mpi = TakingTurns(mpi, turns)
            stack.enter_context(mock.patch("parwri.timing.time", turns))
        began = sum(timing.clock.read().values())
        found = bench.timed_iterations(job, mpi)
        found["run"] = sum(timing.clock.read().values()) - began
        if turns:
            Comm(mpi).gather(None)
            turns.give()
            found["traffic"] = turns.traffic
        own, libraries = np.array(comm.gather(bench.own_and_shared_bytes())).T
    if comm.rank == 0:
        print(json.dumps(found | {"memory (GB)": (own.sum() + libraries.max()) / 1e9}))


def fit(options: argparse.Namespace, rows: list[dict]) -> tuple[Machine, list[dict]]:
    """The machine that best explains the phases of the last batch, and what it predicts."""
    problem = prepare(make_job(options), inverting=True)
    survey = problem.survey.swapped() if problem.reciprocal(problem.survey) else problem.survey
    load, plans = batch_planner(problem, survey).batches()[-1].workloads[0], {}
    for ranks in {*(row["ranks"] for row in rows), *(2**i for i in range(11))}:
        with assemble(problem, Comm(), ranks, 1) as cluster:
            plans[ranks] = cluster.planner(load)
    first = Machine(latency=options.latency, bandwidth=options.bandwidth)

    def machine(logs: np.ndarray) -> Machine:
        return replace(
            first,
            **{n: getattr(first, n) * float(np.exp(x)) for n, x in zip(FITTED, logs, strict=True)},
        )

    def misses(logs: np.ndarray) -> list[float]:
        found = list(0.03 * logs)  # what the measurements leave open stays as it was
        for row in rows:
            phases = CostModel(Share(load, plans[row["ranks"]]), machine(logs)).phases()
            found += [(t - row[name]) / row["iteration"] / 2 for name, t in phases.items()]
            found.append(sum(phases.values()) / row["iteration"] - 1)
        return found

    best = machine(least_squares(misses, np.zeros(len(FITTED))).x)
    times = {n: CostModel(Share(load, plan), best).phases() for n, plan in sorted(plans.items())}
    return best, [
        {
            "ranks": n,
            "iteration": sum(t.values()),
            "speed-up": sum(times[1].values()) / sum(t.values()),
        }
        | {"layout": str(plans[n].layout), "largest phase": max(t, key=t.get)}
        for n, t in times.items()
    ]


def plot(rows: list[dict], projection: list[dict], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4), layout="constrained")
    bars, curve = figure.subplots(1, 2)
    names = [f"{row['ranks']}\n{row['study']}" for row in rows]
    shares = np.array([[row[phase] / row["iteration"] for row in rows] for phase in PHASES])
    for phase, share, top in zip(PHASES, shares, shares.cumsum(axis=0), strict=True):
        bars.bar(names, share, bottom=top - share, label=phase)
    bars.set(xlabel="ranks", ylabel="share of an iteration on rank 0")
    bars.legend()
    for points, style, label in (
        ([r for r in rows if r["study"] == "strong"], "o-", "measured"),
        (projection, "x--", "projection"),
    ):
        curve.loglog(
            [p["ranks"] for p in points], [p["speed-up"] for p in points], style, label=label
        )
    curve.set(xlabel="ranks", ylabel="speed-up")
    curve.legend()
    figure.savefig(path)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--output", type=Path, default=Path("benchmarks/scaling"))
    add("--ranks", type=int, default=2, help="the most; powers of two up to it are run")
    add("--counts", type=int, nargs="+", help="run these rank counts instead, and no weak study")
    add("--job", type=Path, help="a job file of one batch, in place of the next four")
    add("--shape", type=int, nargs="+", default=[122, 384])
    add("--sources", type=int, default=48)
    add("--receivers", type=int)
    add("--iterations", type=int, default=3)
    add("--turns", action="store_true")
    add("--latency", type=float, default=Machine.latency, help="s for each message")
    add("--bandwidth", type=float, default=Machine.bandwidth, help="bytes/s")
    add("--worker", type=int, help=argparse.SUPPRESS)
    return parser.parse_args()


def main() -> None:
    if (options := arguments()).worker:
        return measure(options)
    options.output.mkdir(parents=True, exist_ok=True)
    counts = sorted({1, *(options.counts or (2**i for i in range(options.ranks.bit_length())))})
    runs = [("strong", n) for n in counts]
    runs += [("weak", n) for n in counts[1:] if not (options.job or options.counts)]
    rows, traffic = [], {}
    for study, ranks in runs:
        found = bench.in_process(
            __file__, *sys.argv[1:], "--worker", ranks if study == "weak" else 1, ranks=ranks
        )
        row = {"study": study, "ranks": ranks} | {name: found[name] for name in PHASES}
        row["iteration"] = sum(found[name] for name in PHASES)
        alone = rows[0] if rows else row | found
        row |= {"speed-up": alone["iteration"] / row["iteration"], "run": found["run"]}
        rows.append(
            row | {"its speed-up": alone["run"] / found["run"], "memory (GB)": found["memory (GB)"]}
        )
        traffic = found.get("traffic", {}) if study == "strong" else traffic
    machine, projection = fit(options, [row for row in rows if row["study"] == "strong"])
    how = "by ranks that take turns" if options.turns else "as they ran"
    text = (
        f"Seconds of an iteration and of the whole run, measured {how}:\n\n{bench.table(rows)}\n\n"
    )
    if traffic:
        calls = bench.table([{"collective": name, **sums} for name, sums in traffic.items()])
        text += f"Rank 0's traffic in the run on {counts[-1]} ranks:\n\n{calls}\n\n"
    text += f"The fitted cost model, a projection:\n\n{bench.table(projection)}\n"
    (options.output / "scaling.md").write_text(text)
    (options.output / "machine.json").write_text(json.dumps(asdict(machine), indent=1))
    plot(rows, projection, options.output / "scaling.png")
    print(text)


if __name__ == "__main__":
    main()
