"""Write shot records as SEG-Y or SU."""

import itertools
import os
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parwri.arrays import Array, Mask, Real
from parwri.earth.interfaces import SeaFloor
from parwri.errors import InputError
from parwri.io.atomic import replacing
from parwri.io.traces.blocks import (
    FILE_HEADER,
    FLOATS,
    ORDERS,
    RECEIVER_DEPTH,
    TRACE_HEADER,
    TraceBlock,
    TraceFile,
    locate_field,
)
from parwri.survey.geometry import Survey
from parwri.survey.sensors import COMPONENTS
from parwri.version import VERSION

_MOVED = 0.00501  # m or ft, by which a copy may round a position
_CODES = {"pressure": 1, "vertical": 12, "crossline": 13, "inline": 14}
_COORDINATES = [73, 77, 81, 85, 181, 185]  # the bytes of x and y: source, receiver and CDP
_NOT_IN_SU = {181: "the CDP coordinates", 217: "the sources' orientation"}
_TEXT_LINES = {
    1: f"WRITTEN BY PARWRI {VERSION}",
    2: "IEEE SAMPLES. Z = SDEPTH - SELEV AT SOURCES, -GELEV AT RECEIVERS",
    39: "SEG Y REV1",
    40: "END TEXTUAL HEADER",
}
Fields = dict[int | str, Array | float]  # by name or first byte: one value, or one for each trace


def _is_whole(dt: float) -> bool:
    return abs(dt * 1e6 - round(dt * 1e6)) < 1e-6


def check_sampling(dt: float, samples: int, target: Path) -> None:
    if not 1 <= round(dt * 1e6) <= 32767:
        raise InputError(f"dt = {dt:g} s: SEG-Y holds from 1 to 32767 microseconds")
    if _is_su(target) and not _is_whole(dt):
        raise InputError(f"dt = {dt:g} s: SU holds whole microseconds. Write SEG-Y instead")
    if samples > 65535:
        raise InputError(f"{samples} samples a trace: SEG-Y holds at most 65535")


def sampling_warnings(dt: float, samples: int) -> list[str]:
    """Warn of a sampling that only readers of SEG-Y revision 2 will get right."""
    warnings = []
    if not _is_whole(dt):
        warnings.append(
            f"the interval of {dt * 1e6:g} µs needs SEG-Y revision 2. Programs that read only "
            f"revision 1 will take {round(dt * 1e6)} µs"
        )
    if samples > 32767:
        warnings.append(
            f"programs that read only SEG-Y revision 1, such as ObsPy, cannot open traces of "
            f"{samples} samples. Their limit is 32767"
        )
    return warnings


@contextmanager
def created(
    path: Path, count: int, samples: int, interval: int, text: str | bytes, order: str = "big"
) -> Iterator[Any]:
    """Create a SEG-Y revision 1 file for `count` traces of IEEE floats, and yield its handle."""
    import segyio

    spec, binary = segyio.spec(), segyio.BinField
    spec.format, spec.samples, spec.tracecount, spec.endian = 5, np.arange(samples), count, order
    with path.open("w+b") as file:
        # segyio takes only names in UTF-8.
        with segyio.create(f"/proc/self/fd/{file.fileno()}", spec) as segy:
            segy.text[0] = text
            segy.bin.update({binary.Interval: interval, binary.IntervalOriginal: interval})
            segy.bin.update({binary.Traces: 0, binary.AuxTraces: 0})
            yield segy
        file.seek(3500)  # segyio's releases differ on this field's width
        file.write(b"\1\0")


def _file_header(path: Path, samples: int, dt: float, feet: bool, order: str) -> None:
    import segyio

    revision = {} if _is_whole(dt) else {39: "SEG-Y_REV2.0"}
    text = segyio.create_text_header(_TEXT_LINES | revision)
    with created(path, 1, samples, round(dt * 1e6), text, order) as segy:
        segy.bin.update({segyio.BinField.MeasurementSystem: 1 + feet, segyio.BinField.TraceFlag: 1})
    os.truncate(path, FILE_HEADER)
    if not _is_whole(dt):
        with path.open("r+b") as file:
            file.seek(3272)
            file.write(struct.pack(f"{ORDERS[order]}d", dt * 1e6))
            file.seek(3296)
            file.write(struct.pack(f"{ORDERS[order]}I", 0x01020304))  # It shows the byte order.
            file.seek(3500)
            file.write(b"\2\0")


