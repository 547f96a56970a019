"""Read a table of numbers: find its headings and units, and warn about anything left unused."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import SupportsIndex

import numpy as np

from parwri.arrays import Index, Real
from parwri.errors import InputError
from parwri.io.text.cells import (
    Heading,
    Row,
    Sheet,
    is_comment,
    is_number,
    read_sheet,
    split_heading,
    unit_factors,
    words_of,
)
from parwri.units import METRES, SECONDS

_SUMMARY = re.compile(r"(?:grand |sub)?(?:totals?|sum|mean|average):?", re.I)
_MISSING = ("", "na", "n/a", "null", "none", "-", "--")
Namer = Callable[[str], str | None]


@dataclass(frozen=True)
class Form:
    """This describes a kind of table by the meanings of its columns.

    known: the columns that are read.
    bare: the columns that are assumed in a table without headings, in one list for each width.
    aside: the columns that are ignored without a warning.
    gaps: the columns that may have empty cells.
    """

    known: Collection[str]
    bare: Sequence[Sequence[str]] = ()
    aside: Collection[str] = ()
    gaps: Collection[str] = ()


@dataclass(frozen=True, eq=False)
class Columns:
    """This holds columns by meaning, in m and s, with NaN for gaps, and each row's line number."""

    path: Path
    values: dict[str, Real]
    lines: Index
    warnings: list[str] = field(default_factory=list)

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def __getitem__(self, name: str) -> Real:
        return self.values[name]

    def __len__(self) -> int:
        return len(self.lines)

    def fault(self, row: SupportsIndex, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[int(row)]}: {cause}")

    def require(self, *names: str) -> None:
        if lacking := [name for name in names if name not in self]:
            raise InputError(
                f"{self.path} has no column {', '.join(lacking)}, only "
                f"{', '.join(self.values) or 'unknown ones'}; head it so, or name its `columns`"
            )

    def where(self, rows: Index) -> "Columns":
        values = {name: column[rows] for name, column in self.values.items()}
        return replace(self, values=values, lines=self.lines[rows])


@dataclass(frozen=True, eq=False)
class Cells:
    """This holds a table's `rows`, any `headings`, and the `titles` and comments above them."""

    sheet: Sheet
    titles: list[Row]
    headings: list[Heading] | None
    rows: list[Row]

    @property
    def width(self) -> int:
        return len(self.headings or max((row.cells for row in self.rows), key=len))

    def has_numbers(self, column: int) -> bool:
        return any(is_number(cell) for row in self.rows for cell in row.cells[column : column + 1])

    def numbers(self, columns: Sequence[int]) -> Real:
        """Parse these columns as an array (rows, columns), with NaN for an empty cell."""

        def cell(row: Row, column: int) -> str:
            text = row.cells[column] if column < len(row.cells) else ""
            return "nan" if text.lower() in _MISSING else text

        picked = [Row(row.line, [cell(row, column) for column in columns]) for row in self.rows]
        return self.sheet.numbers(picked).reshape(len(picked), len(columns))


def _uncommented(row: Row) -> list[str]:
    """Return the row's cells without any leading comment mark."""
    if not is_comment(row):
        return row.cells
    first = row.cells[0].lstrip("#%!/ ")
    return [first, *row.cells[1:]] if first else row.cells[1:]


def _count_numbers(row: Row) -> int:
    return 0 if is_comment(row) else sum(map(is_number, row.cells))


def _name(cell: str) -> str | None:
    return Heading.of(cell).name


def _heading_row(sheet: Sheet, known: Collection[str], name: Namer) -> int | None:
    """Find the row that names most `known` columns. Titles may hold such words and numbers too."""
    best, most, width = None, 0, min(_count_numbers(row) or 2 for row in sheet.rows[-3:])
    for index, row in enumerate(sheet.rows):
        if _count_numbers(row) >= width and (best is not None or index > 200):
            break
        cells = _uncommented(row)
        if any(map(is_number, cells[:1])) or _is_units(cells):
            continue
        named = len({name(cell) for cell in cells} & set(known))
        # A remark may contain one known word by chance.
        alone = len(cells) != len(sheet.rows[-1].cells) or (is_comment(row) and len(cells) > 2)
        if named >= max(most, 1 + alone):
            best, most = index, named
    return best


def _is_units(cells: list[str]) -> bool:
    words = words_of(" ".join(cells))
    return bool(words) and all(word in METRES or word in SECONDS for word in words)


