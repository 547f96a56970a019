"""Read and write Madagascar's RSF: key=value lines, with the values after them or in a file."""

import math
import re
from pathlib import Path

import numpy as np

from parwri.arrays import Array
from parwri.earth.grid import Grid, axis_names
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.models.stored import StoredModel, as_traces, check_length, trace_order
from parwri.units import METRES, known_unit
from parwri.version import VERSION

_END_OF_HEADER = b"\x0c\x0c\x04"
_LONGEST_HEADER = 2**22
_PAIR = re.compile(r"""(?<!\S)(\w+)=(?:"([^"\n]*)"|'([^'\n]*)'|(\S*))""")
_TYPES = {
    **{"float": "f4", "double": "f8", "long": "i8", "int": "i4"},
    **{"short": "i2", "char": "i1", "uchar": "u1"},
}


def is_rsf(head: bytes) -> bool:
    return all(re.search(rb"(?<!\S)" + key, head) for key in (rb"n1=\d", rb"in=\S"))


class _Header:
    """This holds the last value that the header's history gives to each key."""

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file:
            history, end, _ = file.read(_LONGEST_HEADER).partition(_END_OF_HEADER)
        self.path = path
        self.offset = len(history) + len(end) if end else None
        utf16 = history.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = history.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
        self.keys = {key: "".join(value) for key, *value in _PAIR.findall(text)}

    def number(self, key: str, default: float) -> float:
        try:
            value = float(self.keys.get(key, default))
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or (key[0] == "n" and (value < 1 or value % 1)):
            raise InputError(f"{self.path}: {key}={self.keys[key]} in its header is not valid")
        return value

    def values_file(self) -> tuple[Path, int]:
        """Return the file that holds the values, and their byte offset in it."""
        if self.offset is not None:
            return self.path, self.offset
        name = self.keys.get("in", "stdin")
        if name in ("stdin", "stdout", ""):
            raise InputError(f"{self.path} is truncated: no values follow its header")
        # A header that was copied from another machine still names its old DATAPATH.
        for place in (self.path.parent / name, self.path.parent / Path(name).name):
            if place.is_file():
                return place, 0
        raise InputError(f'{self.path}: its values, in="{name}", are not there or beside it')

    def metres(self, axis: int) -> float | None:
        """Return the axis unit in metres, or None if unclear: a bare d = 0.01 may be km or m."""
        unit = self.keys.get(f"unit{axis}", "").strip().lower()
        step = abs(self.number(f"d{axis}", 0))
        if not step:
            return None
        return METRES.get(unit) if unit else 1.0 if step > 1 else None


def _read_ascii(path: Path, offset: int, shape: tuple[int, ...]) -> Array:
    try:
        return np.array(path.read_bytes()[offset:].split(), dtype=float).reshape(shape)
    except ValueError as error:
        raise InputError(f"{path} does not hold {math.prod(shape)} numbers: {error}") from error


def open_rsf(path: Path) -> StoredModel:
    header = _Header(path)
    if "n1" not in header.keys:
        raise InputError(f"{path} is truncated or not RSF: its header has no n1")
    counts = {axis: int(header.number(f"n{axis}", 1)) for axis in range(9, 0, -1)}
    axes = [axis for axis, count in counts.items() if count > 1] or [1]  # slowest first
    shape = tuple(counts[axis] for axis in axes)

    data_format = header.keys.get("data_format", "native_float")
    if "data_format" not in header.keys and header.keys.get("esize") == "0":
        data_format = "ascii_float"
    form, _, kind = data_format.partition("_")
    if form not in ("native", "xdr", "ascii") or kind not in _TYPES:
        raise InputError(f"{path}: data_format={data_format} is not a type of real numbers")
    dtype = np.dtype((">" if form == "xdr" else "<") + _TYPES[kind])
    source, offset = header.values_file()
    available = source.stat().st_size - offset
    check_length(path, shape, 1 if form == "ascii" else dtype.itemsize, available)
    if form != "ascii" and available > math.prod(shape) * dtype.itemsize:
        raise InputError(f"{path}: {available} bytes of values are too many for shape {shape}")

    steps = {axis: header.number(f"d{axis}", 0) for axis in axes}

    def read() -> Array:
        backwards = tuple(slice(None, None, -1 if step < 0 else 1) for step in steps.values())
        if form == "ascii":
            return _read_ascii(source, offset, shape)[backwards]
        return np.memmap(source, dtype, "r", offset, shape)[backwards]

    spacing = origin = spacing_fault = None
    factors = {axis: factor for axis in axes if (factor := header.metres(axis))}
    if len(factors) == len(axes):
        spacing = tuple(abs(step) * factors[axis] for axis, step in steps.items())
        origin = tuple(
            (header.number(f"o{axis}", 0) + min(step, 0) * (counts[axis] - 1)) * factors[axis]
            for axis, step in steps.items()
        )
    elif any(f"d{axis}" in header.keys for axis in axes):
        axis = min(set(axes) - set(factors))
        said = (f"{key}{axis}={header.keys.get(f'{key}{axis}', '?')}" for key in ("d", "unit"))
        spacing_fault = f"{' '.join(said)} in its header is not a known length"

    labels = (header.keys.get(f"label{axis}", "").strip().lower() for axis in axes)
    order = "".join("z" if name == "depth" else name if len(name) == 1 else "?" for name in labels)
    if sorted(order) != sorted(trace_order(len(axes))):
        order = "zx" if order == "z?" else trace_order(len(axes))
    sampling = {"traces": math.prod(shape) // counts[1], "samples": counts[1]}
    return StoredModel(
        "rsf",
        shape,
        read,
        order=order if len(axes) in (2, 3) else None,
        spacing=spacing,
        origin=origin,
        unit=known_unit(header.keys.get("unit", "")),
        spacing_fault=spacing_fault,
        sampling={**sampling, **({"dt": header.number("d1", 0)} if "d1" in header.keys else {})},
    )


def write_rsf(path: Path, values: Array, grid: Grid | None, unit: str | None) -> None:
    """Write the header and the values into one file, so that it is atomic and can be moved."""
    lines = [f"parwri {VERSION}"]
    names = axis_names(values.ndim)
    for number, name in enumerate(reversed(trace_order(values.ndim)), start=1):
        axis = names.index(name)
        lines += [f"n{number}={values.shape[axis]}", f'label{number}="{name}"']
        if grid:
            lines += [f"d{number}={grid.spacing[axis]}", f"o{number}={grid.origin[axis]}"]
            lines += [f'unit{number}="m"']
    lines += [f'unit="{unit}"'] if unit else []
    lines += ['data_format="native_float"', "esize=4", 'in="stdin"']
    with replacing(path) as partial, partial.open("wb") as file:
        file.write("\n\t".join(lines).encode() + b"\n\n" + _END_OF_HEADER)
        file.write(as_traces(values).data)
