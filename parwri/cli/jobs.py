"""`parwri run`, `parwri model` and `parwri check` take a job file, and run on all ranks."""

import os
from argparse import Namespace
from contextlib import closing
from functools import partial
from pathlib import Path

from parwri.display import Display
from parwri.errors import RunError
from parwri.inputs.problem import Problem, prepare
from parwri.modelling.synthetic import write_modelled
from parwri.parallel.comm import Comm, led_by_root
from parwri.parallel.launch import describe_mpi
from parwri.planning.cluster import assemble
from parwri.workflow.run import invert
from parwri.workflow.stopping import Stopper
from parwri.workflow.summary import summarize


def _problem(arguments: Namespace, world: Comm, inverting: bool) -> Problem:
    read = partial(prepare, arguments.job, inverting=inverting, settings=arguments.set)
    return led_by_root(world, lambda sharing: read(sharing=sharing))


def run(arguments: Namespace, world: Comm, stopper: Stopper) -> None:
    problem = _problem(arguments, world, inverting=True)
    folder = arguments.output or Path(problem.job.run.output or f"{arguments.job.stem}-output")
    path = folder / "result.h5"
    with closing(Display(world.rank == 0)) as display:
        result = invert(problem, world, display, stopper, folder, arguments.resume)
        display.log(f"wrote {path}")
    with world.sharing_errors():
        if result.status == "diverged":
            raise RunError(f"every batch diverged, so {path} holds the starting model")


def model(arguments: Namespace, world: Comm, stopper: Stopper) -> None:
    problem = _problem(arguments, world, inverting=False)
    write_modelled(problem, world, arguments.output, Display(world.rank == 0).log)


def check(arguments: Namespace, world: Comm, stopper: Stopper) -> None:
    problem = _problem(arguments, world, inverting=True)
    ranks, per_node = arguments.ranks, arguments.ranks_per_node
    if ranks and not per_node:
        per_node = min(ranks, os.cpu_count() or 1)
    with assemble(problem, world, ranks, per_node) as cluster:
        lines = world.on_root(lambda: summarize(problem, cluster, advising=True).lines)
    lines += world.on_root(describe_mpi)
    if per_node and not problem.job.solver.memory:
        lines.append(
            f"memory is planned for {per_node} ranks on each node like this one (--ranks-per-node)"
        )
    Display(world.rank == 0).log("\n".join([*lines, f"{problem.name} is valid"]))
