"""Files of traces in any format."""

from pathlib import Path

from parwri.errors import InputError
from parwri.io.traces.layout import find_layout, is_seg2
from parwri.io.traces.seg2 import Seg2File
from parwri.io.traces.segy import TraceFile, open_segy_or_su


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
    return open_segy_or_su(path, dt, byte_order, need_interval, floats)


def looks_like_traces(path: Path) -> bool:
    try:
        find_layout(path, None)
    except InputError:
        return is_seg2(path)
    return True
