"""Positions from the columns of a table.

pyGIMLi's traveltime files: a count of sensors, their places, a count of picks, and those.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import MapFrame
from parwri.errors import InputError
from parwri.io.text.cells import Row, Sheet, read_text
from parwri.io.text.headings import Heading
from parwri.io.text.tables import Cells, Columns, Form, columns_of, find_cells

PLACES = ("x", "y", "z", "easting", "northing", "depth", "elevation")
SIDES = ("source", "receiver")
LABELS = ("shot", "receiver", "number", "record", "channel", "station", "line")


def of_side(table: Columns, side: str) -> Columns:
    """With the columns that begin with `side` alone, and without that word."""
    own = {
        n.removeprefix(f"{side}_"): x for n, x in table.values.items() if n.startswith(f"{side}_")
    }
    return replace(table, values=own)


def read_stations(
    path: str | Path, form: Form, side: str, names: Sequence[str] | None = None
) -> Columns:
    """A table of one kind of station, whose headings may say "source" or "receiver".

    If they say both, those of this `side` count.
    """

    def sided(words: Sequence[str]) -> list[str]:
        return [*words, *(f"{each}_{word}" for each in SIDES for word in words)]

    form = replace(form, known=sided(list(form.known)), aside=sided(list(form.aside)))
    table = columns_of(find_cells(path, form.known), form, names)
    plain = {
        name: x for name, x in table.values.items() if not name.startswith(("source_", "receiver_"))
    }
    other = SIDES[side == SIDES[0]]
    own = of_side(table, side).values or of_side(table, other).values
    if twice := sorted(own.keys() & plain.keys()):
        raise InputError(f"{path}: two columns give {twice[0]}; keep one")
    return replace(table, values=plain | own)


def depths(table: Columns) -> Real | None:
    """z (m), positive down: as it stands, or the depth under an elevation."""
    if "z" in table:
        if unused := [name for name in ("depth", "elevation") if name in table]:
            table.warnings.append(f"warning: {table.path}: z is taken, and not {unused[0]}")
        return table["z"]
    if "depth" not in table and "elevation" not in table:
        return None
    if "depth" in table and "elevation" in table:
        table.warnings.append(
            f"warning: {table.path}: z is taken as the depth less the elevation. If the depth "
            "counts from z = 0, head it z"
        )
    zero = np.zeros(len(table))
    return table.values.get("depth", zero) - table.values.get("elevation", zero)


def on_map(table: Columns) -> tuple[Real, Real | None]:
    """x and any y, whichever way they are headed."""
    if "x" in table:
        return table["x"], table.values.get("y", table.values.get("northing"))
    if "easting" not in table:
        table.require("x")
    return table["easting"], table.values.get("northing", table.values.get("y"))


def on_grid(table: Columns, frame: MapFrame | None, ndim: int) -> tuple[Real, Real | None]:
    """x and any y. Eastings and northings are turned by the `frame`, and put onto a 2D line."""
    x, y = on_map(table)
    if "x" in table or y is None or frame is None:
        return x, y
    x, y = frame.to_grid(np.column_stack([x, y])).T
    return x, y if ndim == 3 else None


def as_points(table: Columns, ndim: int, frame: MapFrame | None, off_line: bool = False) -> Real:
    """Rows (z, [y,] x). With `off_line`, those for a 2D grid keep any y."""
    (x, y), z = on_grid(table, frame, ndim), depths(table)
    if z is None:
        raise InputError(f"{table.path} has no column z, depth or elevation")
    if y is None and ndim == 3:
        table.require("y")
    if y is not None and (ndim == 3 or off_line):
        return np.column_stack([z, y, x])
    if y is not None and np.ptp(y) > 0:
        raise InputError(
            f"{table.path}: y varies, but the grid is 2D; give x along the line and no y, or "
            "state `survey.point_sources = true`"
        )
    return np.column_stack([z, x])


def read_positions(
    path: str | Path, side: str, ndim: int, notes: list[str], off_line: bool = False
) -> Real:
    """Rows (z, [y,] x) in m, of the sources or the receivers that a job plans."""
    table = read_stations(path, Form(("x", "z", *PLACES), aside=LABELS), side)
    points = as_points(table, ndim, None, off_line)
    notes += table.warnings
    return points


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
