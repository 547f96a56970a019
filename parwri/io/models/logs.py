"""Well logs: a curve of values against depth, from a LAS file or a table."""

import io
import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.io.text.cells import Row, is_comment, is_number, read_sheet
from parwri.io.text.files import looks_like_text, read_text, reading

_DEPTHS = ("tvdss", "tvd", "depth", "dept", "z", "md")  # the most nearly vertical first
_MEASURED = ("md", "dept", "depth")
_SONIC = ("dt", "dtc", "dtco", "dtp", "dt4p", "ac", "sonic")
_CURVES = {
    "velocity": ("vp", "velocity", "vel", "v", "vint", "pvel", *_SONIC),
    "density": ("rhob", "rho", "density", "den", "rhoz"),
}
_METRES = {"": 1.0, "m": 1.0, "km": 1e3, "ft": 0.3048, "f": 0.3048, "feet": 0.3048}
_METRES |= dict.fromkeys(("meter", "meters", "metre", "metres"), 1.0)
_SLOWNESS = {"us/m": 1e6, "us/ft": 0.3048e6, "us/f": 0.3048e6}  # m/s times the value
_SPELLINGS = {"uspf": "us/f", "k/m3": "kg/m3", "g/c3": "g/cm3"}
_NULL = -999.0  # and below


@dataclass(frozen=True, eq=False)
class WellLog:
    """`depth` (m) rises, and no value is missing. `unit` is the file's word, or empty."""

    depth: Real
    values: Real
    unit: str


Curves = dict[str, tuple[str, Real]]  # by their names in lower case, each with its unit


def _head(path: Path) -> bytes:
    with reading(path), path.open("rb") as file:
        return file.read(4096)


def _is_las(path: Path, head: bytes) -> bool:
    versioned = re.search(rb"(?mi)^\W*~V", head) and looks_like_text(head)
    return bool(versioned) or path.suffix.lower() == ".las"


def _name_and_unit(cell: str) -> tuple[str, str]:
    """From a heading such as "Vp (km/s)", "depth_ft" or "DT [us/ft]"."""
    name, *rest = re.split(r"[\s_(\[]+", cell.strip("#% ").lower(), maxsplit=1)
    return name, "".join(rest).strip(")] ").replace("_", "/")


def _heading(rows: list[Row]) -> int | None:
    """Of the row that names a depth and another column, but no place on the map."""
    for index, row in enumerate(rows):
        if not is_comment(row) and sum(map(is_number, row.cells)) > 1:
            return None
        names = {_name_and_unit(cell)[0] for cell in row.cells if not is_number(cell)} - {""}
        if names & set(_DEPTHS) and len(names) > 1 and not any(map(is_number, row.cells)):
            return None if names & {"x", "y"} else index
    return None


def is_log(path: Path) -> bool:
    """A table is one if its heading names a depth, and a curve that a log would have."""
    if not path.is_file():
        return False
    head = _head(path)
    if _is_las(path, head):
        return True
    text = head.replace(b"\0", b"").decode("latin-1").lower()
    words = set(re.findall(r"[a-z][a-z\d]*", text))
    if not (words & set(_DEPTHS) and any(words & set(names) for names in _CURVES.values())):
        return False
    if not looks_like_text(head):
        return False
    rows = read_sheet(path).rows
    # A model's title may have such words too, but not one for each of its columns.
    return (start := _heading(rows)) is not None and len(rows[start].cells) >= len(rows[-1].cells)


def _from_las(path: Path) -> Curves:
    import lasio

    text, logger = read_text(path, labels_matter=False), logging.getLogger("lasio")
    logger.addHandler(logging.NullHandler())
    try:
        las = lasio.read(io.StringIO(text))
        return {
            c.mnemonic.lower(): (c.unit, np.asarray(c.data, float))
            for c in las.curves
            if c.data.dtype.kind == "f"
        }
    except Exception as error:  # lasio raises whatever its parser meets
        raise InputError(f"{path} is no readable LAS file: {str(error).strip()[-200:]}") from None


def _from_table(path: Path) -> Curves:
    sheet = read_sheet(path)
    if (start := _heading(sheet.rows)) is None:
        raise InputError(f'{path}: no row names the columns of a log; put "depth,vp" above them')
    heading = [_name_and_unit(cell) for cell in sheet.rows[start].cells if cell not in ("#", "%")]
    rows = [row for row in sheet.rows[start + 1 :] if not is_comment(row)]
    if rows and not any(map(is_number, rows[0].cells)):  # units on a row of their own
        units = [cell.strip("()[] ") for cell in rows.pop(0).cells] + [""] * len(heading)
        heading = [(name, unit or own) for (name, own), unit in zip(heading, units, strict=False)]
    for row in rows:
        if len(row.cells) > len(heading) or (
            sheet.delimiter is None and len(row.cells) < len(heading)
        ):
            raise sheet.fault(row, f"{len(row.cells)} values under {len(heading)} column names")
    padded = [Row(row.line, row.cells + [""] * len(heading)) for row in rows]
    return {
        name: (unit, sheet.numbers([Row(row.line, [row.cells[i] or "nan"]) for row in padded]))
        for i, (name, unit) in enumerate(heading)
        if any(is_number(row.cells[i]) for row in padded)
    }


def _spelt(unit: str) -> str:
    unit = re.sub("^[µμ]", "u", unit.strip().lower()).replace("usec", "us")
    return _SPELLINGS.get(unit, unit)


def read_log(path: Path, quantity: str, curve: str | None, along_hole: bool = False) -> WellLog:
    """Of the named `curve`, or of the usual one for the `quantity`. A sonic becomes m/s.

    Its depth is the most nearly vertical one that the file has, or the measured one `along_hole`.
    """
    curves = _from_las(path) if _is_las(path, _head(path)) else _from_table(path)
    wanted = [curve.lower()] if curve else _CURVES.get(quantity, ())
    depths = _MEASURED if along_hole else _DEPTHS
    index, name = (next((n for n in names if n in curves), None) for names in (depths, wanted))
    if index is None or name is None:
        lacking = "measured " * along_hole + "depth" if index is None else curve or quantity
        raise InputError(
            f"{path} has no {lacking} among {', '.join(curves)}; name a curve as `dataset`"
        )
    (length, depth), (unit, values) = curves[index], curves[name]
    if _spelt(length) not in _METRES:
        raise InputError(f'{path}: the unit of its depths, "{length}", is not m, km or ft')
    known, unit = np.isfinite(depth) & np.isfinite(values) & (values > _NULL), _spelt(unit)
    if known.sum() < 2:
        raise InputError(f"{path}: its curve {name} has fewer than two values")
    order = np.argsort(depth[known], kind="stable")
    depth, values = _METRES[_spelt(length)] * depth[known][order], values[known][order]
    if depth[0] < depth[-1] <= 0 or (index == "tvdss" and np.median(depth) < 0):
        raise InputError(f"{path}: its depths are negative, like heights. z is positive down")
    if name not in _SONIC and unit not in _SLOWNESS:
        return WellLog(depth, values, unit)
    if unit not in _SLOWNESS or values.min() <= 0:
        raise InputError(f'{path}: {name} must be positive, and say "us/m" or "us/ft" as its unit')
    return WellLog(depth, _SLOWNESS[unit] / values, "m/s")
