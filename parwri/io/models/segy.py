"""Read and write models in SEG-Y, and read them in SU, as one depth trace per surface position.

The standard has no field for a depth step, and programs put m, mm or a dummy value in the sample
interval. So the only grid that is trusted is the one that parwri writes into the text header.

parwri writes the step in mm, as most programs expect. Many of them read at most 32.767 m from that
field, so a coarser grid is interpolated between its nodes.
"""

import math
import re
from pathlib import Path

import numpy as np

from parwri.arrays import Array, Real
from parwri.earth.grid import MapFrame, axis_names
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.models.stored import Labels, StoredModel, as_traces, trace_order
from parwri.io.traces.formats import open_traces
from parwri.io.traces.write import created
from parwri.units import known_unit
from parwri.version import VERSION

_TITLE = "PARWRI MODEL"
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d\d)?"
_AXIS = re.compile(rf"AXIS ([ZYX]) NODES (\d+)(?: SPACING ({_NUMBER}) M ORIGIN ({_NUMBER}) M)?")
_MAP = re.compile(rf"MAP ORIGIN ({_NUMBER}) ({_NUMBER}) M.*X AT AZIMUTH ({_NUMBER})")
_LARGEST = 2**15 - 1  # the largest value of a two-byte header field


def _own_header(path: Path) -> str:
    with path.open("rb") as file:
        text = file.read(3200).decode("cp037")
    return text if _TITLE in text[:80] else ""


def open_segy(path: Path) -> StoredModel:
    traces = open_traces(path, need_interval=False)
    count, samples = traces.count, traces.samples
    shape: tuple[int, ...] = (count, samples)
    spacing = origin = unit = None
    text = _own_header(path)
    every, frame = 1, None
    if found := _MAP.search(text):
        frame = MapFrame((float(found[1]), float(found[2])), float(found[3]))
    axes = {name.lower(): rest for name, *rest in _AXIS.findall(text)}
    if sorted(axes) == sorted(trace_order(len(axes))):
        nodes, steps, starts = zip(*(axes[name] for name in trace_order(len(axes))), strict=True)
        stated = tuple(map(int, nodes))
        if found := re.search(r"A NODE EVERY ([1-9]\d*) SAMPLES", text):
            every = int(found[1])
        length = every * (stated[-1] - 1) + 1
        if (math.prod(stated[:-1]), length) != shape:
            raise InputError(
                f"{path} is truncated or was cut: its text header describes "
                f"{math.prod(stated[:-1])} traces of {length} samples, "
                f"and it has {count} of {samples}"
            )
        shape = stated
        if all(step and float(step) > 0 for step in steps):
            spacing, origin = tuple(map(float, steps)), tuple(map(float, starts))
        found = re.search(r"UNIT (\S+)", text)
        unit = known_unit(found[1]) if found else None
    return StoredModel(
        "segy",
        shape,
        lambda: np.asarray(traces.read(0, count))[:, ::every].reshape(shape),
        order=trace_order(len(shape)),
        spacing=spacing,
        origin=origin,
        unit=unit,
        frame=frame,
    )


def trace_places(path: Path) -> Real | None:
    """Return each trace's x and y (m) as (n, 2), from the first pair of header fields that vary."""
    file = open_traces(path, need_interval=False)
    pairs = ((181, 185), (81, 85), (73, 77))[file.layout.kind != "SEG-Y" :]
    blocks = [
        [[traces.scaled(byte, "scalco") for byte in pair] for pair in pairs]
        for _, traces in file.blocks()
        if not np.isin(traces.field("counit"), (2, 3, 4)).any()
    ]
    for places in np.concatenate(blocks, axis=2) if blocks else ():
        complete = places.shape[1] == file.count and np.isfinite(places).all()
        if complete and np.ptp(places, axis=1).any():
            return file.metres(None) * places.T
    return None


