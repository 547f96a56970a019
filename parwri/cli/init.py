"""`parwri init`: a first job from shot records alone."""

import shlex
from argparse import Namespace
from pathlib import Path

import numpy as np

from parwri.errors import InputError
from parwri.inputs.problem import prepare
from parwri.job.load import data_table
from parwri.modelling.simulate import check_target
from parwri.parallel.comm import Comm
from parwri.proposal.propose import Proposal, propose
from parwri.proposal.text import job_text, sections


def command(arguments: Namespace, world: Comm) -> None:
    with world.agreeing():
        check_target(arguments.output, (".toml",))
        options = data_table(arguments.traces, arguments.set, arguments.dt)
    found = propose(options, world)
    world.on_root(lambda: _write(found, arguments.output))


def _write(found: Proposal, target: Path) -> None:
    floor = target.with_name(f"{target.stem}-sea-floor.csv")
    if found.soundings is not None:
        check_target(floor, (".csv",))
        np.savetxt(floor, found.soundings, "%.1f", ",", header="x,z", comments="")
    tables = sections(found, target, floor.name)
    with target.open("x", encoding="utf-8") as file:
        file.write(job_text(tables))
    comments = [text for _, section in tables for text, _ in section]
    print(*(text for text in comments if text.startswith(("Guessed", "Assumed"))), sep="\n")
    try:
        print(*prepare(target, inverting=True).notes, sep="\n")
    except InputError as error:
        raise InputError(f"wrote {target}, but it needs an edit:", *error.faults) from None
    print(f"wrote {target}\nrun it with: parwri run {shlex.quote(str(target))}")
