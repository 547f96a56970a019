"""Models in SEG-Y and SU files: one trace for each surface position, running down in depth.

The standard has no field for a depth step, and programs put m, mm or a dummy in the sample
interval. So only the grid that parwri writes into the text header is believed.
"""

import math
import re
from pathlib import Path

import numpy as np

from parwri.arrays import Array
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.models.stored import Stored, as_traces, trace_order
from parwri.physics.grid import Grid, axis_names
from parwri.units import known_unit
from parwri.version import VERSION

_TITLE = "PARWRI MODEL"
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d\d)?"
_AXIS = re.compile(rf"AXIS ([ZYX]) NODES (\d+)(?: SPACING ({_NUMBER}) M ORIGIN ({_NUMBER}) M)?")


def _own_header(path: Path) -> str:
    with path.open("rb") as file:
        text = file.read(3200).decode("cp037")
    return text if _TITLE in text[:80] else ""


def open_segy(path: Path) -> Stored:
    from parwri.io.traces.segy import open_traces

    traces = open_traces(path, need_interval=False)
    count, samples = traces.count, traces.samples
    shape: tuple[int, ...] = (count, samples)
    spacing = origin = unit = None
    text = _own_header(path)
    axes = {name.lower(): rest for name, *rest in _AXIS.findall(text)}
    if sorted(axes) == sorted(trace_order(len(axes))):
        nodes, steps, starts = zip(*(axes[name] for name in trace_order(len(axes))), strict=True)
        stated = tuple(map(int, nodes))
        if (math.prod(stated[:-1]), stated[-1]) != shape:
            raise InputError(
                f"{path} is truncated or was cut: its text header describes "
                f"{math.prod(stated[:-1])} traces of {stated[-1]} samples, "
                f"and it has {count} of {samples}"
            )
        shape = stated
        if all(step and float(step) > 0 for step in steps):
            spacing, origin = tuple(map(float, steps)), tuple(map(float, starts))
        found = re.search(r"UNIT (\S+)", text)
        unit = known_unit(found[1]) if found else None
    return Stored(
        "segy",
        shape,
        lambda: np.asarray(traces.read(0, count)).reshape(shape),
        order=trace_order(len(shape)),
        spacing=spacing,
        origin=origin,
        unit=unit,
    )


def _text_header(shape: tuple[int, ...], grid: Grid | None, unit: str | None) -> str:
    lines = [f"{_TITLE}, VERSION {VERSION}", "TRACES RUN DOWN IN DEPTH; X VARIES FASTER THAN Y"]
    for axis, name in enumerate(axis_names(len(shape)).upper()):
        lines.append(f"AXIS {name} NODES {shape[axis]}")
        if grid:
            lines[-1] += f" SPACING {grid.spacing[axis]:.15g} M ORIGIN {grid.origin[axis]:.15g} M"
    lines += [f"UNIT {unit}"] if unit else []
    lines += ["INLINE (Y) AT BYTE 189, CROSSLINE (X) AT 193, X AND Y AT 181 AND 185"]
    lines += [""] * (38 - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
    return "".join(f"C{n:2d} {line}".ljust(80)[:80] for n, line in enumerate(lines, start=1))


def write_segy(path: Path, values: Array, grid: Grid | None, unit: str | None) -> None:
    """Big-endian IEEE floats. The sample interval is dz in mm, or in m where that is too large."""
    import segyio

    nz, nx = values.shape[0], values.shape[-1]
    if nz > 65535:
        raise InputError(f"{path}: a SEG-Y trace cannot hold {nz} samples")
    traces = as_traces(values)
    row, column = np.divmod(np.arange(len(traces)), nx)
    positions = np.zeros((2, len(traces)))
    interval = 1000
    if grid:
        positions[0] = grid.coordinates(-1)[column]
        positions[1] = grid.coordinates(1)[row] if grid.ndim == 3 else 0
        dz = grid.spacing[0]
        interval = int(np.clip(round(1000 * dz if dz <= 32.767 else dz), 1, 32767))
    divisor = next((d for d in (1000, 100, 10, 1) if np.abs(positions).max() * d < 2**31 - 1), None)
    if divisor is None:
        raise InputError(f"{path}: the coordinates are too large for SEG-Y")
    x, y = np.rint(positions * divisor).astype(int)

    layout = segyio.spec()
    layout.format, layout.tracecount, layout.samples = 5, len(traces), np.arange(nz)
    field, binary = segyio.TraceField, segyio.BinField
    with replacing(path) as partial, segyio.create(str(partial), layout) as file:
        file.text[0] = _text_header(values.shape, grid, unit).encode("ascii")
        file.bin.update(
            {
                binary.Interval: interval,
                binary.IntervalOriginal: interval,
                binary.MeasurementSystem: 1,
                binary.Traces: 1,
                binary.AuxTraces: 0,
            }
        )
        for index, trace in enumerate(traces):
            file.header[index] = {
                field.TRACE_SEQUENCE_FILE: index + 1,
                field.CDP: index + 1,
                field.INLINE_3D: int(row[index]) + 1,
                field.CROSSLINE_3D: int(column[index]) + 1,
                field.SourceGroupScalar: -divisor,
                field.CDP_X: int(x[index]),
                field.CDP_Y: int(y[index]),
                field.TRACE_SAMPLE_COUNT: nz,
                field.TRACE_SAMPLE_INTERVAL: interval,
            }
            file.trace[index] = trace
