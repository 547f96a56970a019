"""Write the manual's reference of job keys, commands and the API, from the code.

Run this after changing a docstring or a help text. A test fails while the pages are out of date.
"""

import argparse
import ast
import inspect
import json
import os
import re
import textwrap
import typing
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from pydantic import BaseModel
from pydantic.fields import FieldInfo

import parwri
from parwri import complex_tv, optimize
from parwri.cli import main as program
from parwri.cli.arguments import parser
from parwri.fitting import LeastSquares
from parwri.job import constraints, data, earth, model, running, schema, stage, survey

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "docs/reference"
NOTICE = "<!-- scripts/reference.py writes this page from the code. -->"

SECTIONS = {
    earth.GridTable: "## `[grid]`",
    earth.Models: "## `[model]`",
    model.ModelTable: "### A model",
    model.Ratio: "### A ratio",
    data.DataTable: "## `[data]`",
    data.Exclude: "### Exclusions",
    data.Headers: "### Header fields",
    data.Mute: "### A mute",
    data.EarlyWindow: "### A window",
    data.ColumnFile: "### A table of numbers",
    survey.SurveyTable: "## `[survey]`",
    survey.Positions: "### Positions",
    survey.WaveletTable: "### A wavelet",
    survey.ArrayTable: "### An array",
    stage.Stage: "## `[[stage]]`",
    model.Range: "### A range",
    stage.Tolerance: "### Tolerances",
    stage.TV: "### Total variation",
    stage.BregmanTable: "### Bregman iteration",
    constraints.Bounds: "### Constraint: bounds",
    constraints.Slope: "### Constraint: slope",
    constraints.TotalVariation: "### Constraint: TV",
    constraints.OneSided: "### Constraint: one-sided TV",
    constraints.Norm: "### Constraint: norm",
    constraints.Subspace: "### Constraint: subspace",
    constraints.Rank: "### Constraint: rank",
    constraints.Cardinality: "### Constraint: cardinality",
    schema.Synthetic: "## `[synthetic]`",
    schema.WellTable: "## `[[well]]`",
    running.SolverTable: "## `[solver]`",
    running.Run: "## `[run]`",
}

JOB = """\
# Job keys

A job is one TOML file. Its units are metres, m/s, Hz and seconds, and depth z is positive down.
Arrays have the shape `(nz, nx)`, or `(nz, ny, nx)` in 3D. Paths are relative to the job file, and
`~` and `$VARIABLES` are expanded. A job may have at most 2,000 batches and 10,000 frequencies."""

COMMANDS = """\
# Commands

`parwri` and `python -m parwri` are the same program, with or without `mpirun` or `srun`. `--set`
may be given many times. `--set stage.iterations=5` changes every stage that takes this key, and
`--set stage.0.iterations=5` changes the first."""

EXIT_CODES = {
    0: "The command has finished. After a run, the verdict says whether its model is good.",
    program.FAILED: "Something has gone wrong, and all ranks have ended.",
    program.BAD_INPUT: "The input is bad. One message names the file, the key and the cause.",
    program.STOPPED: "The run has stopped early, and `--resume` continues it.",
}

API = """\
# Python API

These names keep working in later releases, and all else in the package may change.
[Use parwri from Python](../how-to/python.md) has examples."""


def one_line(text: str) -> str:
    return " ".join(text.split())


def paragraphs(text: str) -> list[str]:
    return [one_line(paragraph) for paragraph in text.split("\n\n")]


def table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in (headings, *rows)]
    lines = [f"| {line} |" for line in lines]
    lines.insert(1, "|" + "---|" * len(headings))
    return "\n".join(lines)


def with_links(text: str) -> str:
    """Turn each path to a page of the manual into a link with that page's title."""

    def link(found: re.Match[str]) -> str:
        page = ROOT / found[0]
        title = page.read_text("utf-8").splitlines()[0].removeprefix("# ")
        return f"[{title}]({os.path.relpath(page, FOLDER)})"

    return re.sub(r"docs/[\w/-]+\.md", link, text)


def key_docstrings(kind: type[BaseModel]) -> dict[str, str]:
    """Return the string that follows each key of a table, or of the tables that it extends."""
    found = {}
    for base in kind.__mro__[: kind.__mro__.index(BaseModel)]:
        body = ast.parse(textwrap.dedent(inspect.getsource(base))).body[0].body
        for key, text in pairwise(body):
            if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr):
                found[key.target.id] = inspect.cleandoc(text.value.value)
    return found


def parts_of(annotation: object) -> Iterator[object]:
    """Yield the tables and the words that a key of this type takes."""
    if typing.get_origin(annotation) is typing.Literal:
        yield from typing.get_args(annotation)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    else:
        for argument in typing.get_args(annotation):
            yield from parts_of(argument)


