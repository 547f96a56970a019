"""Switches each part of the methods off in turn, in memory, and names a test that then fails."""

import os
import re
import subprocess
import sys
import tomllib
from functools import partial
from importlib import import_module
from pathlib import Path

import bench

ROOT = Path(__file__).resolve().parents[2]
TABLE = Path(__file__).with_suffix(".toml").read_text(encoding="utf-8")
SWITCHES = tomllib.loads(TABLE)


def switch_off(name: str) -> None:
    """Changes the module's text as it is imported."""
    from importlib.machinery import SourceFileLoader

    module, old, new, *_ = SWITCHES[name]
    original = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, fullname: str) -> object:
        if fullname != f"parwri.{module}":
            return original(loader, fullname)
        text = loader.get_source(fullname)
        if text.count(old) != 1:
            sys.exit(f"{module} does not hold {old!r} once")
        return compile(text.replace(old, new), loader.path, "exec")

    SourceFileLoader.get_code = get_code


def run_switched(name: str) -> int:
    """pytest, with one part switched off."""
    *_, file, chosen = SWITCHES[name]
    switch_off(name)
    os.chdir(ROOT)
    options = "-x", "-q", "--tb=no", "-p", "no:cacheprovider"
    return import_module("pytest").main([f"tests/{file}.py", "-k", chosen, *options])


def caught(names: list[str]) -> list[dict]:
    rows = []
    for name in names:
        line = [sys.executable, __file__, "--worker", name]
        done = subprocess.run(line, capture_output=True, text=True, env=bench.ENVIRONMENT)
        failed = re.search(r"^FAILED \S+::(\w+)", done.stdout, re.M)
        rows.append(
            {"switched off": name, "caught by": failed[1] if failed else f"NONE {done.stderr}"}
        )
    return rows


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        sys.exit(run_switched(sys.argv[2]))
    bench.main(__doc__, {name: partial(caught, [name]) for name in SWITCHES})
