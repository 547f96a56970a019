"""Opening SEG-Y, and the formats that are read as if they were: SU and SEG-2."""

from dataclasses import replace
from pathlib import Path

from parwri.errors import InputError
from parwri.io.traces.blocks import INTERVAL, TraceFile
from parwri.io.traces.layout import find_layout, is_seg2
from parwri.io.traces.seg2 import Seg2File


def _open_segy_or_su(
    path: Path, dt: float | None, byte_order: str | None, need_interval: bool, floats: str | None
) -> TraceFile:
    layout = find_layout(path, byte_order)
    if floats and layout.code not in (1, 5):
        raise InputError(f"{path} has sample format {layout.code}, which is not a 4-byte float")
    file = TraceFile(
        path, replace(layout, code=1 if floats == "ibm" else 5) if floats else layout, dt
    )
    if dt is None:
        first = file.traces(0, 1)
        own, precise = (
            int(first.field("dt", signed=layout.kind != "SU")[0]),
            first.extension(INTERVAL)[0],
        )
        valid = [interval for interval in (layout.interval, own) if 1e-9 < interval < 1e12]
        if 1e-9 < precise < 1e12:
            valid = [float(precise)]
        # rev 2 may hold a fraction of a microsecond that the trace header cannot.
        if valid and max(valid) - min(valid) < 1:
            file.dt = valid[0] / 1e6
        elif need_interval:
            raise InputError(
                f"{path} has no valid sample interval: the file header says {layout.interval:g} µs "
                f"and the first trace {own} µs. State `dt` in seconds."
            )
    return file


def open_traces(
    path: Path,
    *,
    dt: float | None = None,
    byte_order: str | None = None,
    need_interval: bool = True,
    floats: str | None = None,
) -> TraceFile:
    """`dt` (s), `byte_order` and the kind of `floats`, "ibm" or "ieee", override the headers."""
    if is_seg2(path):
        return Seg2File(path, dt)
    return _open_segy_or_su(path, dt, byte_order, need_interval, floats)


def looks_like_traces(path: Path) -> bool:
    try:
        find_layout(path, None)
    except InputError:
        return is_seg2(path)
    return True
