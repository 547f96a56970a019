"""Read a file's traces in blocks of bounded size, with header fields under their SEG-Y names.

segyio trusts the sizes in the headers, takes the byte order as given, and misreads some revision 2
files. So the layout is worked out here, and checked against the file's length before any reading.
"""

import functools
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from parwri.arrays import Array, Index, Real
from parwri.errors import InputError
from parwri.units import METRES

FILE_HEADER, TEXT_HEADER, TRACE_HEADER = 3600, 3200, 240
# The NumPy type and the bytes per sample, by sample format code.
FORMATS = {
    **{1: ("u4", 4), 2: ("i4", 4), 3: ("i2", 2), 5: ("f4", 4), 6: ("f8", 8), 7: ("i3", 3)},
    **{8: ("i1", 1), 9: ("i8", 8), 10: ("u4", 4), 11: ("u2", 2), 12: ("u8", 8), 15: ("u3", 3)},
    16: ("u1", 1),
}
ORDERS = {"big": ">", "little": "<"}
_BLANKS = (0x20, 0x40)  # in ASCII and in EBCDIC
_END_TEXT = re.compile(r"\(\(\s*seg\s*:\s*endtext\s*\)\)", re.IGNORECASE)

SUFFIXES = (".sgy", ".segy", ".su")
IGNORED_TIMES = {
    "tstat": "static that has been applied",
    "laga": "lag time A",
    "lagb": "lag time B",
}
FLOATS = (1, 5, 6)  # sample formats
_BLOCK = 2**21  # samples that are read at once
# Where the first header extension holds the standard header's elevations, depths and coordinates.
_EXTENDED = {41: 33, 45: 49, 49: 57, 61: 81, 65: 89, 73: 97, 77: 105, 81: 113, 85: 121}
RECEIVER_DEPTH, INTERVAL = 41, 145  # bytes of the extension that have no standard counterpart
_EXTENSION = [b"SEG00001", "SEG00001".encode("cp037")]
_IBM_SCALES = np.outer([1, -1], 16.0 ** np.arange(-70, 58)).ravel()  # by sign and exponent


@dataclass(frozen=True, eq=False)
class FileLayout:
    kind: str  # "SEG-Y", "SU" or "SEG-2"
    order: str  # "big" or "little"
    code: int  # sample format
    start: int  # bytes before the first trace
    header: int  # bytes before each trace's samples
    samples: int
    count: int
    interval: float = 0.0  # µs, from the file header
    feet: bool = False
    revision: int = 0
    lengths: Index | None = None  # of each trace, where they differ; `samples` is the longest

    @property
    def stride(self) -> int:
        return self.header + self.samples * FORMATS[self.code][1]


def _field(block: bytes, order: str, byte: int, kind: str) -> int:
    """Unpack the field that starts at `byte`, counted from 1 as in the standard."""
    return struct.unpack_from(ORDERS[order] + kind, block, byte - 1)[0]


def segy_order(head: bytes) -> str | None:
    """Return the byte order in which the sample format code is valid, or None."""
    if len(head) < FILE_HEADER:
        return None
    return next((o for o in ORDERS if _field(head, o, 3225, "H") in (*FORMATS, 4)), None)


def _after_stanzas(file: BinaryIO, path: Path) -> int:
    file.seek(FILE_HEADER)
    for count in range(1, 10_000):
        if not (block := file.read(TEXT_HEADER)):
            break
        if any(_END_TEXT.search(block.decode(code)) for code in ("latin-1", "cp037")):
            return FILE_HEADER + count * TEXT_HEADER
    raise InputError(f"{path}: its extended text headers are not ended by ((SEG: EndText))")


