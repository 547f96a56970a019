"""Imports point downwards only."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import parwri

PACKAGE = Path(parwri.__file__).parent
LAYERS = [
    ["arrays", "errors", "timing", "version", "result", "units", "tuning", "compiled"],
    ["parallel"],
    ["solvers"],
    ["priors", "optimizers"],
    ["earth"],
    ["survey"],
    ["physics", "dispersion"],
    ["simulation", "first_breaks"],
    ["misfits"],
    ["methods"],
    ["job", "io", "plot", "examples", "display"],
    ["inputs"],
    ["planning", "start"],
    ["modelling", "data"],
    ["estimation", "screening", "products"],
    ["workflow", "fitting"],
    ["cli", "api", "optimize", "complex_tv"],
    ["__init__", "__main__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}
OWNERS = {
    "devito": "simulation",
    "mpi4py": "parallel",
    "petsc4py": "solvers",
    "segyio": "io",
    "argparse": "cli",
    "tqdm": "display",
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LEVEL)
def test_a_layer_imports_only_from_below(layer):
    paths = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert paths
    for path in paths:
        for top, *rest in imports(path):
            assert OWNERS.get(top, layer) == layer, (path, top)
            if top == "parwri" and rest[0] != layer:
                assert LEVEL[rest[0]] < LEVEL[layer] or LEVEL[layer] == LEVEL[rest[0]] == 0, (
                    path,
                    rest,
                )


def test_every_module_has_a_layer():
    assert {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    } == set(LEVEL)


def test_the_command_line_starts_without_numpy():
    """It must set the count of threads and catch signals first."""
    code = "import sys, parwri.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
