"""Parse a job file, apply `--set` overrides, validate it, and serialize it for the output files."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from parwri.errors import Faults, InputError
from parwri.job.base import Table
from parwri.job.data import FOR_ANY_DATA, DataTable
from parwri.job.model import ModelTable
from parwri.job.schema import INHERITED, Job
from parwri.job.stage import IRWRI_KEYS, OWN_KEYS, PICK_KEYS, Stage

Tree = dict[str, Any]
T = TypeVar("T", bound=Table)
_PLAIN = {
    **dict.fromkeys(("model_type", "dict_type", "model_attributes_type"), "should be a table"),
    **dict.fromkeys(("list_type", "tuple_type"), "should be a list"),
    "float_type": "should be a number",
    "int_type": "should be a whole number",
    "bool_type": "should be true or false",
    "string_type": "should be a string",
}
# Stating one of these keys has an effect even at its default value, so no default is stored.
_ONLY_IF_STATED = {
    "grid": {"y0", "free_surface"},
    "model": {"law", "reference_frequency"},
    "data": set(DataTable.model_fields) - FOR_ANY_DATA,
    "synthetic": {"seed"},
}


def parse(text: str) -> Tree:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        cause = f"not valid TOML: {error}"
        where = re.search(r"line (\d+)", str(error))
        line = [*text.splitlines(), ""][int(where[1]) - 1] if where else ""
        hints = {
            r"[“”‘’]": 'use straight quotes (")',
            r"=\s*-?\d+,\d": "write decimals with a point",
            r'"[^"]*\\': "in a path write / for \\",
            r"\b(True|False)\b": "write true and false in lower case",
            "\u00a0": "the line holds a no-break space",
        }
        advice = [hint for pattern, hint in hints.items() if re.search(pattern, line)]
        if line:
            cause += f": {line.strip()}"
        raise InputError("; ".join([cause, *advice])) from None


def _stages_accepting(items: list[Any], key: str) -> list[Any]:
    """Return the stages whose method accepts `key`, or all of them if none does."""

    def takes(item: Any) -> bool:
        method = item.get("method") if isinstance(item, dict) else None
        own = OWN_KEYS.get(method) if isinstance(method, str) else None
        return key not in PICK_KEYS if own is None else key in own

    return [item for item in items if takes(item)] or items


def override(tree: Tree, setting: str) -> None:
    """Apply KEY=VALUE. `stage.iterations` names every stage, and `stage.0.iterations` the first."""
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not (key and equals):
        raise InputError(f"--set {setting}: write KEY=VALUE")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        # A bare word or path, or a number such as .5 that TOML does not know.
        value = float(text) if re.fullmatch(r"-?(\d+\.|\.\d+)", text) else text

    def put(node: Any, path: list[str]) -> None:
        step: Any = path[0]
        if isinstance(node, list) and not step.isdigit():
            for item in _stages_accepting(node, step):
                put(item, path)
            return
        if isinstance(node, list):
            if (step := int(step)) >= len(node):
                raise InputError(f"--set {key}: there are {len(node)} entries, counted from 0")
        elif not isinstance(node, dict):
            raise InputError(f"--set {key}: `{step}` is not inside a table; set the whole value")
        if len(path) == 1:
            node[step] = value
        else:
            put(node[step] if isinstance(node, list) else node.setdefault(step, {}), path[1:])

    put(tree, re.sub(r"\[(\d+)\]", r".\1", key).split("."))


def _copy(node: Any) -> Any:
    """Copy the tables and lists of a job, but share its arrays."""
    if isinstance(node, Mapping):
        return {key: _copy(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_copy(value) for value in node]
    if isinstance(node, np.generic):
        return node.item()
    return str(node) if isinstance(node, Path) else node


def _locate(tree: Tree, where: Sequence[int | str]) -> tuple[str, Any]:
    """Return the key that an error names, without pydantic's labels, and its enclosing table."""
    node, holder, key = tree, None, ""
    for position, step in enumerate(where):
        listed = isinstance(node, list) and isinstance(step, int) and step < len(node)
        if listed or (isinstance(node, dict) and step in node):
            holder, node = node, node[step]  # type: ignore[index]
        elif position < len(where) - 1 or not isinstance(node, dict):
            continue
        key += f"[{step}]" if listed else f".{step}"
    return key.lstrip("."), holder


def _in_plain_words(found: Any) -> str:
    """Reword one of pydantic's errors in terms of TOML rather than of Python's types."""
    given, cause = found["input"], found["msg"].removeprefix("Value error, ")
    if found["type"] in _PLAIN:
        cause = _PLAIN[found["type"]]
    elif cause.startswith("Input should"):
        cause = cause.removeprefix("Input ")
    elif found["type"] in ("too_short", "too_long"):
        return re.sub(r"^\w+ should", "should", cause).replace(" after validation", "")
    else:
        return "is required" if found["type"] == "missing" else cause
    if isinstance(given, str | int | float):
        return f"{cause}, not {given!r}"
    kinds = {"dict": "a table", "list": "a list", "ndarray": "an array", "NoneType": "None"}
    return f"{cause}, not {kinds.get(name := type(given).__name__, f'a {name}')}"


