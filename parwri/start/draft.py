"""This module builds the text of a job file, with comments that say how each value was found."""

import json
import os
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parwri.arrays import Real
from parwri.job.load import Tree, override

_ORDER = ("grid", "model", "survey", "data", "stage")
_TITLE = "# Written by `parwri init`. Check what it guessed, and then run it with `parwri run`."


def to_digits(value: float, digits: int = 3) -> float:
    """Round a value to so many significant digits."""
    return float(f"{value:.{digits}g}")


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(x)}" for key, x in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")


def _relative_to(folder: Path, value: Any, key: str = "") -> Any:
    """Return the `value` with its paths relative to `folder` instead of the working folder."""
    if isinstance(value, dict):
        return {name: _relative_to(folder, x, name) for name, x in value.items() if x is not None}
    if isinstance(value, list | tuple):
        return [_relative_to(folder, x, key) for x in value]
    if isinstance(value, str) and (key in ("path", "navigation") or os.path.isfile(value)):  # noqa: PTH113
        return os.path.relpath(Path(value).parent.resolve() / Path(value).name, folder.resolve())
    return value


class SideFile(NamedTuple):
    """This file is written beside the job, with a `suffix` on its name. It may be a key's value."""

    suffix: str
    write: Callable[[Path], None]

    @classmethod
    def of_depths(cls, name: str, rows: Real) -> "SideFile":
        """Return a CSV file of the `rows` (z, [y,] x)."""
        header = "x,z" if rows.shape[1] == 2 else "x,y,z"
        write = partial(
            np.savetxt, X=rows[:, ::-1], fmt="%.9g", delimiter=",", header=header, comments=""
        )
        return cls(f"-{name}.csv", write)

    def beside(self, job: Path) -> Path:
        return job.with_name(job.stem + self.suffix)


class Entry(NamedTuple):
    """This holds some keys of a table or stage, and the comment that explains their values."""

    comment: str
    keys: Tree


def _with_overrides(entries: list[Entry], guessed: Tree, table: Tree) -> list[Entry]:
    """Return the `entries`, with the keys that --set changed moved into an entry of their own."""
    # `guessed` is the table before the overrides, and `table` is the final one.
    stated = {key: x for key, x in table.items() if key not in guessed or guessed[key] != x}
    found = []
    for entry in entries:
        keys = {key: table[key] for key in entry.keys if key in table and key not in stated}
        if keys or not entry.keys:  # one without keys is a remark
            found.append(entry._replace(keys=keys))
    return [*found, Entry("As stated by --set.", stated)] if stated else found


@dataclass
class Draft:
    """This is a job under construction. `settings` are the user's KEY=VALUE, which override it."""

    settings: list[str]
    tables: dict[str, list[Entry]] = field(default_factory=dict)
    stages: list[Entry] = field(default_factory=list)
    pictures: list[SideFile] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, table: str, comment: str, **keys: Any) -> None:
        """Add keys to a table, and drop any earlier entry that gave one of them."""
        kept = [entry for entry in self.tables.get(table, []) if not entry.keys.keys() & keys]
        self.tables[table] = [*kept, Entry(comment, keys)]

    def add_stage(self, comment: str, first: bool = False, **keys: Any) -> None:
        self.stages.insert(0 if first else len(self.stages), Entry(comment, keys))

    def stated(self, key: str) -> Any:
        """Return the user's value for this dotted key, or None."""
        tree: Any = {}
        for setting in self.settings:
            if setting.partition("=")[0].strip() == key:
                override(tree, "value=" + setting.partition("=")[2])
        return tree.get("value")

    @property
    def has_surface(self) -> bool:
        """This holds if the user has stated a topography, or one has been drafted."""
        drafted = any("surface" in entry.keys for entry in self.tables.get("grid", []))
        return drafted or self.stated("grid.surface") is not None

    def withdraw(self, key: str) -> None:
        """Forget the user's value for this dotted key, which a guess has replaced."""
        self.settings = [each for each in self.settings if each.partition("=")[0].strip() != key]

    @property
    def files(self) -> list[SideFile]:
        return self.tables_beside + self.pictures

    @property
    def tables_beside(self) -> list[SideFile]:
        entries = chain(*self.tables.values(), self.stages)
        values = (value for entry in entries for value in entry.keys.values())
        return [value for value in values if isinstance(value, SideFile)]

    def tree(self, job: Path) -> Tree:
        """Return the tables of a job at this path. Their paths start at the working folder."""

        def merged(*entries: Entry) -> Tree:
            keys = {key: x for entry in entries for key, x in entry.keys.items()}
            for key, value in keys.items():
                if isinstance(value, SideFile):
                    keys[key] = {"path": str(value.beside(job))}
            return json.loads(json.dumps(keys))

        tree: Tree = {name: merged(*entries) for name, entries in self.tables.items()}
        tree["stage"] = [merged(entry) for entry in self.stages]
        for setting in self.settings:
            override(tree, setting)
        return tree

    def _commented(self, job: Path) -> Iterator[tuple[str, list[Entry]]]:
        """Yield the title and the entries of each table, with the user's settings applied."""
        tree, guessed = self.tree(job), replace(self, settings=[]).tree(job)
        for name in sorted(tree, key=lambda n: _ORDER.index(n) if n in _ORDER else len(_ORDER)):
            if name != "stage":
                entries = self.tables.get(name, [])
                yield f"[{name}]", _with_overrides(entries, guessed.get(name, {}), tree[name])
                continue
            for number, table in enumerate(tree[name]):
                own = guessed[name][number] if number < len(guessed[name]) else {}
                yield "[[stage]]", _with_overrides(self.stages[number : number + 1], own, table)

    def comments(self, job: Path) -> list[str]:
        return [entry.comment for _, entries in self._commented(job) for entry in entries]

    def text(self, job: Path) -> str:
        lines = [_TITLE]
        for title, entries in self._commented(job):
            lines += ["", title]
            for comment, keys in entries:
                lines += textwrap.wrap(comment, 100, initial_indent="# ", subsequent_indent="# ")
                for key, value in _relative_to(job.parent, keys).items():
                    bare = isinstance(value, dict) and list(value) == ["path"]
                    lines.append(f"{key} = {_toml(value['path'] if bare else value)}")
        return "\n".join(lines) + "\n"
