"""Small numeric tables: source and receiver positions, and wavelets."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.io.models.npy import is_npy, open_npy
from parwri.io.models.stored import METRES
from parwri.io.text.cells import Row, Sheet, is_comment, is_number, read_sheet, split_heading
from parwri.io.text.files import reading

_COLUMN = re.compile(r"(?:(?:source|receiver|src|rec)_)?(x|y|z|depth)(?:_(?:in_)?(.+))?")
_SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|mean|average):?", re.I)
_EACH = ". For a column for each shot, state `each = true`"
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6}


def _words(cell: str) -> list[str]:
    return re.findall(r"[^\W_]+", cell.lower())


def axis_columns(cells: list[str]) -> list[tuple[str, int, str]]:
    """The axis letter, index and unit of each cell that names a coordinate."""
    matches = (_COLUMN.fullmatch("_".join(_words(cell))) for cell in cells)
    return [
        ("z" if match[1] == "depth" else match[1], index, match[2] or "m")
        for index, match in enumerate(matches)
        if match
    ]


def _find_header(sheet: Sheet, names: str) -> tuple[int, list[str]]:
    """The index and cells of the row that names the columns; titles may come before it."""
    best: tuple[int, list[str]] | None = None
    for index, row in enumerate(sheet.rows):
        if best and not is_comment(row) and sum(map(is_number, row.cells)) >= len(names):
            break
        cells = row.cells[1:] if sheet.delimiter is None and row.cells[0] in "#%" else row.cells
        if set(names) <= {axis for axis, _, _ in axis_columns(cells)}:
            best = index, cells
    if best:
        return best
    cause = f"no row names the columns {', '.join(reversed(names))}"
    if any("elev" in cell.lower() for row in sheet.rows[:20] for cell in row.cells):
        cause += "; z is depth, positive down, and an elevation is not taken for it"
    raise InputError(f'{sheet.path}: {cause}; put a line "{",".join(names[::-1])}" above them')


def names_columns(path: Path, names: str) -> bool:
    """Whether a row of the table names a column for each of the axes in `names`."""
    sheet = read_sheet(path)
    try:
        _find_header(sheet, names)
    except InputError:
        return False
    return True


def _finite(sheet: Sheet, rows: list[Row]) -> Real:
    values = sheet.numbers(rows).reshape(len(rows), -1)
    bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if bad.size:
        raise sheet.fault(rows[bad[0]], "a value is not finite")
    return values


def read_positions(path: str | Path, names: str) -> Real:
    """Positions (n, len(names)) in m from a table whose header names the axes in `names`."""
    sheet = read_sheet(path)
    start, header = _find_header(sheet, names)
    heading = sheet.rows[start]
    rows = [row for row in sheet.rows[start + 1 :] if not is_comment(row)]
    found = axis_columns(header)
    if rows and not any(map(is_number, rows[0].cells)):  # units on a row of their own
        units = ["_".join(_words(cell)) for cell in rows[0].cells] + [""] * len(header)
        if all(units[index] in METRES for _, index, _ in found):
            found = [(axis, index, units[index]) for axis, index, _ in found]
            rows = rows[1:]
    if not rows:
        raise InputError(f"{path} holds no positions below its header")

    columns: dict[str, tuple[int, float]] = {}
    for axis, index, unit in found:
        if unit not in METRES:
            if sum(other == axis for other, _, _ in found) > 1:
                continue  # "x_error" beside "x"
            raise sheet.fault(heading, f'the unit of "{header[index]}" is not m, km or ft')
        if axis in columns:
            both = f'"{header[columns[axis][0]]}" and "{header[index]}"'
            raise sheet.fault(heading, f"both {both} give {axis}; keep one")
        columns[axis] = index, METRES[unit]
    for axis in set(names) - set(columns):
        raise sheet.fault(heading, f"several columns may give {axis}; name one of them {axis}")

    for row in rows:
        if label := next(filter(_SUMMARY.fullmatch, row.cells), None):
            raise sheet.fault(row, f'"{label}" marks a summary, not a position; remove the row')
        if len(row.cells) > len(header):
            cause = f"{len(row.cells)} values under {len(header)} column names"
            if sheet.delimiter == ",":
                cause += "; with decimal commas, separate the columns by semicolons"
            raise sheet.fault(row, cause)
        if sheet.delimiter is None and len(row.cells) < len(header):
            raise sheet.fault(row, f"{len(row.cells)} values under {len(header)} column names")
    axes = [*names, *(set(columns) - set(names))]
    padding = [""] * len(header)
    picked = [Row(r.line, [(r.cells + padding)[columns[axis][0]] for axis in axes]) for r in rows]
    positions = _finite(sheet, picked) * [columns[axis][1] for axis in axes]
    if len(axes) > len(names) and np.ptp(positions[:, -1]) > 0:
        raise InputError(
            f"{path}: y varies, but the grid is 2D; give x along the line and no y, or "
            "state `survey.point_sources = true`"
        )
    return np.ascontiguousarray(positions[:, : len(names)])


def axes_named(path: str | Path) -> set[str]:
    """Those that a table of positions has columns for."""
    header = _find_header(read_sheet(path), "zx")[1]
    return {axis for axis, _, _ in axis_columns(header)}


def _text_wavelet(path: Path, each: bool) -> Real:
    sheet = read_sheet(path)
    heading, rows = split_heading(sheet)
    for row in rows:
        if each and len(row.cells) != len(rows[0].cells):
            raise sheet.fault(row, f"{len(row.cells)} columns after rows of {len(rows[0].cells)}")
        if not each and len(row.cells) != 2:
            raise sheet.fault(
                row,
                f"a wavelet has two columns, time and value, not {len(row.cells)}"
                + _EACH * (len(row.cells) > 2),
            )
    table = _finite(sheet, rows)
    if heading:
        cells = [cell for cell in heading[-1].cells if _words(cell)]
        timed = [bool({"t", "time", "s", *_SECONDS} & set(_words(cell))) for cell in cells]
        if timed == [False, True]:
            table, cells = table[:, ::-1], cells[::-1]
        if each:
            cells = cells[:1]
        if len(cells) == 2 or (cells and _words(cells[0])[0] in ("t", "time")):
            factors = [_SECONDS[w] for w in _words(" ".join(cells[:-1] or cells)) if w in _SECONDS]
            table[:, 0] *= factors[0] if factors else 1.0
    return table


def read_wavelet(path: str | Path, each: bool = False) -> tuple[Real, Real]:
    """Times (s, increasing) and values of a wavelet, from two columns of text or npy.

    With `each`, the times are followed by a column for each shot, and the values are (nt, ns).
    """
    path = Path(path)
    with reading(path), path.open("rb") as file:
        binary = is_npy(file.read(8))
    if binary:
        stored = open_npy(path)
        if len(stored.shape) != 2 or not (each or 2 in stored.shape):
            raise InputError(
                f"{path} has shape {stored.shape}; a wavelet has two columns, time (s) and value"
                + _EACH * (len(stored.shape) == 2)
            )
        table = np.array(stored.read(), dtype=float)
        table = table if each or table.shape[1] == 2 else table.T
        if not np.isfinite(table).all():
            raise InputError(f"{path}: a value is not finite")
    else:
        table = _text_wavelet(path, each)
    return wavelet_of(table, each, path)


def wavelet_of(table: Real, each: bool, path: Path | str) -> tuple[Real, Real]:
    """As `read_wavelet`, from the rows that the `path` names."""
    times, values = table[:, 0].copy(), (table[:, 1:] if each else table[:, 1]).copy()
    if len(times) < 2:
        raise InputError(f"{path}: a wavelet needs at least two samples")
    back = np.flatnonzero(np.diff(times) <= 0)
    if back.size:
        raise InputError(
            f"{path}: the times in the first column must increase, "
            f"but {times[back[0] + 1]:g} follows {times[back[0]]:g}"
        )
    if not values.any(axis=0).all():
        raise InputError(f"{path}: {'a' if each else 'the'} wavelet is zero throughout")
    return times, values


def read_columns(
    path: str | Path, names: Sequence[str] | None, usual: Sequence[str], *optional: Sequence[str]
) -> dict[str, Real]:
    """A table of numbers by its columns' `names`, or else by those in its header.

    With neither, it must have the `usual` columns, which one set of the `optional` ones may
    follow. A column named "" is left out, and so is one of remarks.
    """
    sheet = read_sheet(path)
    heading, rows = split_heading(sheet)
    stated = names is not None
    if names is None and heading:
        cells = [cell for cell in heading[-1].cells if _words(cell)]
        names = ["_".join(_words(cell)).removesuffix("_m").removesuffix("_s") for cell in cells]
    extra = next(
        (more for more in optional if rows and len(usual) + len(more) == len(rows[0].cells)), ()
    )
    names = names or [*usual, *extra]
    for row in rows:
        if len(row.cells) < len(names) or (len(row.cells) > len(names) and not stated):
            cause = f"{len(row.cells)} values for the columns {', '.join(names)}; state `columns`"
            raise sheet.fault(row, cause)
    known = {*usual, *(name for more in optional for name in more)}
    kept = [
        i
        for i, name in enumerate(names)
        if name in known or (name and (not rows or any(is_number(row.cells[i]) for row in rows)))
    ]
    table = _finite(sheet, [Row(row.line, [row.cells[i] for i in kept]) for row in rows])
    return {names[i]: column for i, column in zip(kept, table.T, strict=True)}
