"""How a job scales with the ranks, and the cost model fitted to that.

The job is a file's, or a generated one with two frequencies. With --turns, the ranks take turns on
the cores there are, and the times are those of a core each, on a stated network.
Writes scaling.md, scaling.png, and machine.json for the job key `solver.machine`.
With --whole-run, a job file is timed unchanged from its files to its result, and nothing is fitted.
"""

import argparse
import cProfile
import json
import pstats
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path

from benchmarks import bench  # isort: skip
import numpy as np
from benchmarks import whole_run
from scipy.optimize import least_squares

from parwri import timing
from parwri.compiled import compile_all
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
        return bench.load_job(options.job[0])
    receivers = options.receivers or options.shape[-1] // 2
    return bench.surface_job(
        options.shape, options.sources * weak, receivers, [6.0, 7.0], options.iterations + 1
    )


@contextmanager
def profiled(path: Path) -> Iterator[None]:
    """Profile the block's CPU time, into a file for `pstats` and a listing beside it."""
    with cProfile.Profile(time.process_time) as profile:
        yield
    profile.dump_stats(path)
    with path.with_suffix(".txt").open("w") as file:
        for order in ("cumulative", "tottime"):
            pstats.Stats(profile, stream=file).strip_dirs().sort_stats(order).print_stats(100)


def measure(options: argparse.Namespace, comm: Comm) -> None:
    """Make one run on these ranks, and print rank 0's findings."""
    if options.whole_run:  # The compiled kernels are part of the program, as its modules are.
        compile_all(single=True)
    else:
        job = make_job(options, options.worker)
        bench.warm_up(comm)
    mpi, turns, started = comm.mpi, None, time.process_time()
    comm.gather(None)
    with ExitStack() as stack:
        if options.turns:
            from benchmarks.turns import taking_turns

            mpi, turns = stack.enter_context(taking_turns(mpi, options.latency, options.bandwidth))
        if options.profile is not None and comm.rank == min(options.profile, comm.size - 1):
            stack.enter_context(profiled(options.output / f"profile-{comm.size}.prof"))
        began = sum(timing.clock.read().values())
        if options.whole_run:
            job = options.job[options.worker - 1]
            found = whole_run.timed(job, options.set, options.folder, mpi)
        else:
            found = bench.timed_iterations(job, mpi)
        found |= {"run": sum(timing.clock.read().values()) - began, "start-up": started}
    if turns:
        calls = sum(sums["calls"] for sums in turns.traffic.values())
        found |= {"traffic": turns.traffic, "busy": turns.busy, "collectives": calls}
    ranks = comm.gather((found["run"], found.get("busy", 0.0), *bench.own_and_shared_bytes()))
    run, busy, own, libraries = np.array(ranks).T
    found |= {"run": run.max(), "busy": busy.mean(), "largest (GB)": (own + libraries).max() / 1e9}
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
    add("--job", type=Path, nargs="+", help="a job file, in place of the next four options")
    add("--shape", type=int, nargs="+", default=[122, 384])
    add("--sources", type=int, default=48)
    add("--receivers", type=int)
    add("--iterations", type=int, default=3)
    add(
        "--whole-run", action="store_true", help="several jobs make a weak study, one on each count"
    )
    add("--set", action="append", default=[], help="KEY=VALUE for a whole run, as in `parwri run`")
    add("--profile", type=int, metavar="RANK", help="profile this rank, on the stated counts alone")
    add("--turns", action="store_true")
    add("--latency", type=float, default=Machine.latency, help="s for each message")
    add("--bandwidth", type=float, default=Machine.bandwidth, help="bytes/s")
    add("--worker", type=int, help=argparse.SUPPRESS)
    add("--folder", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    jobs = len(options.job or [])
    if options.whole_run and not jobs:
        parser.error("--whole-run needs --job")
    if (jobs > 1 or options.set) and not options.whole_run:
        parser.error("--set and several jobs need --whole-run")
    if jobs > 1 and jobs != len(options.counts or []):
        parser.error("several jobs need as many --counts")
    return options


def runs_of(options: argparse.Namespace) -> list[tuple[str, int, int]]:
    """Return each run's study, its ranks, and its job's number or its multiple of the sources."""
    if len(options.job or []) > 1:
        return [("weak", ranks, job) for job, ranks in enumerate(options.counts, 1)]
    counts = set(options.counts or (2**i for i in range(options.ranks.bit_length())))
    runs = [("strong", n, 1) for n in sorted(counts | ({1} if options.profile is None else set()))]
    if not (options.job or options.counts):
        runs += [("weak", n, n) for n in sorted(counts - {1})]
    return runs


def run_once(options: argparse.Namespace, ranks: int, worker: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        line = *sys.argv[1:], "--worker", worker, "--folder", folder
        found = bench.in_process(__file__, *line, ranks=ranks)
        if options.whole_run:
            return found | whole_run.outcome(Path(folder), found["tasks"])
    return found | {"iteration": sum(found[name] for name in PHASES)}


def first_table(runs: list[dict], whole: bool) -> list[dict]:
    first, compared = runs[0], "run" if whole else "iteration"
    return [
        {name: run[name] for name in ("study", "ranks", *PHASES, "iteration")}
        | {"speed-up": first[compared] / run[compared], "run": run["run"]}
        | {"its speed-up": first["run"] / run["run"], "memory (GB)": run["memory (GB)"]}
        for run in runs
    ]


def traffic_table(run: dict) -> str:
    if not run.get("traffic"):
        return ""
    calls = bench.table([{"collective": name, **sums} for name, sums in run["traffic"].items()])
    return f"Rank 0's traffic in the run on {run['ranks']} ranks:\n\n{calls}\n\n"


def study(options: argparse.Namespace) -> str:
    """Make the runs, write the plot and any fitted machine, and return the text."""
    if options.whole_run:
        compile_all(single=True, lazy=True)  # so that the runs only load the kernels
    runs = [
        {"study": kind, "ranks": ranks} | run_once(options, ranks, worker)
        for kind, ranks, worker in runs_of(options)
    ]
    rows, picture = first_table(runs, options.whole_run), options.output / "scaling.png"
    how = "by ranks that take turns, and so without MUMPS" if options.turns else "as they ran"
    if options.profile is not None:
        how += ", and slowed by the profiler"
    if options.whole_run:
        whole_run.plot(runs, picture)
        return (
            f"Seconds of the whole run, measured {how}. The phases are rank 0's, an iteration is "
            f"its mean step, and the run is the slowest rank's:\n\n{bench.table(rows)}\n\n"
            f"{whole_run.tables(runs)}\n\n{traffic_table(runs[-1])}"
        )
    strong = [run for run in runs if run["study"] == "strong"]
    machine, projection = fit(options, strong)
    (options.output / "machine.json").write_text(json.dumps(asdict(machine), indent=1))
    plot(rows, projection, picture)
    return (
        f"Seconds of an iteration and of the whole run, measured {how}:\n\n{bench.table(rows)}\n\n"
        f"{traffic_table(strong[-1])}"
        f"The fitted cost model, a projection:\n\n{bench.table(projection)}\n"
    )


def main() -> None:
    if (options := arguments()).worker:
        comm = world()
        try:
            measure(options, comm)
        except Exception:  # The other ranks would wait for ever.
            traceback.print_exc()
            comm.abort(1)
            sys.exit(1)
        return
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "scaling.md").write_text(text := study(options))
    print(text)


if __name__ == "__main__":
    main()
