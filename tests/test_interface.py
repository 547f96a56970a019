"""What a release has offered is still offered. tests/released.txt lists it, and only grows."""

import argparse
import inspect
import typing
from pathlib import Path

from pydantic import BaseModel

import parwri
from parwri import complex_tv, optimize
from parwri.cli.arguments import parser
from parwri.job.schema import Job

# The tables that many keys take, each known by one of its own keys.
SHARED = {"profile": "MODEL", "carpet": "POSITIONS", "ricker": "WAVELET"}


def job_keys(kind, name):
    """With the words that each may take."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        name = next((SHARED[key] for key in SHARED if key in kind.model_fields), name)
        for key, field in kind.model_fields.items():
            yield (full := f"{name}.{key}")
            yield from job_keys(field.annotation, full)
    elif typing.get_origin(kind) is typing.Literal:
        yield from (f"{name}={word}" for word in typing.get_args(kind))
    else:
        for argument in typing.get_args(kind):
            yield from job_keys(argument, name)


def flags():
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield from (f"{name}:{flag}" for a in command._actions for flag in a.option_strings)


def python_names():
    """With each argument's place, or * for one that only a keyword gives."""
    for module in (parwri, optimize, complex_tv):
        for name in getattr(module, "__all__", ["solve"]):
            yield (full := f"{module.__name__}.{name}")
            thing = getattr(module, name)
            if inspect.isfunction(thing) or hasattr(thing, "__dataclass_fields__"):
                for i, p in enumerate(inspect.signature(thing).parameters.values()):
                    yield f"{full}({'*' if p.kind is p.KEYWORD_ONLY else i}:{p.name})"


def offered():
    return {*job_keys(Job, "job"), *flags(), *python_names()}


def test_nothing_that_was_released_is_gone():
    assert set(Path(__file__).with_name("released.txt").read_text().split()) - offered() == set()