def _lengths(file: BinaryIO, order: str, span: range, header: int, width: int) -> Index | None:
    """Return each trace's length, if the lengths differ and fill the byte `span` exactly."""
    file.seek(span.start + 114)
    stride = header + _field(file.read(2), order, 1, "H") * width
    if len(span) % stride == 0:  # Most files have one length, which this shows ten times as fast.
        traces = np.memmap(file, np.uint8, "r", span.start, (len(span) // stride, stride))
        stated = np.array(traces[:, 114:116])
        if (stated == stated[0]).all():
            return None
    place, lengths = span.start, []
    while place + header <= span.stop:
        file.seek(place + 114)
        if not (length := _field(file.read(2), order, 1, "H")):
            return None
        lengths.append(length)
        place += header + length * width
    return np.array(lengths) if place == span.stop and len(set(lengths)) > 1 else None


def _segy(file: BinaryIO, path: Path, head: bytes, order: str, size: int) -> FileLayout:
    def field(byte: int, kind: str) -> int:
        return _field(head, order, byte, kind)

    code, samples, interval = field(3225, "H"), field(3221, "H"), float(field(3217, "h"))
    if code == 4:
        raise InputError(f"{path}: sample format 4, fixed point with gain, is not supported")
    if code not in FORMATS:
        raise InputError(f"{path}: sample format {code}, read {order}-endian, is unknown")
    revision = max(head[3500:3502])
    texts, extra, end = field(3505, "h"), 0, size
    if revision in _BLANKS:  # revision 0 leaves these bytes to the writer
        revision = texts = 0
    elif not revision and FILE_HEADER + texts * TEXT_HEADER >= size:
        texts = 0
    start = _after_stanzas(file, path) if texts == -1 else FILE_HEADER + max(texts, 0) * TEXT_HEADER
    if 2 in (head[3500], head[3501]):  # rev 2, whose two version bytes some writers swap
        samples, interval = field(3269, "I") or samples, field(3273, "d") or interval
        extra = field(3507, "H") or (field(3507, "I") if 0 in head[3500:3502] else 0)
        start = field(3521, "Q") or start
        if field(3529, "i") < 0:
            raise InputError(f"{path}: an unknown number of rev 2 data trailers is not supported")
        end -= field(3529, "i") * TEXT_HEADER
    if end == start:
        raise InputError(f"{path} holds no traces")
    if end < start + TRACE_HEADER:
        raise InputError(f"{path} is truncated: its headers claim {start} bytes, and it has {size}")
    file.seek(start)
    stated = _field(file.read(TRACE_HEADER), order, 115, "H")
    header = TRACE_HEADER * (1 + extra)
    width, feet = FORMATS[code][1], field(3255, "H") == 2
    layout = FileLayout("SEG-Y", order, code, start, header, 0, 0, interval, feet, revision)
    if (lengths := _lengths(file, order, range(start, end), header, width)) is not None:
        return replace(layout, samples=int(lengths.max()), count=len(lengths), lengths=lengths)
    for length in (samples, stated):
        count, remainder = divmod(end - start, header + length * width)
        if length and not remainder:
            return replace(layout, samples=length, count=count)
    raise InputError(
        f"{path} is truncated, or its headers are wrong: {end - start} bytes are not a whole "
        f"number of traces of {samples or stated} samples"
    )


def _su_lengths(stated: int, size: int) -> list[int]:
    """List the trace lengths that fill an SU file of this `size`, with the `stated` one first.

    Two bytes cannot count a long trace. Most writers let them wrap, and SPECFEM2D writes −9999.
    """
    counts = np.arange(size // (TRACE_HEADER + 4 * 2**15), 0, -1)
    strides = size // counts[size % counts == 0]
    long = (strides[strides % 4 == 0] - TRACE_HEADER) // 4
    long = long if stated == 2**16 - 9999 else long[long % 2**16 == stated]
    return [n for n in (stated, *long.tolist()) if n and size % (TRACE_HEADER + 4 * n) == 0]


def _su(file: BinaryIO, head: bytes, order: str, size: int) -> FileLayout | None:
    if len(head) < TRACE_HEADER or not (stated := _field(head, order, 115, "H")):
        return None
    for samples in _su_lengths(stated, size):
        stride = TRACE_HEADER + 4 * samples
        for start in {stride % size, size - stride}:
            file.seek(start)
            if _field(file.read(TRACE_HEADER), order, 115, "H") != stated:
                break
        else:
            return FileLayout("SU", order, 5, 0, TRACE_HEADER, samples, size // stride)
    return None


def is_seg2(path: Path) -> bool:
    """Recognize SEG-2 by its block identifier and revision, which some recorders leave at 0."""
    with suppress(OSError, struct.error), path.open("rb") as file:
        head = file.read(8)
        for order in "<>":
            identifier, revision, room, count = struct.unpack(f"{order}4H", head)
            if identifier == 0x3A55 and (revision == 1 or (not revision and 0 < 4 * count <= room)):
                return True
    return False


def find_layout(path: Path, order: str | None) -> FileLayout:
    """Find the layout of a SEG-Y or SU file. The byte `order` is detected if it is None."""
    try:
        size = path.stat().st_size
        with path.open("rb", buffering=0) as file:
            head = file.read(FILE_HEADER)
            orders = [order] if order else ORDERS
            su = [found for each in orders if (found := _su(file, head, each, size))]
            if path.suffix.lower() != ".su" and segy_order(head):
                try:
                    return _segy(file, path, head, order or str(segy_order(head)), size)
                except InputError:
                    if not su or path.suffix.lower() in (".sgy", ".segy"):
                        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(su) > 1:
        raise InputError(f"{path} reads as SU in either byte order: state `byte_order`")
    if not su:
        stated = ""
        if len(head) >= TRACE_HEADER:
            counts = " or ".join(str(_field(head, each, 115, "H")) for each in orders)
            stated = f", of the {counts} samples that its first header would state"
        raise InputError(
            f"{path} is truncated, or is neither SEG-Y nor SU: it has no known sample format, and "
            f"its {size} bytes are not a whole number of SU traces{stated}"
        )
    return su[0]


@functools.cache
def _fields() -> tuple[dict[str, int], dict[int, int]]:
    """Return each header field's first byte by lower-case name, and its width by first byte."""
    import segyio

    starts = sorted(map(int, segyio.tracefield.keys.values()))
    names = {**vars(segyio.su.words), **segyio.tracefield.keys}
    by_name = {n.lower(): int(b) for n, b in names.items() if isinstance(b, int) and b in starts}
    return by_name, {a: b - a for a, b in zip(starts, [*starts[1:], 241], strict=True)}


def locate_field(field: int | str) -> tuple[int, int]:
    """Return the first byte (from 1) and the width of a header field given by name or byte."""
    by_name, widths = _fields()
    byte = by_name.get(field.lower()) if isinstance(field, str) else field
    if byte is None or not (byte in widths or 1 <= byte <= 237):
        raise InputError(
            f"{field!r} is not a trace header field: use a name such as sx, or a first byte"
        )
    return byte, widths.get(byte, 4)


class TraceBlock:
    """This holds the raw bytes of consecutive traces, and decodes their headers and samples."""

    def __init__(self, raw: Array, layout: FileLayout) -> None:
        self.raw, self._layout = raw, layout

    def __len__(self) -> int:
        return len(self.raw)

    def field(self, field: int | str, signed: bool = True) -> Array:
        byte, width = locate_field(field)
        kind = f"{ORDERS[self._layout.order]}{'i' if signed else 'u'}{width}"
        return self.raw[:, byte - 1 : byte - 1 + width].copy().view(kind)[:, 0].astype(np.int64)

    def own_label(self, key: str) -> Array:
        """Return each station's line or number from a field that SEG-Y lacks, or else zeros."""
        return np.zeros(len(self))

    def extension(self, byte: int | None) -> Real:
        """Return the double at this byte of revision 2's first header extension, or zeros."""
        if byte is None or self._layout.header == TRACE_HEADER:
            return np.zeros(len(self))
        name = self.raw[:, 472:480].copy().view("S8")[:, 0]
        value = self.raw[:, 239 + byte : 247 + byte].copy().view(f"{ORDERS[self._layout.order]}f8")
        return np.where(np.isin(name, _EXTENSION), value[:, 0], 0)

    def scaled(self, field: int | str, scalar: str) -> Real:
        """Apply a `scalar` to a field: a negative one divides, and 0 means 1. Field 0 is zero."""
        if field == 0:
            return np.zeros(len(self))
        value, factor = self.field(field), self.field(scalar)
        precise = self.extension(_EXTENDED.get(locate_field(field)[0]))
        standard = value * np.maximum(factor, 1) / np.maximum(-factor, 1)
        return np.where(precise != 0, precise, standard)

    def _words(self) -> Array:
        body = self.raw[:, self._layout.header :].copy()
        return body.view(ORDERS[self._layout.order] + FORMATS[self._layout.code][0])

    def samples(self) -> Real:
        """Return the samples (traces, nt) as they are stored, without any weighting factor."""
        layout = self._layout
        kind, width = FORMATS[layout.code]
        if width == 3:
            digits = self.raw[:, layout.header :].reshape(len(self), -1, 3)
            value = digits[..., :: 1 if layout.order == "big" else -1] @ [2.0**16, 2.0**8, 1.0]
            return value - 2.0**24 * (value >= 2**23) * (kind == "i3")
        words = self._words()
        if layout.code == 1:  # segyio gets IBM floats wrong that are not normalised
            return (words & 0xFFFFFF) * _IBM_SCALES[words >> 24]
        with np.errstate(invalid="ignore"):  # signalling NaNs are data too
            return words.astype(float)

    def amplitudes(self) -> Real:
        """Return the samples, multiplied by the weighting factor 2⁻ᴺ if they are integers."""
        samples = self.samples()
        if self._layout.code not in FLOATS:
            samples *= np.exp2(-np.clip(self.field("trwf"), -900, 900))[:, None]
        return samples

    def looks_ieee(self) -> bool:
        """Return whether samples that are declared as IBM floats seem to be IEEE floats.

        Read as IBM, one IEEE float in 16 has a fraction that begins with a zero digit. True IBM
        floats never have one, or always do if they were made from integers.
        """
        if self._layout.code != 1:
            return False
        words = self._words()
        words = words[words & 0xFFFFFF != 0]
        return len(words) > 500 and 0.02 < np.mean(words & 0xF00000 == 0) < 0.15


class TraceFile:
    """This is a file of `count` traces, each with `samples` samples that are `dt` seconds apart."""

    def __init__(self, path: Path, layout: FileLayout, dt: float | None) -> None:
        self.path, self.layout, self.dt, self.stated = path, layout, dt, dt is not None
        self.count, self.samples = layout.count, layout.samples
        self.remarks: list[str] = []  # warnings about the file as a whole

    def metres(self, stated: str | None) -> float:
        """Return the file's length unit in metres. The job may have `stated` "m" or "ft"."""
        return METRES[stated or ("ft" if self.layout.feet else "m")]

    def traces(self, start: int, stop: int) -> TraceBlock:
        """Read a range of traces, padding the shorter ones with zeros."""
        layout, stride = self.layout, self.layout.stride
        before, sizes = start * stride, np.full(stop - start, stride)
        if layout.lengths is not None:
            sizes = layout.header + layout.lengths[:stop] * FORMATS[layout.code][1]
            before, sizes = sizes[:start].sum(), sizes[start:]
        raw = np.fromfile(self.path, np.uint8, sizes.sum(), offset=layout.start + before)
        if raw.size != sizes.sum():
            raise InputError(f"{self.path} became shorter while it was being read")
        if layout.lengths is not None:
            raw, stored = np.zeros((len(sizes), stride), np.uint8), raw
            raw[np.arange(stride) < sizes[:, None]] = stored
        return TraceBlock(raw.reshape(-1, stride), layout)

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[slice, TraceBlock]]:
        stop = self.count if stop is None else stop
        step = max(_BLOCK // (self.samples + 60), 1)
        for first in range(start, stop, step):
            last = min(first + step, stop)
            yield slice(first, last), self.traces(first, last)

    def delays(self, traces: TraceBlock, field: int | str = "delrt") -> Real:
        """Return each trace's start time (s). SU and revision 0 have no time scalar."""
        if field and not self.layout.revision:
            return traces.field(field) / 1e3
        return traces.scaled(field, "sctrh") / 1e3

    def lengths(self, rows: slice) -> Array:
        own = self.layout.lengths
        return np.full(rows.stop - rows.start, self.samples) if own is None else own[rows]

    def intervals(self, traces: TraceBlock) -> Real:
        """Return each trace's own sample interval (s), unless the user has stated one."""
        assert self.dt is not None
        own = traces.field("dt", signed=self.layout.kind != "SU") / 1e6
        own = np.where((own > 0) & (np.abs(own - self.dt) >= 0.999e-6), own, self.dt)
        precise = traces.extension(INTERVAL) / 1e6
        own = np.where((precise > 1e-15) & (precise < 1e6), precise, own)
        return np.full(len(own), self.dt) if self.stated else own

    def read(self, start: int, stop: int) -> Real:
        return self.traces(start, stop).samples()