def _with_units(sheet: Sheet, headings: list[Heading], row: Row) -> list[Heading]:
    """Add units from a separate `row`. If spaces delimit it, it may skip unitless columns."""
    cells = _uncommented(row)
    if sheet.delimiter is None:  # "(m) (m)" has been read as one cell
        cells = " ".join(cells).split()
    units = [cell.strip("()[]{} ") for cell in cells]
    places = list(range(len(headings)))
    if sheet.delimiter is None and len(units) != len(headings):
        places = [i for i, each in enumerate(headings) if each.name and unit_factors(each.name)]
        if len(units) != len(places):
            raise sheet.fault(row, f"{len(units)} units under {len(headings)} column names")
    found = list(headings)
    for place, unit in zip(places, units, strict=False):
        if unit and found[place].unit and words_of(unit) != words_of(found[place].unit):
            raise sheet.fault(row, f'"{found[place].text}" has another unit here, "{unit}"')
        found[place] = replace(found[place], unit=unit or found[place].unit)
    return found


def _has_row_index(rows: list[Row]) -> bool:
    first = [row.cells[0] for row in rows]
    whole = all(cell.isascii() and cell.isdigit() and len(cell) < 12 for cell in first)
    if len(rows) < 3 or not whole:
        return False
    return bool(np.all(np.diff(np.array(first, int)) == 1)) and first[0] in ("0", "1")


def _cells_under(sheet: Sheet, start: int) -> Cells:
    heading, rest = sheet.rows[start], sheet.rows[start + 1 :]
    headings = [Heading.of(cell) for cell in _uncommented(heading)]
    # A comment is a row of units only if it has nothing else.
    worded = rest and not any(map(is_number, rest[0].cells)) and rest[0].cells != heading.cells
    if worded and (not is_comment(rest[0]) or _is_units(_uncommented(rest[0]))):
        headings = _with_units(sheet, headings, rest.pop(0))
    rows = [row for row in rest if not is_comment(row) and row.cells != heading.cells]
    if all(len(row.cells) == len(headings) + 1 for row in rows) and _has_row_index(rows):
        headings.insert(0, Heading.of(""))  # R and pandas print an index without a name
    return Cells(sheet, sheet.rows[:start], headings, rows)


def find_cells(path: str | Path, known: Collection[str], name: Namer = _name) -> Cells:
    """Read a file and find its row of headings, whose cells have a `name` that is `known`."""
    sheet = read_sheet(path)
    if not sheet.rows:
        raise InputError(f"{path} is empty")
    if (start := _heading_row(sheet, known, name)) is not None:
        return _cells_under(sheet, start)
    titles, rows = split_heading(sheet)
    for back in (2, 1):  # above a row of units, or alone
        words = [row for row in titles[-back:] if not is_comment(row)]
        fits = len(words) == back and len(words[0].cells) == len(rows[0].cells) > 1
        if fits and (back == 1 or _is_units(words[1].cells)):
            return _cells_under(sheet, len(titles) - back)
    return Cells(sheet, titles, None, rows)


def check_rows(cells: Cells, width: int, further: bool = False) -> None:
    """Check that rows have `width` cells, or more if `further`. Delimited rows may end early."""
    sheet = cells.sheet
    if not cells.rows:
        raise InputError(f"{sheet.path} holds no rows of numbers below its header")
    for row in cells.rows:
        if label := next(filter(_SUMMARY.fullmatch, row.cells), None):
            raise sheet.fault(row, f'"{label}" marks a summary, not a value; remove the row')
        cause = f"{len(row.cells)} values for {width} columns"
        if len(row.cells) > width and not further:
            hint = "; with decimal commas, separate the columns by semicolons"
            raise sheet.fault(row, cause + hint * (sheet.delimiter == ","))
        if len(row.cells) < width and sheet.delimiter is None:
            raise sheet.fault(row, cause)


def _stated_headings(cells: Cells, names: Sequence[str], warnings: list[str]) -> list[Heading]:
    """Return headings from the job's `names` for the columns, keeping the file's own units."""
    own = [*(cells.headings or ()), *[Heading.of("")] * len(names)]
    headings = []
    for stated, written in zip(map(Heading.of, names), own, strict=False):
        if stated.text and stated.name is None:
            stated = replace(stated, text="")
        differing = stated.name and written.name and stated.name != written.name
        if differing and "elevation" in f"{stated.name} {written.name}":
            warnings.append(f'"{written.text}" is read as {stated.name}, as `columns` says')
        unit = stated.unit or written.unit
        if not unit and stated.name and words_of(written.text)[1:]:
            last = words_of(written.text)[-1]
            unit = last if last in (unit_factors(stated.name) or ()) else ""
        headings.append(replace(stated, unit=unit))
    return headings


