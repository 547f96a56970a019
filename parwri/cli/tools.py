"""The commands that work on files. One process runs them."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from parwri.errors import InputError
from parwri.examples.catalogue import write_example
from parwri.io.result import read_result
from parwri.io.segy import SUFFIXES, open_traces
from parwri.io.segy_write import convert_traces
from parwri.job.load import model_table
from parwri.workflow.files import describe, draw_gathers, holds_traces
from parwri.workflow.model_files import convert_model
from parwri.workflow.modelling import check_target


def info(arguments: Namespace) -> None:
    found = describe(arguments.file, model_table(arguments.file, arguments.set), arguments.dt)
    if arguments.json:
        print(json.dumps(found))
        return
    for key, value in found.items():
        items: Any = value.items() if isinstance(value, dict) else [("", value)]
        for name, item in items:
            print(f"{key} {name}".replace("_", " ").strip() + f": {item}")


def convert(arguments: Namespace) -> None:
    source, target = arguments.source, arguments.target
    table = model_table(source, arguments.set)
    as_model = arguments.spacing or table.model_fields_set - {"path", "byte_order"}
    if holds_traces(source) and target.suffix.lower() in SUFFIXES and not as_model:
        file = open_traces(source, dt=arguments.dt, byte_order=table.byte_order)
        check_target(target, SUFFIXES)
        convert_traces(file, target)
        print(f"wrote {file.count} traces to {target}")
        return
    keys = convert_model(table, target, arguments.spacing and tuple(arguments.spacing))
    listed = ", ".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()
    )
    print(f"wrote {target}; a job reads it with {{ {listed} }}")


def plot(arguments: Namespace) -> None:
    from parwri.plot.figures import write_figures

    paths = [path / "result.h5" if path.is_dir() else path for path in arguments.files]
    if all(holds_traces(path) for path in paths):
        target = arguments.output or Path("gathers.png")
        check_target(target, (".png",))
        draw_gathers(paths, arguments.shot, arguments.dt, target)
        written = [target]
    elif len(paths) == 1:
        result, folder = read_result(paths[0]), arguments.output or paths[0].parent
        folder.mkdir(parents=True, exist_ok=True)
        written = write_figures(result, folder)
    else:
        raise InputError("plot takes one result, or trace files alone")
    print("wrote", ", ".join(map(str, written)))


def example(arguments: Namespace) -> None:
    jobs = write_example(arguments.name, arguments.output or Path(arguments.name))
    print("wrote", ", ".join(map(str, jobs)), f"\nrun it with: parwri run {jobs[0]}")