@contextmanager
def _writer(
    path: Path, samples: int, dt: float, feet: bool, byte_order: str | None
) -> Iterator[Callable[[Fields, Real], None]]:
    """Yield a function that appends traces, by default big-endian as stock Seismic Unix expects."""
    order = byte_order or "big"

    def append(fields: Fields, traces: Real) -> None:  # segyio would take a millisecond for each
        headers = np.zeros((len(traces), TRACE_HEADER), np.uint8)
        named = {"ns": samples, "dt": dt * 1e6} | fields
        for (byte, width), values in {locate_field(n): x for n, x in named.items()}.items():
            column = np.broadcast_to(np.rint(values).astype(np.int64), len(traces))
            if byte != 115 and np.abs(column + 0.5).max(initial=0) > 2.0 ** (8 * width - 1):
                raise InputError(f"{path}: a value is too large for the header's byte {byte}")
            stored = column.astype(f"{ORDERS[order]}i{width}")
            headers[:, byte - 1 : byte - 1 + width] = stored[:, None].view(np.uint8)
        body = traces.astype(ORDERS[order] + "f4", order="C").view(np.uint8)
        file.write(np.hstack([headers, body]).tobytes())

    with replacing(path) as partial:
        if not _is_su(path):
            _file_header(partial, samples, dt, feet, order)
        with partial.open("ab") as file:
            yield append


def _is_su(path: Path) -> bool:
    return path.suffix.lower() == ".su"


def write_traces(
    path: Path,
    survey: Survey,
    dt: float,
    shots: Iterable[Real],
    floor: SeaFloor | None = None,
    byte_order: str | None = None,
) -> float:
    """Write each shot's samples (n, nt), and return the largest rounding of a position (m)."""
    stations = np.concatenate([survey.sources, survey.receivers])
    reach = max(np.abs(stations).max(), 0 if floor is None else floor.depth.max())
    # Millimetres, unless the positions need more or the headers cannot hold them.
    scales = [s for s in (1000, 10000, 100, 10) if reach * s < 2**31] or [1]
    errors = [float(np.abs(np.rint(stations * s) / s - stations).max()) for s in scales]
    best = 0 if errors[0] < 1e-9 or reach > 100 else int(np.argmin(errors))
    scale, written, rest = scales[best], 0, iter(shots)
    codes = np.array([_CODES.get(kind, 1) for kind in COMPONENTS])  # strain has no code
    first = next(rest)
    shots = itertools.chain([first], rest)
    with _writer(path, first.shape[1], dt, False, byte_order) as append:
        for number, (source, shot) in enumerate(zip(survey.sources, shots, strict=True)):
            live = survey.receivers_of(number)
            receivers = survey.receivers[live]
            apart = receivers[:, 1:] - source[1:]
            fields: Fields = {
                "tracl": written + np.arange(1, len(receivers) + 1),
                "fldr": number + 1,
                "tracf": live + 1,
                "counit": 1,
                "trid": codes[survey.station_components(1)[live]],
                217: max(_CODES[survey.kinds[0]] - 8, 0) * (not _is_su(path)),
                "offset": np.copysign(np.linalg.norm(apart, axis=1), apart[:, -1]),
                "scalel": -scale,
                "sdepth": source[0] * scale,
                "gelev": -receivers[:, 0] * scale,
                "scalco": -scale,
                "sx": source[-1] * scale,
                "gx": receivers[:, -1] * scale,
            }
            if floor is not None:
                fields["swdep"] = floor.under(floor.depth, source[None]) * scale
                fields["gwdep"] = floor.under(floor.depth, receivers) * scale
            if len(source) == 3:
                fields |= {"sy": source[1] * scale, "gy": receivers[:, 1] * scale}
            elif survey.aside is not None:
                aside = survey.aside[survey.span(slice(number, number + 1))]
                fields["gy"] = aside * scale
                fields["offset"] = np.copysign(np.hypot(apart[:, 0], aside), apart[:, 0])
            append(fields, shot)
            written += len(receivers)
    return errors[best]


def check_copy(sources: Sequence[TraceFile], target: Path) -> None:
    """Raise InputError unless the traces and headers of all `sources` fit into `target`."""
    for source in sources:
        assert source.dt is not None
        check_sampling(source.dt, source.samples, target)
        if source.layout.feet and _is_su(target):
            raise InputError(f"{source.path} is in feet, which an SU file cannot record")
        if source.layout.feet != sources[0].layout.feet:
            raise InputError(f"only one of {source.path} and {sources[0].path} is in feet")