def anchor(kind: type[BaseModel]) -> str:
    title = SECTIONS[kind].partition(" ")[2].lower()
    return re.sub(r"[^\w -]", "", title).replace(" ", "-")


def default_of(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if isinstance(field.default, bool | int | float | str):
        return f"`{json.dumps(field.default)}`"
    return ""


def key_row(name: str, field: FieldInfo, docstring: str) -> list[str]:
    """Return a key's name, which links to any table that it takes, its meaning and its default."""
    meaning, _, default = one_line(docstring).partition(" Default: ")
    parts = list(parts_of(field.annotation))
    words = [f'`"{part}"`' for part in parts if isinstance(part, str)]
    if any(word not in meaning for word in words):
        meaning += f" It takes {', '.join(dict.fromkeys(words))}."
    tables = [part for part in parts if not isinstance(part, str)]
    key = f"[`{name}`](#{anchor(tables[0])})" if tables else f"`{name}`"
    return [key, with_links(meaning), default.removesuffix(".") or default_of(field)]


def keys_table(kind: type[BaseModel]) -> str:
    docstrings = key_docstrings(kind)
    fields = sorted(kind.model_fields.items(), key=lambda item: item[0] != "kind")
    rows = [key_row(name, field, docstrings[name]) for name, field in fields]
    return table(["Key", "Meaning", "Default"], rows)


def job_page() -> list[str]:
    blocks = [*paragraphs(JOB), keys_table(schema.Job)]
    for kind, heading in SECTIONS.items():
        blocks += [heading, with_links(one_line(kind.__doc__)), keys_table(kind)]
    return blocks


def argument_row(action: argparse.Action) -> list[str]:
    values = action.metavar or action.dest.upper()
    if not isinstance(values, str):
        values = " ".join(values)
    if action.nargs == "+":
        values += "..."
    words = [*action.option_strings, *([] if action.nargs == 0 else [values])]
    required = " (required)" if action.option_strings and action.required else ""
    choices = f" ({' or '.join(action.choices)})" if action.choices else ""
    return [f"`{' '.join(words)}`{choices}{required}", action.help]


def commands_page() -> list[str]:
    actions = parser()._actions
    commands = next(each for each in actions if isinstance(each, argparse._SubParsersAction))
    codes = [[str(code), meaning] for code, meaning in EXIT_CODES.items()]
    blocks = [*paragraphs(COMMANDS), table(["Exit code", "Meaning"], codes)]
    for name, command in commands.choices.items():
        actions = [action for action in command._actions if action.dest != "help"]
        actions.sort(key=lambda action: bool(action.option_strings))
        rows = [argument_row(action) for action in actions]
        blocks += [f"## {name}", command.description, table(["Argument", "Meaning"], rows)]
    return blocks


def call_of(name: str, function: object) -> str:
    """Return how a function or a class is called, without the types."""
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return name + str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def markdown_of(docstring: str) -> list[str]:
    """Return a docstring's paragraphs. Lines such as "name: meaning" become a list."""
    blocks = []
    for paragraph in inspect.cleandoc(docstring).split("\n\n"):
        paragraph = re.sub(r"(?m)^(\w+(?:, \w+)*): ", r"- `\1`: ", paragraph)
        text, *items = map(one_line, re.split(r"(?m)^- ", paragraph))
        blocks += [text, "\n".join(f"- {item}" for item in items)]
    return [block for block in blocks if block]


def entry(name: str, thing: object, called: bool) -> list[str]:
    """Describe a function, or a class with its methods. Users make those that are `called`."""
    blocks = [f"### {name}"]
    if called:
        blocks.append(f"`{call_of(name, thing)}`")
    blocks += markdown_of(thing.__doc__)
    for member, value in vars(thing).items():
        if not member.startswith("_") and isinstance(value, property):
            blocks.append(f"`{member}`: {one_line(value.__doc__)}")
        elif not member.startswith("_") and inspect.isfunction(value):
            blocks.append(f"`{call_of(member, value)}`: {one_line(value.__doc__)}")
    return blocks


def api_page() -> list[str]:
    blocks = paragraphs(API)
    for module in (parwri, optimize, complex_tv):
        blocks.append(f"## {module.__name__}")
        things = {name: getattr(module, name) for name in module.__all__}
        if module is parwri:
            blocks.append("`parwri.__version__` is the version of the program.")
            del things["__version__"]
            things["LeastSquares"] = LeastSquares
        for name, thing in sorted(things.items(), key=lambda item: inspect.isclass(item[1])):
            called = inspect.isfunction(thing) or thing in (parwri.Data, parwri.Traces)
            blocks += entry(name, thing, called)
    return blocks


def pages() -> dict[Path, str]:
    """Return the text of each page, by its path."""
    made = {"job.md": job_page(), "commands.md": commands_page(), "api.md": api_page()}
    return {FOLDER / name: "\n\n".join([*blocks, NOTICE]) + "\n" for name, blocks in made.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
