"""Find where the traces of a SEG-Y or SU file lie, and check that against the file's length.

segyio trusts the sizes in the headers, takes the byte order as given, and misreads some revision 2
files. So the layout is worked out here, before any trace is read.
"""

import re
import struct
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from parwri.arrays import Index
from parwri.errors import InputError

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


def _su(file: BinaryIO, head: bytes, order: str, size: int) -> FileLayout | None:
    samples = _field(head, order, 115, "H") if len(head) >= TRACE_HEADER else 0
    stride = TRACE_HEADER + 4 * samples
    if not samples or size % stride:
        return None
    file.seek(size - stride)
    same = _field(file.read(TRACE_HEADER), order, 115, "H") == samples
    return FileLayout("SU", order, 5, 0, TRACE_HEADER, samples, size // stride) if same else None


def is_seg2(path: Path) -> bool:
    """Recognize SEG-2 by its block identifier and revision number."""
    with suppress(OSError), path.open("rb") as file:
        return file.read(4) in (b"\x55\x3a\x01\x00", b"\x3a\x55\x00\x01")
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
        raise InputError(
            f"{path} is truncated, or is neither SEG-Y nor SU: it has no known sample format, and "
            f"its {size} bytes are not a whole number of SU traces"
        )
    return su[0]
