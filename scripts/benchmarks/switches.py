"""Switches each part of the methods off in turn, in memory, and names a test that then fails."""

import os
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import bench

ROOT = Path(__file__).resolve().parents[2]
CHOICES, PRIORS, DEFAULT = (
    f"inversion/test_{name}.py" for name in ("choices", "priors", "default")
)
WHOLE, SOLVERS = "inversion/test_inversion.py", "solvers/test_solvers.py"
FIELDS, CHOOSING = "methods.irwri.wavefields", "inversion.batches.choices"
# The module, its text, what replaces that, and the tests to look in.
SWITCHES = {
    "TV": (
        CHOOSING,
        '"tv": ("tv", "tv")',
        '"tv": ("bounds", "bounds")',
        f"{PRIORS} -k worse_without",
    ),
    "the duals": (
        CHOOSING,
        'leak=0.0 if stage.method == "wri"',
        "leak=0.0 if True",
        f"{PRIORS} -k worse_without",
    ),
    "upper bound": (
        "methods.limits",
        "self.velocity[1] ** -2,",
        "0.0,",
        f"{PRIORS} -k each_velocity",
    ),
    "lower bound": (
        "methods.limits",
        ", self.velocity[0] ** -2",
        ", 1.0",
        f"{PRIORS} -k each_velocity",
    ),
    "upper bound on α": (
        "methods.limits",
        "*self.alpha",
        "self.alpha[0], 9",
        f"{PRIORS} -k on_alpha",
    ),
    "lower bound on α": (
        "methods.limits",
        "*self.alpha",
        "-9, self.alpha[1]",
        f"{PRIORS} -k on_alpha",
    ),
    "constraints in the iteration": (
        "methods.limits",
        "if self.sets is None:",
        "if self.sets is None or sweeps:",
        f"{PRIORS} -k constraints_act",
    ),
    "leak": (FIELDS, "* change, leak)", "* change, 1.0)", f"{PRIORS} -k leak"),
    "relaxation": ("methods.irwri.model_step", " / relaxation.factor", "", f"{CHOICES} -k longer"),
    "its adaptation": (
        "methods.irwri.relaxation",
        "stated is None",
        "False",
        f"{CHOICES} -k relaxation",
    ),
    "Born correction": (FIELDS, "(self._m - old)", "0", f"{CHOICES} -k born"),
    "limit on stale factors": (
        "tuning",
        "STALE_PHASE = 0.35",
        "STALE_PHASE = 1e9",
        f"{CHOICES} -k stale",
    ),
    "near or crude": ("tuning", "= 0.05, 0.15", "= -2.0, -1.0", f"{CHOICES} -k crude"),
    "λ from the noise": (
        FIELDS,
        "max(found.ratio, settings",
        "max(0.0, settings",
        f"{CHOICES} -k noise_raises",
    ),
    "cap on λ": ("tuning", "= 0.1, 0.75", "= 0.1, 0.0", f"{CHOICES} -k noise_raises"),
    "data dual by the noise": (
        FIELDS,
        "found.ratio < tuning.CLEAN_PENALTY",
        "True",
        f"{CHOICES} -k noise_raises",
    ),
    "TV weight by the noise": (
        "tuning",
        "= 3.0, 0.1, 20.0",
        "= 0.0, 0.1, 20.0",
        f"{CHOICES} -k noise_raises",
    ),
    "threshold by the noise": (
        "tuning",
        "= 3.0, 0.1, 20.0",
        "= 3.0, 0.0, 20.0",
        f"{CHOICES} -k noise_raises",
    ),
    "one-sided TV": ("tuning", "ONE_SIDED = 5.0", "ONE_SIDED = 0.0", f"{CHOICES} -k skipped"),
    "the start's ramps": (CHOOSING, "-2 * ramps", "0 * ramps", f"{CHOICES} -k ramp"),
    "offset window": ("tuning", "= 0.15, 4", "= 9.0, 4", f"{CHOICES} -k offsets_grow"),
    "near traces": ("tuning", "NEAR_OUTLIER = 3.0", "NEAR_OUTLIER = 1e99", f"{WHOLE} -k next_to"),
    "guard": ("tuning", "= 1.15, 0.05", "= 1e9, 0.05", f"{WHOLE} -k guard"),
    "default's TV": ("tuning", "TV_SHARE = 0.08", "TV_SHARE = 1e-9", f"{DEFAULT} -k salt"),
    "its direction": (
        "methods.fwi.measured_tv",
        "_FLATTEST = 10.0",
        "_FLATTEST = 1.0",
        f"{DEFAULT} -k layers",
    ),
    "held-out shots": ("tuning", "= 8, 3, 0.25", "= 8, 999, 0.25", f"{DEFAULT} -k held_out"),
    "carried frequency": (
        "planning.plan",
        "(earlier := _carried(problem, number))",
        "False",
        f"{DEFAULT} -k earlier",
    ),
    "tries": (
        "inversion.batches.contest",
        "tries[kind]()",
        "pass",
        "tests/inversion/test_tries.py -k flooding",
    ),
    "low_rank": (
        "planning.cluster",
        "if solver.low_rank:",
        "if False:",
        f"{SOLVERS} -k reaches_mumps",
    ),
    "out_of_core": (
        "planning.cluster",
        "if solver.out_of_core:",
        "if False:",
        f"{SOLVERS} -k reaches_mumps",
    ),
    "options": ("planning.cluster", "solver.options.items()", "()", f"{SOLVERS} -k reaches_mumps"),
    "sparse_rhs": ("planning.cluster", "=solver.sparse_rhs", "=False", f"{SOLVERS} -k go_to_mumps"),
}


def run_switched(name: str) -> int:
    """pytest, with the module's text changed as it is imported."""
    from importlib.machinery import SourceFileLoader

    module, old, new, tests = SWITCHES[name]
    original = SourceFileLoader.get_code

    def get_code(loader: SourceFileLoader, fullname: str) -> object:
        if fullname != f"parwri.{module}":
            return original(loader, fullname)
        text = loader.get_source(fullname)
        if text.count(old) != 1:
            sys.exit(f"{module} does not hold {old!r} once")
        return compile(text.replace(old, new), loader.path, "exec")

    SourceFileLoader.get_code = get_code
    os.chdir(ROOT)
    return import_module("pytest").main(f"tests/{tests} -x -q --tb=no -p no:cacheprovider".split())


def caught() -> list[dict]:
    rows = []
    for name in SWITCHES:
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
    bench.main(__doc__, {"all": caught})
