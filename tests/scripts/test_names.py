"""The scripts are seldom run, so these tests check that what they take from parwri still exists."""

import ast
import re
import tomllib
from pathlib import Path
from pkgutil import resolve_name

import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted((ROOT / "scripts").rglob("*.py"))
SWITCHES = tomllib.loads((ROOT / "scripts/benchmarks/switches.toml").read_text("utf-8"))


def dotted_names(source):
    """Return the names in parwri that a script imports, reads from those imports, or patches."""
    nodes, imported, names = list(ast.walk(ast.parse(source))), {}, set()
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            imported |= {a.asname or a.name: f"{node.module}.{a.name}" for a in node.names}
        elif isinstance(node, ast.Import):
            imported |= {a.asname or a.name: a.name for a in node.names}

    def in_full(node):
        if isinstance(node, ast.Attribute):
            return f"{in_full(node.value)}.{node.attr}"
        return imported.get(node.id, "") if isinstance(node, ast.Name) else ""

    for node in nodes:
        if isinstance(node, ast.Attribute):
            names.add(in_full(node))
        elif isinstance(node, ast.Call) and in_full(node.func) == "unittest.mock.patch":
            names.add(ast.literal_eval(node.args[0]))
        elif isinstance(node, ast.Call) and in_full(node.func) == "unittest.mock.patch.object":
            names.add(f"{in_full(node.args[0])}.{ast.literal_eval(node.args[1])}")
    return {name for name in names | set(imported.values()) if name.startswith("parwri.")}


def missing_names(source):
    missing = []
    for name in sorted(dotted_names(source)):
        try:
            resolve_name(name)
        except (ImportError, AttributeError):
            missing.append(name)
    return missing


def test_a_missing_name_is_found_wherever_a_script_may_have_it():
    source = """
import parwri
from unittest import mock
from parwri import Result as Kept, lost
from parwri.nowhere import thing
parwri.invert, parwri.absent
mock.patch("parwri.tuning.GONE")
mock.patch.object(Kept, "dropped")
"""
    ends = ["Result.dropped", "absent", "lost", "nowhere.thing", "tuning.GONE"]
    assert missing_names(source) == [f"parwri.{end}" for end in ends]


def test_every_name_that_a_script_takes_from_parwri_exists():
    missing = {path.name: missing_names(path.read_text("utf-8")) for path in SCRIPTS}
    assert missing and not {script: names for script, names in missing.items() if names}


@pytest.mark.parametrize("name", SWITCHES)
def test_a_switch_changes_one_place_and_names_tests_that_exist(name):
    module, old, new, file, chosen = SWITCHES[name]
    source = ROOT.joinpath("parwri", *module.split(".")).with_suffix(".py").read_text("utf-8")
    assert source.count(old) == 1
    ast.parse(source.replace(old, new))
    tests = re.findall(r"^def (test_\w+)", (ROOT / f"tests/{file}.py").read_text("utf-8"), re.M)
    for part in chosen.split(" or "):
        assert any(part in test for test in tests)