def _headings(
    cells: Cells, form: Form, names: Sequence[str] | None, warnings: list[str]
) -> list[Heading]:
    if names is not None:
        return _stated_headings(cells, names, warnings)
    if cells.headings is not None:
        return cells.headings
    for usual in form.bare:
        if len(usual) == cells.width:
            return [Heading(name, name, "") for name in usual]
    usual = form.bare[0] if form.bare else list(form.known)[:2]
    raise InputError(
        f"{cells.sheet.path}: no row names its {cells.width} columns; put a line such as "
        f'"{",".join(usual)}" above them'
    )


def factor(path: Path, heading: Heading) -> float:
    """Return the factor that converts a column to m or s."""
    factors = unit_factors(heading.name or "")
    unit = "".join(words_of(heading.unit)).removeprefix("in")
    if factors is None or not words_of(heading.unit):
        return 1.0
    if unit not in factors:
        usual = "m, km or ft" if factors is METRES else "s, ms, us or ns"
        raise InputError(f'{path}: the unit of "{heading.text}", "{heading.unit}", is not {usual}')
    return factors[unit]


def unit_warnings(cells: Cells, headings: Iterable[Heading]) -> list[str]:
    """Return a warning if a title names a unit that a column without a unit might be in."""
    words = {word for row in cells.titles for word in words_of(" ".join(row.cells))}
    found = []
    for heading in headings:
        factors = unit_factors(heading.name or "") or {}
        other = sorted(word for word in words if factors.get(word, 1) != 1 and word != "us")
        if other and not heading.unit:
            found.append(
                f'a title speaks of "{other[0]}", but {heading.name} has no unit of its own and is '
                f"read in {'m' if factors is METRES else 's'}. "
                f'Head it "{heading.name} ({other[0]})"'
            )
    return found[:1]


def _select_columns(
    cells: Cells, headings: list[Heading], form: Form, warnings: list[str]
) -> dict[str, int]:
    """Return the indices of the columns to read, by their meanings."""
    path, chosen = cells.sheet.path, dict[str, int]()
    for index, heading in enumerate(headings):
        if heading.name in form.known:
            assert heading.name is not None
            if heading.name in chosen:
                both = f'"{headings[chosen[heading.name]].text}" and "{heading.text}"'
                raise InputError(f"{path}: both {both} give {heading.name}; keep one")
            chosen[heading.name] = index
    for index, heading in enumerate(headings):
        unnamed = not heading.text and (index == 0 or headings is not cells.headings)
        if unnamed or heading.name in (*form.known, *form.aside, "index"):
            continue
        if not cells.has_numbers(index):
            continue
        needed = heading.name is None and heading.stem in form.known and heading.stem not in chosen
        if needed and unit_factors(heading.stem or "") is not None:
            raise InputError(
                f'{path}: is "{heading.text}" the {heading.stem}, and in which unit? Head it '
                f'"{heading.stem}" with a unit in brackets, or name its `columns`'
            )
        name = f'"{heading.text}"' if heading.text else index + 1
        warnings.append(f"the numbers in column {name} are not used")
    return chosen


def columns_of(cells: Cells, form: Form, names: Sequence[str] | None = None) -> Columns:
    """Convert cells that have already been found to columns, as `read_table` does."""
    path, warnings = cells.sheet.path, list[str]()
    headings = _headings(cells, form, names, warnings)
    check_rows(cells, len(headings), further=names is not None)
    chosen = _select_columns(cells, headings, form, warnings)
    # A label such as "S12" is a remark, where the stations need no numbers. A first station moves
    # the spread, so it is never one.
    chosen = {
        name: index
        for name, index in chosen.items()
        if unit_factors(name) is not None or name == "first_station" or cells.has_numbers(index)
    }
    table, lines = cells.numbers(list(chosen.values())), [row.line for row in cells.rows]
    found = Columns(path, {}, np.array(lines))
    for (name, index), column in zip(chosen.items(), table.T, strict=True):
        bad = np.isinf(column) if name in form.gaps else ~np.isfinite(column)
        if (bad := bad | (np.abs(column) > 1e15)).any():
            raise found.fault(np.argmax(bad), f"a value is missing or not finite, under {name}")
        found.values[name] = column * factor(path, headings[index])
    warnings += unit_warnings(cells, (headings[index] for index in chosen.values()))
    found.warnings.extend(f"warning: {path}: {text}" for text in warnings)
    return found


def read_table(path: str | Path, form: Form, names: Sequence[str] | None = None) -> Columns:
    """Read a table by its headings, or by the job's column `names`, in which "" skips a column."""
    return columns_of(find_cells(path, form.known), form, names)
