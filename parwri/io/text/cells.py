"""Decode the cells of a table: its numbers in any locale, and its headings with their units."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parwri.arrays import Real
from parwri.errors import InputError
from parwri.units import METRES, SECONDS

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_UP_TO_COMMENT = re.compile(r"""(?:[^#"']|"(?:[^"\\]|\\.)*"|'[^']*')*#""")
_UNDECODED = "\ufffd"
_NUMBER = re.compile(r"[-+]?(?:[.,]?\d[\d.,' ]*(?:[ed][-+]?\d+)?|nan|inf(?:inity)?)", re.I)
_PLAIN = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,500 is 1.5 or 1500
_SHEET_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A|NV|##+)")  # #DIV/0!, or a column too narrow
_QUOTED = re.compile(r'(?<![^,;|\t\n])"(?:[^"]|""){0,1000}"(?![^,;|\t\n])')
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"})

_PLACES = {
    "x": "x xcoord xcoordinate xpos xloc position pos location distance chainage",
    "y": "y ycoord ycoordinate ypos yloc",
    "z": "z zcoord zcoordinate zpos zloc tvdss",
    "easting": "easting eastings east utmx utme utmeast utmeasting mapx",
    "northing": "northing northings north utmy utmn utmnorth utmnorthing mapy",
    "depth": "depth dept dep",
    "elevation": "elevation elev height altitude alt topo topography surfaceelevation",
    "water_depth": "waterdepth wd wdep bathy bathymetry floor seafloor seabed seafloordepth",
}
_LABELS = {"station": "station stn sta point peg", "line": "line swath"}
_SIDES = {"source": "source src shot sou s", "receiver": "receiver rec rcv group geophone geo g r"}
_TIMES = {
    "time": "time t pick picks picktime traveltime tt arrival arrivaltime firstbreak fb fbtime "
    "firstarrival tobs twt",
    "error": "error err sigma std uncertainty timeerror pickerror terr",
    "earliest": "earliest tmin",
    "latest": "latest tmax",
    "shift": "shift timeshift static statics correction",
}
_OTHERS = {
    "shot": "shot source src s",
    "receiver": "receiver rec rcv geophone g r",
    "record": "record ffid fldr fieldrecord fieldfile file shotrecord",
    "channel": "channel chan ch tracf trace",
    "source_station": "sp ep shotpoint energysourcepoint",
    "first_station": "firststation firstreceiver firstgeophone firstpeg firstchannelstation",
    "number": "number no nr num id n",
    "weight": "weight weights w wt",
    "valid": "valid",
    "md": "md measureddepth",
    "value": "value amplitude amp wavelet signature pressure",
    "index": "index idx row unnamed0",
    "degrees": "lat latitude lon long longitude",
}
_COUNTING = ("number", "num", "no", "nr", "id", "index", "idx")  # words that may follow a label
_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]")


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


def read_head(path: Path) -> bytes:
    """Read the first bytes of a file, from which its format can be recognized."""
    with reading(path), path.open("rb") as file:
        return file.read(4096)


def _other_case(path: Path) -> str:
    if path.parent.is_dir():
        for other in path.parent.iterdir():
            if other.name.lower() == path.name.lower():
                return f", but {other.name} does: upper and lower case differ"
    return ""


def _encoding(head: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    # UTF-16 without a mark: mostly ASCII, so every other byte is zero.
    even, odd = head[0:1024:2], head[1:1024:2]
    for name, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if high.count(0) > 0.8 * len(high) and low.count(0) < 0.05 * len(low):
            return name
    return "utf-8"


def looks_like_text(head: bytes) -> bool:
    """Return whether a file that begins with `head` is text in some encoding."""
    text = head.decode(_encoding(head), errors="replace")
    plain = len(text.encode("ascii", errors="ignore"))
    return not _CONTROL.search(text) and plain > 0.6 * len(text)


def read_text(path: str | Path, *, labels_matter: bool = True) -> str:
    """Read a text file, dropping any byte-order mark and ending every line with "\\n".

    A legacy code page cannot be identified from the bytes. Its characters become U+FFFD in #
    comments, and everywhere if `labels_matter` is false. Elsewhere they are refused.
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


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Sheet:
    """This holds the rows of a file that are not blank. `delimiter` is None for white space."""

    path: Path
    rows: list[Row]
    delimiter: str | None

    def fault(self, row: Row, cause: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {cause}")

    def numbers(self, rows: Sequence[Row]) -> Real:
        """Parse all cells of `rows` as numbers, in reading order."""
        decimal = self._decimal_mark(rows)
        if decimal == ".":
            with suppress(ValueError):  # the usual case, and much quicker
                return np.array([float(cell) for row in rows for cell in row.cells])
        values = []
        for row in rows:
            for cell in row.cells:
                text = _plain(cell, decimal)
                if text is None:
                    cause = f'"{cell[:40]}" is not a number' if cell else "a value is missing"
                    if is_number(cell):
                        cause += f' in a file whose decimal mark is "{decimal}"'
                    raise self.fault(row, cause)
                values.append(float(text))
        return np.array(values, dtype=float)

    def _decimal_mark(self, rows: Sequence[Row]) -> str:
        """Return the file's decimal mark, as shown by the first unambiguous value."""
        usual = "," if self.delimiter == ";" else "."
        ambiguous = None
        for row in rows:
            for cell in row.cells:
                if "." not in cell and "," not in cell:
                    continue
                fits = [mark for mark in ".," if _plain(cell, mark)]
                if len(fits) == 1:
                    return fits[0]
                if ambiguous is None and _AMBIGUOUS.fullmatch(cell) and usual not in cell:
                    ambiguous = row, cell
        if ambiguous:
            row, cell = ambiguous
            raise self.fault(
                row,
                f'"{cell}" may have a decimal mark or a thousands separator; save the numbers '
                "without thousands separators, or with other than three decimals",
            )
        return usual


def _plain(cell: str, decimal: str) -> str | None:
    """Return `cell` in Python's notation, or None if it is not a number with this decimal mark."""
    grouped = _GROUPED.fullmatch(cell)
    if grouped and grouped[1] != decimal:
        cell = cell.replace(grouped[1], "")
    if ("," if decimal == "." else ".") in cell:
        return None
    cell = cell.replace(",", ".").lower().replace("d", "e")  # Fortran writes 1.5D+03
    return cell if _PLAIN.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_comment(row: Row) -> bool:
    first = row.cells[0]
    return first.startswith(("#", "%", "!", "//")) and not _is_sheet_error(first, row)


def _is_sheet_error(cell: str, row: Row) -> bool:
    # A run of hashes is more likely a ruled line or a heading, unless its row has numbers.
    hashes = not cell.strip("#")
    return bool(_SHEET_ERROR.fullmatch(cell)) and (not hashes or is_number(row.cells[-1]))


def _runs_together(cell: str) -> bool:
    """Return whether a cell holds several numbers, rather than one such as 1 500."""
    parts = cell.split()
    return len(parts) > 1 and all(map(is_number, parts)) and not _GROUPED.fullmatch(cell.strip())


def _delimiter(lines: list[str]) -> str | None:
    """Find the delimiter from the last lines of values, since titles may hold any punctuation."""
    tail = [line for line in lines[-40:] if re.match(r"\s*[^#%!/\s].*\d|\s*\d", line)] or lines[-1:]
    tail = [re.sub(r'"[^"]*"', "0", line.partition(" #")[0]).strip(" ") for line in tail]
    values = tail[len(tail) // 2 :] if len(tail) > 4 else tail[-1:]

    def most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in values) > len(values)

    for mark in (";", "|"):
        if most(re.escape(mark)):
            return mark
    if most(r"\t") and not most(r"\d,\s"):
        # Tabs that indent, or that mix with spaces between numbers, are only white space.
        mixed = any(_runs_together(cell) for line in tail for cell in line.split("\t"))
        return None if mixed or most(r"^\t") else "\t"
    # "0,5 1,5" has decimal commas; "0, 5", "0,5,1" and "0.5,1.5" have commas between values.
    if most(",") and not most(r"^[-+\d,eE]+(?<!,)(?: +(?!,)[-+\d,eE]+(?<!,))+$"):
        return ","
    return None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None and not re.search(r"[\"'(\[]", line):
        return line.split()
    if delimiter is None:
        # A unit in brackets belongs to the name before it: "x (m)  z (m)".
        cells = re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def read_sheet(path: str | Path) -> Sheet:
    text = read_text(path, labels_matter=False)
    text = text if text.isascii() else text.translate(_TYPOGRAPHY)
    # A quoted cell may hold line breaks. Its row is joined, and blank lines keep the numbering.
    joined = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\0"), text) if '"' in text else text
    lines = [
        part
        for line in joined.split("\n")
        for part in (line.replace("\0", " "), *[""] * line.count("\0"))
    ]
    declared = re.fullmatch(r'"?sep=([^"])"?\s*', lines[0], re.I)  # Excel's own first line
    delimiter = declared[1] if declared else _delimiter([line for line in lines if line.strip()])
    rows = []
    for number, line in enumerate(lines, start=1):
        try:
            cells = _split(re.sub(r"(?<=\d)\s+# .*", "", line) if "#" in line else line, delimiter)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}") from error
        if cells and not (declared and number == 1):
            rows.append(Row(number, cells))
    # A table that starts in a spreadsheet's second column has an empty first one.
    while rows and not any(row.cells[0] for row in rows):
        rows = [Row(row.line, row.cells[1:]) for row in rows]
    return Sheet(Path(path), rows, delimiter)


def split_heading(sheet: Sheet) -> tuple[list[Row], list[Row]]:
    """Split an all-numeric table into its rows of titles and headings and its rows of values."""
    for index, row in enumerate(sheet.rows):
        # A first row of values with one bad cell is a fault to report, not a title to skip.
        numbers = sum(is_number(cell) or _is_sheet_error(cell, row) for cell in row.cells)
        if is_comment(row) or not numbers:
            continue
        width = len(row.cells)
        if 2 * numbers > width or 2 * numbers == width == len(sheet.rows[-1].cells):
            return sheet.rows[:index], [r for r in sheet.rows[index:] if not is_comment(r)]
    raise InputError(f"{sheet.path} holds no rows of numbers")


def _meanings() -> dict[str, str]:
    """Map each known heading, reduced to lower-case letters and digits, to its meaning."""
    found = {}
    for side, prefixes in _SIDES.items():
        for name, words in (_PLACES | _LABELS).items():
            for prefix in prefixes.split():
                for word in words.split():
                    found[prefix + word] = f"{side}_{name}"
                    if len(word) == 1 or len(prefix) > 1:
                        found[word + prefix] = f"{side}_{name}"
    for name, words in (_PLACES | _LABELS | _TIMES | _OTHERS).items():
        found |= dict.fromkeys(words.split(), name)
    return found


_MEANINGS = _meanings()


def unit_factors(name: str) -> dict[str, float] | None:
    """Return the factor to m or s of each unit that this column may have, or None if unitless."""
    if name.removeprefix("source_").removeprefix("receiver_") in (*_PLACES, "md"):
        return METRES
    return SECONDS if name in _TIMES else None


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())


def _meaning(words: list[str]) -> str | None:
    joined = "".join(words)
    if joined in _MEANINGS:
        return _MEANINGS[joined]
    for ending in _COUNTING:
        name = _MEANINGS.get(joined.removesuffix(ending))
        if name is not None and unit_factors(name) is None:
            return name
    return None


@dataclass(frozen=True)
class Heading:
    """This holds a heading's `text`, its meaning `name` (None if unknown) and any `unit`."""

    text: str
    name: str | None
    unit: str

    @classmethod
    def of(cls, text: str) -> "Heading":
        bracket = _BRACKETS.search(text)
        words = words_of(_BRACKETS.sub(" ", text))
        unit = bracket[1].strip() if bracket else ""
        if len(words) > 1 and not unit:
            name = _meaning(words[:-2] if words[-2] == "in" else words[:-1])
            if name is not None and words[-1] in (unit_factors(name) or ()):
                return cls(text, name, words[-1])
        return cls(text, _meaning(words), unit)

    @property
    def stem(self) -> str | None:
        """Return the meaning of the first word, for a heading such as "time_samples"."""
        return _meaning(words_of(self.text)[:1])
