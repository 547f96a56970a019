"""Text files as editors, Windows and spreadsheets save them."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parwri.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_UP_TO_COMMENT = re.compile(r"""(?:[^#"']|"(?:[^"\\]|\\.)*"|'[^']*')*#""")
_UNDECODED = "\ufffd"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Check that `path` is a file with content, and report the block's I/O errors in words."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file")
        if not path.exists():
            raise InputError(f"{path} does not exist{_other_case(path)}")
        if path.is_file() and path.stat().st_size == 0:
            raise InputError(f"{path} is empty")
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from error


def _other_case(path: Path) -> str:
    if path.parent.is_dir():
        for other in path.parent.iterdir():
            if other.name.lower() == path.name.lower():
                return f", but {other.name} does: upper and lower case differ"
    return ""


def _encoding(head: bytes) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    # UTF-16 without a mark: mostly ASCII, so every other byte is zero.
    even, odd = head[0:1024:2], head[1:1024:2]
    for name, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if high.count(0) > 0.8 * len(high) and low.count(0) < 0.05 * len(low):
            return name
    return "utf-8"


def looks_like_text(head: bytes) -> bool:
    """Whether a file that begins with `head` is text in any encoding."""
    text = head.decode(_encoding(head), errors="replace")
    plain = len(text.encode("ascii", errors="ignore"))
    return not _CONTROL.search(text) and plain > 0.6 * len(text)


def read_text(path: str | Path, *, labels_matter: bool = True) -> str:
    """The file's text, with no byte-order mark and with "\\n" for every line end.

    A legacy code page cannot be told from the bytes. Its characters are let through as U+FFFD
    in # comments, and everywhere if not `labels_matter`; elsewhere they are refused.
    """
    path = Path(path)
    with reading(path), path.open("rb") as file:
        content = file.read(4096)
        encoding = _encoding(content)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{path} is a workbook, document or archive; save it as plain text")
        if _CONTROL.search(content.decode(encoding, errors="replace")):
            raise InputError(f"{path} is not a text file")
        content += file.read()
    text = content.decode(encoding, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    text = re.sub(r"\r+\n|\r", "\n", text)
    if labels_matter and _UNDECODED in text:
        for number, line in enumerate(text.split("\n"), start=1):
            before, found, _ = line.partition(_UNDECODED)
            if found and not _UP_TO_COMMENT.match(before):
                raise InputError(
                    f"{path}, line {number}: the text is not {encoding.upper()} "
                    "(a Windows or Mac code page?); save the file as UTF-8"
                )
    return text
