"""Time a job from its files to its result as `parwri run` makes it, for scripts/scaling.py."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from benchmarks import bench

import parwri
from parwri.cli import jobs
from parwri.cli.arguments import parser
from parwri.compiled import Kernel
from parwri.parallel.comm import Comm
from parwri.solvers import petsc
from parwri.timing import TASKS, clock
from parwri.workflow import checkpoints, preparation
from parwri.workflow import run as running
from parwri.workflow.ending import outcome as ending
from parwri.workflow.stopping import Stopper

# The tasks of the functions that lie outside parwri's own, or that are set apart from them here.
_LABELS = {
    (jobs, jobs._problem): "reading",
    (preparation, preparation.observe): "reading",
    (petsc, petsc.load): "loading",
    (Kernel, Kernel._compile): "loading",
    (running, running.summarize): "planning",
    (checkpoints, checkpoints.write_checkpoint): "checkpoints",
    (running, running.write_outputs): "writing and figures",
}
_ORDER = ("reading", "loading", "planning", *TASKS, "checkpoints", "writing and figures", "other")


def _within(owner: object, function: Callable, context: Callable) -> AbstractContextManager:
    """Return a patch that makes each call of the `owner`'s `function` within a new `context`."""

    def call(*arguments: object, **keywords: object) -> object:
        with context():
            return function(*arguments, **keywords)

    return mock.patch.multiple(owner, **{function.__name__: call})


def timed(job: Path, settings: list[str], folder: Path, mpi: object) -> dict:
    """Run the job into the `folder`, and return this rank's seconds by phase and by task."""
    line = ["run", str(job), "--output", str(folder), *(f"--set={each}" for each in settings)]
    arguments, phase, entered, found = parser().parse_args(line), clock.phase, Counter(), {}
    began, tasks = clock.read(), dict(clock.task_seconds)

    @contextmanager
    def noting_the_result() -> Iterator[None]:
        yield
        found["until result.h5"] = sum(clock.read().values()) - sum(began.values())

    def counted(name: str) -> object:
        entered[name] += 1
        return phase(name)

    with ExitStack() as stack:
        for target, task in _LABELS.items():
            stack.enter_context(_within(*target, lambda task=task: clock.task(task)))
        stack.enter_context(_within(ending, ending.write_result, noting_the_result))
        stack.enter_context(mock.patch.object(clock, "phase", counted))
        jobs.run(arguments, Comm(mpi), Stopper())
    phases = {name: t - began[name] for name, t in clock.read().items()}
    found["tasks"] = {name: t - tasks.get(name, 0) for name, t in clock.task_seconds.items()}
    found["busy"] = sum(phases.values()) - phases["communication"]
    return found | phases | {"collectives": entered["communication"]}


def outcome(folder: Path, tasks: dict[str, float]) -> dict:
    """Return what the result in the `folder` adds to the timings."""
    result = parwri.load_result(folder)
    found = {"velocity": result.velocity, "iterations": len(result.history)}
    found |= {"iteration": tasks.get("steps", 0.0) / max(len(result.history), 1)}
    if "true/velocity" in result.arrays:
        found["model error"] = f"{result.error:.5f}"
    return found


def _by_task(runs: list[dict]) -> dict[str, list[float]]:
    """Return each task's seconds in each run, without the tasks that took none."""
    names = dict.fromkeys([*_ORDER, *(name for run in runs for name in run["tasks"])])
    seconds = {name: [run["tasks"].get(name, 0.0) for run in runs] for name in names}
    return {name: each for name, each in seconds.items() if max(each) >= 1e-3}


def tables(runs: list[dict]) -> str:
    """Return the seconds by task and the other figures of the runs, in Markdown."""
    counts = [f"on {run['ranks']}" for run in runs]
    tasks = [
        {"task": name} | dict(zip(counts, seconds, strict=True))
        for name, seconds in _by_task(runs).items()
    ]
    names = "start-up", "until result.h5", "busy", "collectives", "largest (GB)", "memory (GB)"
    rows, first = [], runs[0]["velocity"]
    for run in runs:
        row = {name: run[name] for name in (*names, "iterations", "model error") if name in run}
        if run["study"] == "strong":
            row["difference"] = np.linalg.norm(run["velocity"] - first) / np.linalg.norm(first)
        rows.append({"rank count": run["ranks"]} | row)
    return (
        "Rank 0's seconds by task, with its waiting. Reading includes modelling the data of a job "
        f"that has none. Loading is of PETSc and of rare kernels:\n\n{bench.table(tasks)}\n\n"
        "Start-up is the processor time of loading Python and parwri, which the run leaves out. "
        "Busy is a rank's mean time without waiting. The collectives are rank 0's, with its "
        "messages to single ranks. The memory is the largest peak of a rank, and the sum with the "
        f"libraries once. The difference is from the first row's model:\n\n{bench.table(rows)}"
    )


def plot(runs: list[dict], path: Path) -> None:
    """Draw the speed-up, and each task's share of the time."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4), layout="constrained")
    curve, bars = figure.subplots(1, 2)
    ranks, seconds = np.array([[run["ranks"], run["run"]] for run in runs]).T
    weak = runs[0]["study"] == "weak"
    curve.loglog(ranks, seconds[0] / seconds, "o-", label="measured")
    curve.loglog(ranks, np.ones(len(runs)) if weak else ranks / ranks[0], "k:", label="ideal")
    curve.set(xlabel="ranks", ylabel="weak efficiency" if weak else "speed-up of the whole run")
    curve.set_xticks(ranks, [f"{n:.0f}" for n in ranks])
    curve.legend()
    tasks = _by_task(runs)
    shares = np.array(list(tasks.values())) / np.sum(list(tasks.values()), axis=0)
    names = [f"{n:.0f}\n{t:.3g} s" for n, t in zip(ranks, seconds, strict=True)]
    for i, (task, top) in enumerate(zip(tasks, shares.cumsum(axis=0), strict=True)):
        bars.bar(names, shares[i], bottom=top - shares[i], label=task, color=colormaps["tab20"](i))
    bars.set(xlabel="ranks", ylabel="share of the run on rank 0")
    bars.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path)