def validate(
    table: Mapping[str, Any], folder: Path, settings: Sequence[str], faults: Faults
) -> Job:
    """Validate a job whose paths are relative to `folder`, after applying the overrides.

    If the job still makes sense without its faulty keys, their errors go into `faults` and the job
    is returned. The faults of its files can then be reported along with them.
    """
    tree = _copy(table)
    for setting in settings:
        override(tree, setting)
    for attempt in range(2):
        try:
            return Job.model_validate(tree, context={"folder": folder})
        except ValidationError as error:
            errors = [] if attempt else error.errors()
        located = [(found, *_locate(tree, found["loc"])) for found in errors]
        # A key that takes a word or a list fails as both, and a wrong word is not meant as a list.
        wrong_words = {
            key
            for found, key, _ in located
            if found["type"] == "literal_error" and isinstance(found["input"], str)
        }
        for found, key, holder in located:
            if key in wrong_words and found["type"] != "literal_error":
                continue
            missing = found["type"] == "missing"
            faults.add(key or "job", _in_plain_words(found))
            optional = found["type"] == "unknown_key" or key.startswith(("stage[", "solver", "run"))
            if optional and not missing and isinstance(holder, dict):
                holder.pop(found["loc"][-1], None)
    raise InputError(*dict.fromkeys(faults.found))


def _cause(tree: Tree, error: Any) -> str:
    return f"--set {_locate(tree, error['loc'])[0]}: {_in_plain_words(error)}"


def _from_settings(kind: type[T], tree: Tree, settings: Sequence[str]) -> T:
    for setting in settings:
        override(tree, setting)
    try:
        return kind.model_validate(tree, context={"folder": Path()})
    except ValidationError as error:
        raise InputError(*(_cause(tree, found) for found in error.errors())) from None


def check_settings(settings: Sequence[str]) -> None:
    """Raise InputError for unknown keys and wrong values in overrides, before a job exists."""
    tree: Tree = {"grid": {"dx": 1.0, "dz": 1.0}, "model": {}}
    tree["stage"] = [{"frequencies": [1.0]} for _ in range(4)]
    for setting in settings:
        override(tree, setting)
    try:
        Job.model_validate(tree, context={"folder": Path()})
    except ValidationError as error:
        # The errors of a whole table may depend on keys that are not yet known.
        single = [
            e for e in error.errors() if not isinstance(e["input"], dict) and e["type"] != "missing"
        ]
        if causes := [_cause(tree, found) for found in single]:
            raise InputError(*dict.fromkeys(re.sub(r"\[\d\]", "", c) for c in causes)) from None


def model_table(path: Path, settings: Sequence[str]) -> ModelTable:
    """Build the model table that reads `path`, from KEY=VALUE overrides."""
    return _from_settings(ModelTable, {"path": str(path)}, settings)


def data_table(path: Path, settings: Sequence[str], dt: float | None) -> DataTable:
    """Build the [data] table that reads `path`, from overrides with or without `data.` in front."""
    tree: Tree = {"path": str(path)} | ({} if dt is None else {"dt": dt})
    return _from_settings(DataTable, tree, [s.strip().removeprefix("data.") for s in settings])


def _as_stated(full: dict[str, Any], stated: dict[str, Any], keys: set[str]) -> dict[str, Any]:
    kept = {key: value for key, value in full.items() if key not in keys}
    return kept | {key: value for key, value in stated.items() if key in keys}


def stored(job: Job) -> str:
    """Return the job as JSON that runs again, with absolute paths and all harmless defaults."""
    full = job.model_dump(mode="json", exclude_none=True)
    stated = job.model_dump(mode="json", exclude_none=True, exclude_unset=True)
    for name, keys in _ONLY_IF_STATED.items():
        full[name] = _as_stated(full[name], stated.get(name, {}), keys)
    for index, stage in enumerate(job.stage):
        keys = set(IRWRI_KEYS)
        if stage.method in OWN_KEYS:
            keys = set(Stage.model_fields) - {"iterations"}
        full["stage"][index] = _as_stated(full["stage"][index], stated["stage"][index], keys)
    if job.model.baseline is not None:
        full["model"] = {key: x for key, x in full["model"].items() if key not in INHERITED}
        full["grid"].pop("surface", None)
    if not job.well:
        del full["well"]
    return json.dumps(full, separators=(",", ":"))
