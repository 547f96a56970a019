"""Read a well log, which is a curve of values against depth, from a LAS file or a table."""

import io
import logging
import re
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.io.text.cells import looks_like_text, read_head, read_text
from parwri.io.text.tables import Cells, check_rows, find_cells
from parwri.units import METRES

_DEPTHS = ("tvdss", "tvd", "depth", "dept", "z", "md")  # the most nearly vertical first
_MEASURED = ("md", "dept", "depth")
_SHEAR_SONIC = ("dts", "dtsm", "dt4s")
_SONIC = ("dt", "dtc", "dtco", "dtp", "dt4p", "ac", "sonic")
_CURVES = {
    "velocity": ("vp", "velocity", "vel", "v", "vint", "pvel", *_SONIC),
    "vs": ("vs", "svel", *_SHEAR_SONIC),
    "density": ("rhob", "rho", "density", "den", "rhoz"),
}
_KNOWN = {*_DEPTHS, *chain(*_CURVES.values())}
_METRES = METRES | {"": 1.0, "f": METRES["ft"], ".1in": 0.00254}  # LAS writes "f" for feet
_SLOWNESS = {"us/m": 1e6, "us/ft": 0.3048e6, "us/f": 0.3048e6}  # velocity (m/s) = this / slowness
_SPELLINGS = {"uspf": "us/f", "f/s": "ft/s", "f/sec": "ft/s", "k/m3": "kg/m3", "g/c3": "g/cm3"}
# No sonic tool measures P waves under the first speed (m/s), nor S waves under the second. No rock
# reaches the third.
_SLOWEST_P, _SLOWEST_S, _FASTEST = 330.0, 40.0, 10000.0
_NULL = -999.0  # this value, or any lower one, marks a missing sample
Curves = dict[str, tuple[str, Real]]  # each curve's unit and values, by its name in lower case


@dataclass(frozen=True, eq=False)
class WellLog:
    """This holds a curve without gaps at increasing `depth` (m), in the file's `unit` if any."""

    depth: Real
    values: Real
    unit: str
    warnings: tuple[str, ...] = ()


def _is_las(path: Path, head: bytes) -> bool:
    versioned = re.search(rb"(?mi)^\W*~V", head) and looks_like_text(head)
    return bool(versioned) or path.suffix.lower() == ".las"


def _name_and_unit(cell: str) -> tuple[str, str]:
    """Split a heading such as "Vp (km/s)", "depth_ft" or "DT [us/ft]" into name and unit."""
    name, *rest = re.split(r"[\s_(\[]+", cell.strip("#% ").lower(), maxsplit=1)
    return name, "".join(rest).strip(")] ").replace("_", "/")


def _cells(path: Path) -> tuple[Cells, list[tuple[str, str]]] | None:
    """Return the cells and each curve's name and unit, if there are depths and logs but no x, y."""
    cells = find_cells(path, _KNOWN, lambda cell: _name_and_unit(cell)[0])
    curves = []
    for heading in cells.headings or ():
        name, unit = _name_and_unit(heading.text)
        curves.append((name, heading.unit or unit))
    names = {name for name, _ in curves} - {""}
    if len(names) < 2 or not names & set(_DEPTHS) or names & {"x", "y"}:
        return None
    return cells, curves


def is_log(path: Path) -> bool:
    """Return whether the file is LAS, or a table whose headings name a depth and a log curve."""
    if not path.is_file():
        return False
    head = read_head(path)
    if _is_las(path, head):
        return True
    text = head.replace(b"\0", b"").decode("latin-1").lower()
    words = set(re.findall(r"[a-z][a-z\d]*", text))
    if not (words & set(_DEPTHS) and any(words & set(names) for names in _CURVES.values())):
        return False
    if not looks_like_text(head):
        return False
    # A model's title may have such words too, but not one for each of its columns.
    found = _cells(path)
    return found is not None and all(len(row.cells) <= len(found[1]) for row in found[0].rows[-1:])


def _from_las(path: Path) -> Curves:
    import lasio

    text, logger = read_text(path, labels_matter=False), logging.getLogger("lasio")
    logger.addHandler(logging.NullHandler())
    try:
        las = lasio.read(io.StringIO(text))
        # The depths' unit may stand in the ~Well section alone.
        if las.curves and not las.curves[0].unit:
            limits = (las.well[key].unit for key in ("STRT", "STOP", "STEP") if key in las.well)
            las.curves[0].unit = next(filter(None, limits), "")
        return {
            c.mnemonic.lower(): (c.unit, np.asarray(c.data, float))
            for c in las.curves
            if c.data.dtype.kind == "f"
        }
    except Exception as error:  # lasio raises whatever its parser meets
        raise InputError(f"{path} cannot be read as LAS: {str(error).strip()[-200:]}") from None


def _from_table(path: Path) -> Curves:
    if (found := _cells(path)) is None:
        raise InputError(f'{path}: no row names the columns of a log; put "depth,vp" above them')
    cells, curves = found
    check_rows(cells, len(curves))
    kept = [index for index, (name, _) in enumerate(curves) if name and cells.has_numbers(index)]
    table: Curves = {}
    for index, values in zip(kept, cells.numbers(kept).T, strict=True):
        name, unit = curves[index]
        if name in table and name in _KNOWN:
            raise InputError(f"{path} has two columns for {name}; keep one")
        table[name] = unit, values
    return table


def _spelt(unit: str) -> str:
    unit = re.sub("^[µμ]", "u", unit.strip().lower()).replace("usec", "us")
    return _SPELLINGS.get(unit, unit)


def _curves(path: Path) -> Curves:
    return _from_las(path) if _is_las(path, read_head(path)) else _from_table(path)


def has_curve(path: Path, quantity: str) -> bool:
    """Return whether a log has a curve under one of the usual names for a `quantity`."""
    return not _curves(path).keys().isdisjoint(_CURVES[quantity])


def _from_sonic(path: Path, name: str, log: WellLog, quantity: str) -> WellLog:
    """Convert a slowness to m/s. Impossible samples, as from a dead tool, become gaps."""
    speed = _SLOWNESS[log.unit] / log.values
    slowest = _SLOWEST_S if quantity == "vs" or name in _SHEAR_SONIC else _SLOWEST_P
    bad = (speed < slowest) | (speed > _FASTEST)
    if not bad.any():
        return WellLog(log.depth, speed, "m/s")
    text = (
        f"{path}: {bad.sum()} of the {len(bad)} samples of {name}, between {log.depth[bad][0]:g} "
        f"and {log.depth[bad][-1]:g} m, give impossible velocities such as {speed[bad][0]:.0f} m/s"
    )
    if bad.mean() > 0.5 or np.sum(~bad) < 2:
        raise InputError(f"{text}. Is its unit truly {log.unit}?")
    return WellLog(log.depth[~bad], speed[~bad], "m/s", (f"warning: {text}, and are left out",))


def read_log(path: Path, quantity: str, curve: str | None, along_hole: bool = False) -> WellLog:
    """Read the named `curve`, or the usual one for `quantity`. A sonic log is converted to m/s.

    The depth is the most nearly vertical one in the file, or the measured depth if `along_hole`.
    """
    curves = _curves(path)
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
    if name not in (*_SONIC, *_SHEAR_SONIC) and unit not in _SLOWNESS:
        return WellLog(depth, values, unit)
    if unit not in _SLOWNESS or values.min() <= 0:
        raise InputError(f'{path}: {name} must be positive, and say "us/m" or "us/ft" as its unit')
    return _from_sonic(path, name, WellLog(depth, values, unit), quantity)
