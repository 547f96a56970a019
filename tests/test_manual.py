"""The manual covers the product, and its links and code work."""

import ast
import re
import typing
from collections import defaultdict
from pathlib import Path

import pytest
from pydantic import BaseModel
from test_interface import job_keys

import parwri
from parwri import optimize
from parwri.job.schema import Job

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def keys(kind, table):
    """Each with its table's class, and the key that leads to that."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield kind, table, name
            yield from keys(field.annotation, name)
    for argument in typing.get_args(kind):
        yield from keys(argument, table)


def defined(text):
    """The names that head a table's row or a setting, and all names in code."""
    heads = re.findall(r"(?m)^\|([^|]*)\||\| (`\w+`(?:, `\w+`)*) \|", text)
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, flags=re.S))
    names = re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", " ".join(map("".join, heads)))))
    names += re.findall(r"(\w+) = ", code) + re.findall(r"[.\[](\w+)", code)
    return set(names), set(re.findall(r"\w+", code))


def test_every_job_key_is_defined_on_a_page_that_names_its_table():
    pages, found = [defined(page.read_text("utf-8")) for page in PAGES], {}
    for kind, table, key in keys(Job, "job"):
        there = any(key in names and (kind is Job or table in code) for names, code in pages)
        found[kind.__name__, key] = found.get((kind.__name__, key)) or there
    assert [key for key, there in found.items() if not there] == []


def test_every_word_that_a_key_takes_is_in_the_manual():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    words = {key.partition("=")[2] for key in job_keys(Job, "job") if "=" in key}
    assert [word for word in words if not re.search(f'[`"]{re.escape(word)}[`"]', text)] == []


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


def test_every_public_name_is_defined_on_the_api_page():
    names = defined((ROOT / "docs/api.md").read_text("utf-8"))[0]
    assert {*parwri.__all__, *optimize.__all__} - names == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    for target, anchor in re.findall(r"\]\(([\w/]*\.md|)#([^)]+)", page.read_text("utf-8")):
        titles = re.findall(
            r"(?m)^#+ (.*)", (page.parent / (target or page.name)).read_text("utf-8")
        )
        assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_api_page_runs():
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text("utf-8"), re.S):
        exec(code, names)
    assert abs(names["result"].velocity - names["true"]).mean() < abs(2000 - names["true"]).mean()
    assert abs(names["v"] - names["true"].ravel()).mean() < 0.6 * abs(2000 - names["true"]).mean()
    assert names["nearest"] == pytest.approx([5**0.5, 2], abs=1e-4)
