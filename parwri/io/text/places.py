"""Read station positions from the columns of a table, and read and write pyGIMLi's .sgt files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.earth.grid import MapFrame
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.text.cells import Heading, Row, Sheet, read_text
from parwri.io.text.tables import Cells, Columns, Form, columns_of, find_cells

PLACES = ("x", "y", "z", "easting", "northing", "depth", "elevation")
SIDES = ("source", "receiver")
LABELS = ("shot", "receiver", "number", "record", "channel", "station", "line")
_SGT_SENSORS = Form(("x", "y", "z"), [("x", "z"), ("x", "y", "z"), ("x",)])
_SGT_COLUMNS = ("shot", "receiver", "time", "error", "valid")
_SGT_PICKS = Form(_SGT_COLUMNS, [_SGT_COLUMNS[:width] for width in (3, 4, 5)], gaps=("time",))


def of_side(table: Columns, side: str) -> Columns:
    """Keep only the columns whose names begin with `side`, and remove that prefix."""
    prefix = f"{side}_"
    own = {n.removeprefix(prefix): x for n, x in table.values.items() if n.startswith(prefix)}
    return replace(table, values=own)


def read_stations(
    path: str | Path, form: Form, side: str, names: Sequence[str] | None = None
) -> Columns:
    """Read a table of stations. If it has source and receiver columns, use those of `side`."""

    def sided(words: Sequence[str]) -> list[str]:
        return [*words, *(f"{each}_{word}" for each in SIDES for word in words)]

    form = replace(form, known=sided(list(form.known)), aside=sided(list(form.aside)))
    table = columns_of(find_cells(path, form.known), form, names)
    plain = {n: x for n, x in table.values.items() if not n.startswith(("source_", "receiver_"))}
    other = SIDES[side == SIDES[0]]
    own = of_side(table, side).values or of_side(table, other).values
    if twice := sorted(own.keys() & plain.keys()):
        raise InputError(f"{path}: two columns give {twice[0]}; keep one")
    return replace(table, values=plain | own)


def depths(table: Columns) -> Real | None:
    """Return z (m, positive down) from the z column, or else as the depth minus the elevation."""
    if "z" in table:
        if unused := [name for name in ("depth", "elevation") if name in table]:
            table.warnings.append(f"warning: {table.path}: z is taken, and not {unused[0]}")
        return table["z"]
    if "depth" not in table and "elevation" not in table:
        return None
    if "depth" in table and "elevation" in table:
        table.warnings.append(
            f"warning: {table.path}: z is taken as the depth minus the elevation. If the depth "
            "counts from z = 0, head it z"
        )
    zero = np.zeros(len(table))
    return table.values.get("depth", zero) - table.values.get("elevation", zero)


def on_map(table: Columns) -> tuple[Real, Real | None]:
    """Return x and any y, whether they are headed x and y or easting and northing."""
    if "x" in table:
        return table["x"], table.values.get("y", table.values.get("northing"))
    if "easting" not in table:
        table.require("x")
    return table["easting"], table.values.get("northing", table.values.get("y"))


def as_points(table: Columns, ndim: int, frame: MapFrame | None, off_line: bool = False) -> Real:
    """Return rows (z, [y,] x) on the grid. With `off_line`, points of a 2D grid keep their y.

    Eastings and northings are rotated by the `frame`, and in 2D are projected onto the line.
    """
    x, y = on_map(table)
    if "x" not in table and y is not None and frame is not None:
        x, y = frame.to_grid(np.column_stack([x, y])).T
        y = y if ndim == 3 else None
    z = depths(table)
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
    """Read the sources or the receivers of a planned survey as rows (z, [y,] x) in m."""
    table = read_stations(path, Form(("x", "z", *PLACES), aside=LABELS), side)
    points = as_points(table, ndim, None, off_line)
    notes += table.warnings
    return points


def is_sgt(path: Path) -> bool:
    """Recognize an .sgt file by its suffix, or by a count above a comment that names the axes."""
    lines = read_text(path, labels_matter=False).lower().split("\n", 2)
    counted = lines[0].partition("#")[0].strip().isdigit()
    named = len(lines) > 1 and lines[1].replace("#", "# ").split()[:2] == ["#", "x"]
    return path.suffix.lower() == ".sgt" or (counted and named)


def _section(sheet: Sheet, rows: list[Row], form: Form) -> tuple[Columns, list[Row]]:
    """Read the next section, a count and that many rows. Return it and the remaining rows."""
    values = [index for index, row in enumerate(rows) if row.cells[0] != "#"]
    first = rows[values[0]].cells if values else []
    if len(first) != 1 or not (first[0].isascii() and first[0].isdigit() and len(first[0]) < 12):
        raise InputError(f"{sheet.path} is incomplete: a count of sensors or picks is missing")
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
    """Return the sensors' coordinates. The last axis points up; in 2D, y or z may be all zero."""
    sensors.require("x")
    others = [sensors[name] for name in "yz" if name in sensors]
    if len(others) == 2 and (ndim == 3 or all(axis.any() for axis in others)):
        return {"x": sensors["x"], "y": others[0], "elevation": others[1]}
    return {"x": sensors["x"], "elevation": sum(others, 0 * sensors["x"])}


def read_sgt(path: Path, ndim: int) -> Columns:
    """Read the sensors and then the picks, as a table that identifies stations by position."""
    rows = []
    for count, line in enumerate(read_text(path, labels_matter=False).split("\n"), 1):
        text, mark, comment = line.partition("#")
        if cells := text.split() or [mark, *comment.split()] * bool(mark):
            rows.append(Row(count, cells))
    sheet = Sheet(path, rows, None)
    sensors, rows = _section(sheet, rows, _SGT_SENSORS)
    picks, _ = _section(sheet, rows, _SGT_PICKS)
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


def write_sgt(path: Path, sources: Real, receivers: Real, times: Real, errors: Real | None) -> None:
    """Write picks (s), whose `sources` and `receivers` are rows (z, [y,] x) in m."""
    places = np.vstack([sources, receivers])[:, ::-1].round(4)
    places[:, -1] *= -1  # The last axis points up.
    sensors, numbers = np.unique(places + 0.0, axis=0, return_inverse=True)
    columns = [*(numbers.reshape(2, -1) + 1), times, *([] if errors is None else [errors])]
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="\n") as file:
        print(
            f"{len(sensors)} # shot/geophone points\n#" + " ".join("xyz"[: places.shape[1]]),
            file=file,
        )
        np.savetxt(file, sensors, "%.12g")
        print(f"{len(times)} # measurements\n#s g t" + " err" * (errors is not None), file=file)
        np.savetxt(file, np.column_stack(columns), ["%d", "%d", "%.6g", "%.3g"][: len(columns)])
