"""Reading SEG-Y and SU traces in blocks of bounded size."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parwri.arrays import Array, Real
from parwri.errors import InputError
from parwri.io.traces.layout import FORMATS, ORDERS, FileLayout, find_layout

SUFFIXES = (".sgy", ".segy", ".su")
_BLOCK = 2**21  # samples


@functools.cache
def _fields() -> tuple[dict[str, int], dict[int, int]]:
    """First byte by lower-case name, and width by first byte, from segyio's tables."""
    import segyio

    starts = sorted(map(int, segyio.tracefield.keys.values()))
    names = {**vars(segyio.su.words), **segyio.tracefield.keys}
    by_name = {n.lower(): int(b) for n, b in names.items() if isinstance(b, int) and b in starts}
    return by_name, {a: b - a for a, b in zip(starts, [*starts[1:], 241], strict=True)}


def locate_field(field: int | str) -> tuple[int, int]:
    """First byte (from 1) and width of a trace header field, given by name or by first byte."""
    by_name, widths = _fields()
    byte = by_name.get(field.lower()) if isinstance(field, str) else field
    if byte is None or not (byte in widths or 1 <= byte <= 237):
        raise InputError(
            f"{field!r} is no trace header field: use a name such as sx, or a first byte"
        )
    return byte, widths.get(byte, 4)


class TraceBlock:
    """Consecutive traces of a file, as they are stored."""

    def __init__(self, raw: Array, layout: FileLayout) -> None:
        self.raw, self._layout = raw, layout

    def field(self, field: int | str, signed: bool = True) -> Array:
        byte, width = locate_field(field)
        kind = f"{ORDERS[self._layout.order]}{'i' if signed else 'u'}{width}"
        return self.raw[:, byte - 1 : byte - 1 + width].copy().view(kind)[:, 0].astype(np.int64)

    def scaled(self, field: int | str, scalar: str) -> Real:
        """A negative scalar divides, and zero means one. Field 0 is all zeros."""
        if field == 0:
            return np.zeros(len(self.raw))
        value, factor = self.field(field), self.field(scalar)
        return value * np.maximum(factor, 1) / np.maximum(-factor, 1)

    def samples(self) -> Real:
        layout = self._layout
        kind, width = FORMATS[layout.code]
        body = self.raw[:, layout.header :].copy()
        if width == 3:
            digits = body.reshape(len(body), -1, 3)[..., :: 1 if layout.order == "big" else -1]
            value = digits @ np.array([2.0**16, 2.0**8, 1.0])
            return value - 2.0**24 * (value >= 2**23) * (kind == "i3")
        values = body.view(ORDERS[layout.order] + kind)
        if layout.code == 1:
            import segyio._segyio  # tools.native needs it, and does not load it

            # segyio converts IBM floats from their big-endian bytes.
            values = segyio.tools.native(values.astype(">u4").view(np.uint32), copy=False)
        with np.errstate(invalid="ignore"):  # signalling NaNs are data too
            return values.astype(float)


class TraceFile:
    """`count` traces of `samples` samples, `dt` seconds apart."""

    def __init__(self, path: Path, layout: FileLayout, dt: float | None) -> None:
        self.path, self.layout, self.dt = path, layout, dt
        self.count, self.samples = layout.count, layout.samples

    def traces(self, start: int, stop: int) -> TraceBlock:
        stride = self.layout.stride
        raw = np.fromfile(
            self.path, np.uint8, (stop - start) * stride, offset=self.layout.start + start * stride
        )
        if raw.size != (stop - start) * stride:
            raise InputError(f"{self.path} became shorter while it was being read")
        return TraceBlock(raw.reshape(-1, stride), self.layout)

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[slice, TraceBlock]]:
        stop = self.count if stop is None else stop
        step = max(_BLOCK // (self.samples + 60), 1)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            yield slice(first, last), self.traces(first, last)

    def delays(self, traces: TraceBlock, field: int | str = "delrt") -> Real:
        """The time (s) of each trace's first sample. SU has no time scalar."""
        return (
            traces.field(field)
            if self.layout.kind == "SU" and field
            else traces.scaled(field, "sctrh")
        ) / 1e3

    def read(self, start: int, stop: int) -> Real:
        return self.traces(start, stop).samples()


def open_traces(
    path: Path,
    *,
    dt: float | None = None,
    byte_order: str | None = None,
    need_interval: bool = True,
) -> TraceFile:
    """`dt` (s) and `byte_order` override the headers."""
    file = TraceFile(path, layout := find_layout(path, byte_order), dt)
    if dt is None:
        own = int(file.traces(0, 1).field("dt", signed=layout.kind != "SU")[0])
        valid = [interval for interval in (layout.interval, own) if 0 < interval < np.inf]
        # rev 2 may hold a fraction of a microsecond that the trace header cannot.
        if valid and max(valid) - min(valid) < 1:
            file.dt = valid[0] / 1e6
        elif need_interval:
            raise InputError(
                f"{path} has no valid sample interval: the file header says {layout.interval:g} µs "
                f"and the first trace {own} µs. State `dt` in seconds."
            )
    return file


def looks_like_traces(path: Path) -> bool:
    try:
        find_layout(path, None)
    except InputError:
        return False
    return True
