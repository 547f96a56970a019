"""`parwri example` writes an example job that runs without edits."""

from argparse import Namespace
from pathlib import Path

from parwri.examples.catalogue import write_example


def command(arguments: Namespace) -> None:
    jobs = write_example(arguments.name, arguments.output or Path(arguments.name))
    print("wrote", ", ".join(map(str, jobs)), f"\nrun it with: parwri run {jobs[0]}")
