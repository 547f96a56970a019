"""pyGIMLi's traveltime files: a count of sensors, their places, a count of picks, and those."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.io.text.cells import Row, Sheet
from parwri.io.text.files import read_text
from parwri.io.text.headings import Heading
from parwri.io.text.tables import Cells, Columns, Form, columns_of

_SENSORS = Form(("x", "y", "z"), [("x", "z"), ("x", "y", "z"), ("x",)])
_NAMES = ("shot", "receiver", "time", "error", "valid")
_PICKS = Form(_NAMES, [_NAMES[:3], _NAMES[:4], _NAMES], gaps=("time",))


def is_sgt(path: Path) -> bool:
    """By its suffix, or by a count over a comment that names the sensors' axes."""
    lines = read_text(path, labels_matter=False).lower().split("\n", 2)
    counted = lines[0].partition("#")[0].strip().isdigit()
    named = len(lines) > 1 and lines[1].replace("#", "# ").split()[:2] == ["#", "x"]
    return path.suffix.lower() == ".sgt" or (counted and named)


def _section(sheet: Sheet, rows: list[Row], form: Form) -> tuple[Columns, list[Row]]:
    """The next one, and the rows after it."""
    values = [index for index, row in enumerate(rows) if row.cells[0] != "#"]
    first = rows[values[0]].cells if values else []
    if len(first) != 1 or not (first[0].isascii() and first[0].isdigit() and len(first[0]) < 12):
        raise InputError(
            f"{sheet.path} is no whole .sgt file: a count of sensors or picks is missing"
        )
    count = int(first[0])
    if not 0 < count < len(values):
        raise sheet.fault(rows[values[0]], f"it counts {count} rows, and {len(values) - 1} follow")
    headings = None
    for comment in rows[values[0] + 1 : values[1]]:
        named = [Heading.of(cell.replace("/", "_")) for cell in comment.cells[1:]]
        if len(named) == len(rows[values[1]].cells) and named[0].name in form.known:
            headings = named
    cells = Cells(sheet, [], headings, [rows[index] for index in values[1 : count + 1]])
    return columns_of(cells, form), rows[values[count] + 1 :]


def _places(sensors: Columns, ndim: int) -> dict[str, Real]:
    """The last axis points up. A profile may carry a third one of zeros, or a y of zeros."""
    sensors.require("x")
    others = [sensors[name] for name in "yz" if name in sensors]
    if len(others) == 2 and (ndim == 3 or all(axis.any() for axis in others)):
        return {"x": sensors["x"], "y": others[0], "elevation": others[1]}
    return {"x": sensors["x"], "elevation": sum(others, 0 * sensors["x"])}


def read_sgt(path: Path, ndim: int) -> Columns:
    """As a table of picks that names its stations by position."""
    rows = []
    for count, line in enumerate(read_text(path, labels_matter=False).split("\n"), 1):
        text, mark, comment = line.partition("#")
        if cells := text.split() or [mark, *comment.split()] * bool(mark):
            rows.append(Row(count, cells))
    sheet = Sheet(path, rows, None)
    sensors, rows = _section(sheet, rows, _SENSORS)
    picks, _ = _section(sheet, rows, _PICKS)
    picks.require("shot", "receiver", "time")
    values = dict(picks.values)
    for side, name in (("source", "shot"), ("receiver", "receiver")):
        number = values.pop(name)
        if (wrong := (number % 1 != 0) | (number < 1) | (number > len(sensors))).any():
            row = np.argmax(wrong)
            raise picks.fault(row, f"there is no sensor {number[row]:g}, but 1 to {len(sensors)}")
        for axis, column in _places(sensors, ndim).items():
            values[f"{side}_{axis}"] = column[number.astype(int) - 1]
    return replace(picks, values=values, warnings=sensors.warnings + picks.warnings)