def _text_header(shape: tuple[int, ...], labels: Labels, every: int) -> str:
    grid, unit, frame = labels.grid, labels.unit, labels.frame
    lines = [f"{_TITLE}, VERSION {VERSION}", "TRACES RUN DOWN IN DEPTH; X VARIES FASTER THAN Y"]
    for axis, name in enumerate(axis_names(len(shape)).upper()):
        lines.append(f"AXIS {name} NODES {shape[axis]}")
        if grid:
            lines[-1] += f" SPACING {grid.spacing[axis]:.15g} M ORIGIN {grid.origin[axis]:.15g} M"
    lines += [f"UNIT {unit}"] if unit else []
    if every > 1:
        lines.append(f"A NODE EVERY {every} SAMPLES, AND STRAIGHT LINES BETWEEN THEM")
    if frame:
        lines.append(f"MAP ORIGIN {frame.origin[0]:.15g} {frame.origin[1]:.15g} M")
        lines.append(f"X AT AZIMUTH {frame.azimuth:.15g}")
    lines += ["SAMPLE INTERVAL IN MM. FIRST DEPTH IN M AT BYTE 109, WITH ITS SCALAR AT 215"]
    lines += ["INLINE (Y) AT BYTE 189, CROSSLINE (X) AT 193, X AND Y AT 181 AND 185"]
    lines += [""] * (38 - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
    return "".join(f"C{n:2d} {line}".ljust(80)[:80] for n, line in enumerate(lines, start=1))


def _samples_per_cell(dz: float) -> int:
    """Return enough samples per cell for the step to fit its field, in whole mm if possible."""
    fewest = math.ceil(1000 * dz / _LARGEST)
    whole = (n for n in range(fewest, 2 * fewest + 1) if round(1000 * dz / n, 6) % 1 == 0)
    return fewest if fewest == 1 else next(whole, fewest)


def step_warnings(dz: float) -> list[str]:
    """Warn if the sample interval, in whole mm, cannot hold the depth step `dz` (m)."""
    exact = 1000 * dz / _samples_per_cell(dz)
    written = max(round(exact), 1)
    if abs(written / exact - 1) < 1e-4:
        return []
    return [
        f"SEG-Y holds a depth step of {written} mm in place of {exact:.6g}, so other programs will "
        f"be off by {abs(written / exact - 1):.2%} in depth. parwri reads the true step from the "
        "text header. Resample to whole millimetres, or write NetCDF"
    ]


def _first_depth(path: Path, z0: float) -> tuple[int, int]:
    """Return the first depth as an integer and the divisor that turns it into metres."""
    divisors = [d for d in (1, 10, 100, 1000, 10000) if abs(z0) * d <= _LARGEST]
    if not divisors:
        raise InputError(f"{path}: SEG-Y cannot begin at a depth of {z0:g} m")
    divisor = next((d for d in divisors if round(z0 * d, 6) % 1 == 0), divisors[-1])
    return round(z0 * divisor), divisor


def _refined(traces: Array, every: int) -> Array:
    share = np.arange(every, dtype="f4") / every
    cells = traces[:, :-1, None] * (1 - share) + traces[:, 1:, None] * share
    return np.hstack([cells.reshape(len(traces), -1), traces[:, -1:]]).astype("f4")


def write_segy(path: Path, values: Array, labels: Labels) -> None:
    """Write big-endian IEEE floats, with map coordinates in the trace headers."""
    import segyio

    grid, traces = labels.grid, as_traces(values)
    row, column = np.divmod(np.arange(len(traces)), values.shape[-1])
    positions, interval, every, (top, scalar) = np.zeros((2, len(traces))), 1000, 1, (0, 1)
    if grid:
        positions = np.reshape((labels.frame or MapFrame()).columns(grid), (2, -1))
        every, (top, scalar) = (
            _samples_per_cell(grid.spacing[0]),
            _first_depth(path, grid.origin[0]),
        )
        interval = max(round(1000 * grid.spacing[0] / every), 1)
    if (nz := every * (len(values) - 1) + 1) > 65535:
        raise InputError(f"{path}: a SEG-Y trace cannot hold {nz} samples")
    if every > 1:
        traces = _refined(traces, every)
    divisor = next((d for d in (1000, 100, 10, 1) if np.abs(positions).max() * d < 2**31 - 1), None)
    if divisor is None:
        raise InputError(f"{path}: the coordinates are too large for SEG-Y")
    x, y = np.rint(positions * divisor).astype(int)

    field, text = segyio.TraceField, _text_header(values.shape, labels, every).encode("ascii")
    with replacing(path) as partial, created(partial, len(traces), nz, interval, text) as file:
        file.bin.update({segyio.BinField.Traces: 1, segyio.BinField.MeasurementSystem: 1})
        for index, trace in enumerate(traces):
            file.header[index] = {
                field.TRACE_SEQUENCE_FILE: index + 1,
                field.CDP: index + 1,
                field.INLINE_3D: int(row[index]) + 1,
                field.CROSSLINE_3D: int(column[index]) + 1,
                field.SourceGroupScalar: -divisor,
                **dict.fromkeys((field.CDP_X, field.SourceX, field.GroupX), int(x[index])),
                **dict.fromkeys((field.CDP_Y, field.SourceY, field.GroupY), int(y[index])),
                field.CoordinateUnits: 1,
                field.TraceIdentificationCode: 1,
                field.DelayRecordingTime: top,
                field.ScalarTraceHeader: -scalar if scalar > 1 else 1,
                field.TRACE_SAMPLE_COUNT: nz,
                field.TRACE_SAMPLE_INTERVAL: interval,
            }
            file.trace[index] = trace
