"""A job file in the making, whose comments say how each value was found."""

import json
import os
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parwri.arrays import Real
from parwri.job.load import Tree, override

_ORDER = ("grid", "model", "survey", "data", "stage")
_TITLE = "# Written by `parwri init`. Check what it guessed, and then run it with `parwri run`."


def to_digits(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(x)}" for key, x in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")


def _seen_from(folder: Path, value: Any, key: str = "") -> Any:
    """With the paths in a `value`, which start at the working folder, starting at this one."""
    if isinstance(value, dict):
        return {name: _seen_from(folder, x, name) for name, x in value.items() if x is not None}
    if isinstance(value, list | tuple):
        return [_seen_from(folder, x) for x in value]
    if isinstance(value, str) and (key == "path" or os.path.isfile(value)):  # noqa: PTH113
        return os.path.relpath(Path(value).parent.resolve() / Path(value).name, folder.resolve())
    return value


class SideFile(NamedTuple):
    """A file beside the job, whose name ends in `suffix`. It may stand as a key's value."""

    suffix: str
    write: Callable[[Path], None]

    @classmethod
    def of_depths(cls, name: str, rows: Real) -> "SideFile":
        """`rows` are (z, [y,] x)."""
        header = "x,z" if rows.shape[1] == 2 else "x,y,z"

        def write(path: Path) -> None:
            np.savetxt(path, rows[:, ::-1], "%.9g", ",", header=header, comments="")

        return cls(f"-{name}.csv", write)

    def beside(self, job: Path) -> Path:
        return job.with_name(job.stem + self.suffix)


class Entry(NamedTuple):
    """Some keys of a table, or of one of the stages, and why they have their values."""

    table: str
    stage: int
    comment: str
    keys: Tree


def _as_set(entries: list[Entry], guessed: Tree, table: Tree) -> list[Entry]:
    """The `entries` that gave the `guessed` keys, less what is otherwise in the final `table`."""
    stated = {key: x for key, x in table.items() if key not in guessed or guessed[key] != x}
    found = []
    for entry in entries:
        keys = {key: table[key] for key in entry.keys if key in table and key not in stated}
        if keys or not entry.keys:  # one without keys is a remark
            found.append(entry._replace(keys=keys))
    return [*found, Entry("", 0, "As stated by --set.", stated)] if stated else found


@dataclass
class Draft:
    """`settings` are the user's KEY=VALUE, which have the last word."""

    settings: list[str]
    entries: list[Entry] = field(default_factory=list)
    pictures: list[SideFile] = field(default_factory=list)

    def add(self, table: str, comment: str, **keys: Any) -> None:
        """A key that is given again loses its earlier entry."""
        self.entries = [e for e in self.entries if e.table != table or not e.keys.keys() & keys]
        self.entries.append(Entry(table, 0, comment, keys))

    def add_stage(self, comment: str, first: bool = False, **keys: Any) -> None:
        stages = [entry.stage for entry in self.entries if entry.table == "stage"]
        number = min(stages, default=0) - 1 if first else max(stages, default=0) + 1
        self.entries.append(Entry("stage", number, comment, keys))

    def stated(self, key: str) -> Any:
        """The user's value for this dotted key, or None."""
        tree: Any = {}
        for setting in self.settings:
            if setting.partition("=")[0].strip() == key:
                override(tree, "value=" + setting.partition("=")[2])
        return tree.get("value")

    @property
    def files(self) -> list[SideFile]:
        values = (value for entry in self.entries for value in entry.keys.values())
        return [value for value in values if isinstance(value, SideFile)] + self.pictures

    def _stages(self) -> list[Entry]:
        return sorted((e for e in self.entries if e.table == "stage"), key=lambda e: e.stage)

    def tree(self, job: Path) -> Tree:
        """For a job of this path, with the settings, and paths from the working folder."""

        def resolved(keys: Tree) -> Tree:
            plain = {
                k: {"path": str(x.beside(job))} if isinstance(x, SideFile) else x
                for k, x in keys.items()
            }
            return json.loads(json.dumps(plain))

        tree: Tree = {"stage": [resolved(entry.keys) for entry in self._stages()]}
        for entry in self.entries:
            if entry.table != "stage":
                tree.setdefault(entry.table, {}).update(resolved(entry.keys))
        for setting in self.settings:
            override(tree, setting)
        return tree

    def _commented(self, job: Path) -> Iterator[tuple[str, list[Entry]]]:
        """Each table's title, and its entries with the user's settings."""
        tree, guessed = self.tree(job), Draft([], self.entries).tree(job)
        for name in sorted(tree, key=lambda n: _ORDER.index(n) if n in _ORDER else len(_ORDER)):
            if name != "stage":
                entries = [entry for entry in self.entries if entry.table == name]
                yield f"[{name}]", _as_set(entries, guessed.get(name, {}), tree[name])
                continue
            for number, table in enumerate(tree[name]):
                own = guessed[name][number] if number < len(guessed[name]) else {}
                yield "[[stage]]", _as_set(self._stages()[number : number + 1], own, table)

    def comments(self, job: Path) -> list[str]:
        return [entry.comment for _, entries in self._commented(job) for entry in entries]

    def text(self, job: Path) -> str:
        lines = [_TITLE]
        for title, entries in self._commented(job):
            lines += ["", title]
            for _, _, comment, keys in entries:
                lines += textwrap.wrap(comment, 100, initial_indent="# ", subsequent_indent="# ")
                for key, value in _seen_from(job.parent, keys).items():
                    bare = isinstance(value, dict) and list(value) == ["path"]
                    lines.append(f"{key} = {_toml(value['path'] if bare else value)}")
        return "\n".join(lines) + "\n"
