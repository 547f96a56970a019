"""The manual covers the product, and its links and code work."""

import ast
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest
import reference
from test_interface import job_keys

from parwri.job.schema import Job

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def name_of(page):
    return str(page.relative_to(ROOT))


def test_the_reference_is_what_the_code_says():
    stale = [p.name for p, text in reference.pages().items() if p.read_text("utf-8") != text]
    assert stale == [], "run scripts/reference.py"


def tables_under(kind):
    for field in kind.model_fields.values():
        for part in reference.parts_of(field.annotation):
            if not isinstance(part, str):
                yield part
                yield from tables_under(part)


def test_the_reference_has_every_table_of_the_job():
    assert set(tables_under(Job)) <= set(reference.SECTIONS)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_keys_and_the_files_that_a_page_names_exist(page):
    text, known = page.read_text("utf-8"), set(job_keys(Job, "job"))
    keys = re.findall(rf"`((?:{'|'.join(Job.model_fields)})\.[a-z_.]+)[` ]", text)
    keys = [key for key in keys if not key.endswith((".py", ".log", ".png", ".sbatch"))]
    assert [key for key in keys if f"job.{key}" not in known] == []
    folders = ROOT, ROOT / "parwri", ROOT / "scripts", ROOT / "scripts/benchmarks"
    files = re.findall(r"`([\w/-]+\.py|(?:jobs|scripts)/[\w./-]*)[` ]", text)
    assert [file for file in files if not any((each / file).exists() for each in folders)] == []


def test_the_site_builds_with_search_and_formulas_and_no_warning(tmp_path):
    line = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "cycle skipping" in (tmp_path / "search/search_index.json").read_text("utf-8")
    for page in ROOT.glob("docs/theory/*.md"):
        if formulas := page.read_text("utf-8").count("$$") // 2:
            built = (tmp_path / "theory" / page.stem / "index.html").read_text("utf-8")
            found = re.findall("<math.*?</math>", built)
            assert len(found) == formulas
            assert not any("\\" in formula for formula in found)  # an unknown command


def statements(node):
    """Yield the statements of a module or class, and those under its ifs, withs and trys."""
    for child in ast.iter_child_nodes(node):
        yield child
        if isinstance(child, ast.If | ast.With | ast.Try | ast.ExceptHandler):
            yield from statements(child)


def members(scope):
    """Yield each name that a module or class defines, with the names of what it stands for."""
    for node in statements(scope):
        if isinstance(node, ast.ClassDef):
            yield node.name, [node.name]
        elif isinstance(node, ast.FunctionDef):
            yield node.name, []
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            # `clock = Clock()` and `clock: Clock` have the members of that class.
            kind = getattr(node, "annotation", None) or getattr(node.value, "func", None)
            for part in ast.walk(node):
                if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store):
                    yield part.id, [kind.id] if isinstance(kind, ast.Name) else []
    if isinstance(scope, ast.ClassDef):
        for node in ast.walk(scope):
            stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if stored and ast.unparse(node.value) == "self":
                yield node.attr, []


def definitions(paths):
    """Map each folder, module and class to its members, and those to the scopes that they open."""
    scopes, bases = defaultdict(lambda: defaultdict(list)), []
    for path in paths:
        module = path.relative_to(ROOT).with_suffix("")
        for part in (module, *module.parents[:-1]):
            scopes[part.parent][part.name].append(part)
        tree = ast.parse(path.read_text("utf-8"))
        classes = [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
        for scope, node in [(module, tree), *((node.name, node) for node in classes)]:
            for name, opened in members(node):
                scopes[scope][name] += opened
        bases += [(node.name, ast.unparse(base)) for node in classes for base in node.bases]
    for child, base in bases:
        scopes[child] = scopes[base] | scopes[child]
    return scopes


def is_defined(dotted, scopes):
    """The first name may be defined anywhere, and each later one in the one before it."""
    within = list(scopes)
    for name in dotted.split("."):
        owners = [scope for scope in within if name in scopes.get(scope, ())]
        if not owners:
            return False
        within = [opened for scope in owners for opened in scopes[scope][name]]
    return True


SOURCES = [path for top in ("parwri", "scripts", "tests") for path in ROOT.glob(f"{top}/**/*.py")]


def test_the_guide_to_the_code_names_what_is_there():
    scopes, missing = definitions(SOURCES), []
    for code in re.findall(r"`([\w./]+)(?:\(\))?`", (ROOT / "docs/code.md").read_text("utf-8")):
        if "/" in code or code.endswith(".py"):
            found = (ROOT / code).exists() or any(f"/{code}" in p.as_posix() for p in SOURCES)
        elif code.startswith("PARWRI_"):
            found = any(f'"{code}"' in path.read_text("utf-8") for path in SOURCES)
        else:
            found = is_defined(code, scopes)
        if not found:
            missing.append(code)
    assert missing == []


def test_only_a_definition_counts_as_being_there():
    scopes = definitions(SOURCES)
    there = "planning.planner", "Planner.fits", "Planner.budget", "Clock.solves", "clock.task"
    assert [code for code in there if not is_defined(code, scopes)] == []
    absent = "METIS", "Planner.flops", "solvers.planner", "Planner.fits.budget"
    assert [code for code in absent if is_defined(code, scopes)] == []


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([\w./-]*\.md|)#([^)]+)", page.read_text("utf-8")):
        titles = re.findall(
            r"(?m)^#+ (.*)", (page.parent / (target or page.name)).read_text("utf-8")
        )
        assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_python_page_runs():
    names = {}
    page = (ROOT / "docs/how-to/python.md").read_text("utf-8")
    for code in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(code, names)
    assert abs(names["result"].velocity - names["true"]).mean() < abs(2000 - names["true"]).mean()
    assert abs(names["v"] - names["true"].ravel()).mean() < 0.6 * abs(2000 - names["true"]).mean()
    assert names["nearest"] == pytest.approx([5**0.5, 2], abs=1e-4)
    assert abs(names["recovered"] - names["signal"]).max() < 0.05