def _rescaled(lengths: dict[int, Real], scalar: str, target: Path) -> Fields:
    """Return the lengths as integer fields, with the finest `scalar` at which they all fit."""
    values = np.array(list(lengths.values()))
    reach = float(np.abs(values).max())
    divisor = next((d for d in (10000, 1000, 100, 10) if reach * d < 2**31 - 1), 1)
    moved = float(np.abs(np.rint(values * divisor) / divisor - values).max())
    if not (reach < 2**31 - 1 and moved <= min(_MOVED, max(reach * 1e-3, 1e-12))):
        raise InputError(f"{target} cannot hold these positions: they would move by {moved:.2g}")
    return {scalar: -divisor, **{byte: divisor * x for byte, x in lengths.items()}}


def _positions(source: TraceFile, traces: TraceBlock, fields: Fields, target: Path) -> Fields:
    """Return standard fields for the finer positions of SEG-2 and of revision 2's extension."""
    if source.layout.kind != "SEG-2" and source.layout.header == TRACE_HEADER:
        return {}
    heights = {byte: traces.scaled(byte, "scalel") for byte in range(41, 69, 4)}
    heights[41] = heights[41] - traces.extension(RECEIVER_DEPTH)
    places = {byte: traces.scaled(byte, "scalco") for byte in _COORDINATES if byte in fields}
    return _rescaled(heights, "scalel", target) | _rescaled(places, "scalco", target)


def _copied_fields(source: TraceFile, traces: TraceBlock, target: Path) -> tuple[Fields, float]:
    """Return the header fields that both formats have, and the rounding of the delays (ms)."""
    shared, byte, lost = [], 1, 0.0
    while byte <= (232 if source.layout.kind != "SU" and not _is_su(target) else 180):
        shared.append(byte)
        byte += locate_field(byte)[1]
    fields: Fields = {byte: traces.field(byte) for byte in shared}
    fields |= _positions(source, traces, fields, target)
    fields["dt"] = 1e6 * source.intervals(traces)
    if source.layout.code not in FLOATS:
        fields["trwf"] = 0
    delay = 1e3 * source.delays(traces)
    if not (215 in shared and source.layout.revision):
        fine = not _is_su(target) and np.ptp(np.append(delay % 1, 0)) > 1e-9
        factor = 10 if fine and np.abs(delay).max() < 3276 else 1
        fields |= {"delrt": factor * delay, "sctrh": -10 * (factor > 1)}
        lost = float(np.abs(np.rint(factor * delay) / factor - delay).max())
    return fields, lost


def copy_traces(
    sources: Sequence[TraceFile],
    target: Path,
    byte_order: str | None = None,
    samples: Callable[[slice], Real] | None = None,
    kept: Mask | None = None,
) -> list[str]:
    """Copy the files into one file of IEEE floats, and return any warnings.

    The traces are numbered through all files. `samples` returns replacement samples for a range of
    them, and `kept` marks those to write.
    """
    check_copy(sources, target)
    first, longest, lost = 0, max(source.samples for source in sources), 0.0
    dropped: set[str] = set()
    assert sources[0].dt is not None
    with _writer(target, longest, sources[0].dt, sources[0].layout.feet, byte_order) as append:
        for source in sources:
            for rows, traces in source.blocks():
                run = slice(first + rows.start, first + rows.stop)
                chosen = np.ones(len(traces), bool) if kept is None else kept[run]
                if not chosen.any():
                    continue
                fields, rounded = _copied_fields(source, traces, target)
                if _is_su(target) and source.layout.kind != "SU":
                    dropped |= {name for b, name in _NOT_IN_SU.items() if traces.field(b).any()}
                fields = {key: np.broadcast_to(x, len(traces))[chosen] for key, x in fields.items()}
                values = (traces.amplitudes() if samples is None else samples(run))[chosen]
                padding = (0, 0), (0, longest - values.shape[1])
                append(fields | {"ns": longest}, np.pad(values, padding))
                lost = max(lost, rounded)
            first += source.count
    warnings = [f"SU has no place for {' and '.join(sorted(dropped))}"] * bool(dropped)
    warnings += sampling_warnings(sources[0].dt, longest)
    if lost > 1e-9:
        warnings.append(
            f"{target} holds whole units of delay, so delays are off by up to {lost:g} ms"
        )
    if extended := [source.path for source in sources if source.layout.header > TRACE_HEADER]:
        warnings.append(f"the additional trace headers of {extended[0]} are left out")
    return warnings
