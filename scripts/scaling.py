"""Strong and weak scaling of one iteration, and a projection beyond the measured ranks.

Strong: two frequencies and fixed sources. Weak: the sources grow with the ranks.
Writes scaling.md, scaling.png, and machine.json for the job key `solver.machine`.
"""

import argparse
import json
import tempfile
from dataclasses import asdict, replace
from pathlib import Path

from benchmarks import bench
from matplotlib.figure import Figure

from parwri.job.schema import Job
from parwri.parallel.launch import world
from parwri.physics.grid import Grid
from parwri.planning.cost import Machine, Workload, seconds
from parwri.planning.meshes import full_mesh
from parwri.planning.planner import Planner
from parwri.solvers.choice import choose_backend
from parwri.timing import PHASES, clock

FREQUENCIES = [6.0, 7.0]


def measure(options: argparse.Namespace) -> None:
    comm = world()
    job = bench.surface_job(
        options.shape, options.sources, options.shape[-1] // 2, FREQUENCIES, options.iterations + 1
    )
    with tempfile.TemporaryDirectory(dir=options.output) as folder:
        # One checkpoint with all the duals, to time the I/O.
        job["run"] |= {
            "output": comm.broadcast(folder),
            "checkpoint_interval": 0.0,
            "figures": False,
        }
        phases = bench.timed_iterations(job, comm.mpi)
        phases["io"] = clock.read()["io"] / (options.iterations + 1)
        comm.gather(None)  # the folder stays until all ranks are done
    if comm.rank == 0:
        print(json.dumps(phases))


def project(options: argparse.Namespace, alone: dict) -> list[dict]:
    """The cost model, with each phase scaled to its measured time on one rank."""
    job = Job.model_validate({"grid": {"dx": 25.0, "dz": 25.0}, "model": {}})
    grid = Grid(tuple(options.shape), (25.0,) * len(options.shape), (0.0,) * len(options.shape))
    load = Workload(
        full_mesh(job, grid),
        len(FREQUENCIES),
        options.sources,
        options.shape[-1] // 2,
        "fwi",
    )
    backend, machine = choose_backend("auto", {}, grid.ndim), Machine()
    plans = {2**i: Planner(job, 2**i, float("inf"), 0, backend)(load) for i in range(11)}
    scale = {
        name: alone[name] / t if t else 1.0 for name, t in seconds(load, plans[1], machine).items()
    }
    fitted = replace(
        machine,
        factor_node=machine.factor_node * scale["factorization"],
        flops=machine.flops / scale["factorization"],
        pruned=machine.pruned * scale["solve"] / scale["factorization"],
        solve_node=machine.solve_node * scale["factorization"],
        field_node=machine.field_node * scale["other"],
    )
    (options.output / "machine.json").write_text(json.dumps(asdict(fitted), indent=1))
    times = {
        ranks: {name: t * scale[name] for name, t in seconds(load, plan, machine).items()}
        for ranks, plan in plans.items()
    }
    return [
        {
            "ranks": ranks,
            "seconds": sum(t.values()),
            "speed-up": sum(times[1].values()) / sum(t.values()),
        }
        | {
            "layout": f"{plans[ranks].layout}; {plans[ranks].form} form",
            "largest phase": max(t, key=t.get),
        }
        for ranks, t in times.items()
        if ranks >= 4
    ]


def plot(rows: list[dict], projection: list[dict], path: Path) -> None:
    figure = Figure(figsize=(13, 4), layout="constrained")
    *bars, curve = figure.subplots(1, 3)
    for axes, study in zip(bars, ("strong", "weak"), strict=True):
        chosen = [row for row in rows if row["study"] == study]
        for i, phase in enumerate(PHASES):
            below = [sum(row[p] for p in PHASES[:i]) for row in chosen]
            axes.bar(
                [str(row["ranks"]) for row in chosen],
                [row[phase] for row in chosen],
                bottom=below,
                label=phase,
            )
        axes.set(title=f"{study} scaling", xlabel="ranks", ylabel="seconds an iteration")
    bars[0].legend()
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("benchmarks/scaling"))
    parser.add_argument(
        "--ranks", type=int, default=2, help="the most; powers of two up to it are run"
    )
    parser.add_argument("--shape", type=int, nargs="+", default=[122, 384])
    parser.add_argument("--sources", type=int, default=48)
    parser.add_argument("--iterations", type=int, default=3)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return measure(options)
    options.output.mkdir(parents=True, exist_ok=True)
    rows, found = [], {}
    common = [
        "--worker",
        "--output",
        options.output,
        "--iterations",
        options.iterations,
        "--shape",
        *options.shape,
    ]
    for study in ("strong", "weak"):
        for ranks in (2**i for i in range(options.ranks.bit_length())):
            sources = options.sources * (ranks if study == "weak" else 1)
            if (ranks, sources) not in found:
                found[ranks, sources] = bench.in_process(
                    __file__, *common, "--sources", sources, ranks=ranks
                )
            phases, alone = found[ranks, sources], found[1, options.sources]
            total = sum(phases.values()) - phases["io"]
            speed = (sum(alone.values()) - alone["io"]) / total
            rows.append(
                {
                    "study": study,
                    "ranks": ranks,
                    "sources": sources,
                    **phases,
                    "total": total,
                    "speed-up": speed,
                }
            )
    projection = project(options, alone)
    text = (
        "Seconds an iteration, measured. `io` is one checkpoint, and is not in the total.\n\n"
        f"{bench.table(rows)}\n\nStrong scaling, a projection:\n\n{bench.table(projection)}\n"
    )
    (options.output / "scaling.md").write_text(text)
    plot(rows, projection, options.output / "scaling.png")
    print(text)


if __name__ == "__main__":
    main()
