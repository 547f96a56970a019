"""Read navigation files in the 80-column formats UKOOA P1/90 and SEG SPS.

P1/90 lists each shot point's source (S), and then its receiver groups (R), three to a line. SPS, in
revisions 0 and 2.1, lists source points (S), receiver points (R) and relations (X). Lengths are
returned in m, with NaN for a blank field.
"""

import math
import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parwri.errors import InputError
from parwri.io.text.cells import read_text

Span = tuple[int, int]  # the first and last column, counted from 1 as in the standards
Group = tuple[str, int, tuple[float, ...]]  # a receiver group's streamer, number and position


@dataclass(frozen=True)
class Card:
    path: Path
    line: int
    text: str

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {cause}")

    def cut(self, span: Span) -> str:
        return self.text[span[0] - 1 : span[1]].strip()

    def number(self, span: Span, name: str, blank: float | None = None) -> float:
        """Parse a numeric field. It may be empty only if `blank` gives its default value."""
        if not (text := self.cut(span)) and blank is not None:
            return blank
        if not re.fullmatch(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)", text):
            raise self.fault(f'"{text}" in columns {span[0]} to {span[1]} is no {name}')
        return float(text)

    def coordinate(self, span: Span, name: str, whole: bool = False) -> float:
        """Parse a coordinate, refusing one that may be shifted or have an implied decimal point.

        With `whole`, the format has no decimals.
        """
        value = self.number(span, name)
        field = self.text[span[0] - 1 : span[1]].ljust(1 + span[1] - span[0])
        if not (whole or "." in field) or field.endswith(" "):
            point = "" if whole else ", with a point"
            raise self.fault(
                f'the {name} "{field}" must fill columns {span[0]} to {span[1]}{point}'
            )
        return value

    def metres(self) -> float | None:
        """Return, in metres, the unit that this header card gives by a factor or a name, if any."""
        words = self.text[32:].lower()
        factors = [float(x) for x in re.findall(r"[0-9]*\.[0-9]+", words)]
        if factors and 0 < factors[-1] < math.inf:
            return factors[-1]
        if re.search(r"feet|foot|(?<![a-z])(us)?ft(us)?(?![a-z])", words):
            return 1200 / 3937 if re.search("us|survey|american", words) else 0.3048
        if re.fullmatch(r"\s*(n/a)?[\s;]*", words):
            return None
        if re.search(r"met[er]|^[\s1]*m?[\s;]*$", words):
            return 1.0
        raise self.fault(f'the unit "{words.strip()}" is unknown')


def read_cards(path: Path) -> list[Card]:
    """Read the lines of a navigation file that are not blank."""
    lines = read_text(path, labels_matter=False).split("\n")
    return [Card(path, number, text) for number, text in enumerate(lines, 1) if text.strip()]


@dataclass
class ShotPoint:
    """This holds one P1/90 shot and its groups, at (water depth, z, northing, easting)."""

    number: float
    source: tuple[float, ...]
    groups: list[Group] = field(default_factory=list)


def channels_before(shots: list[ShotPoint]) -> dict[str, int]:
    """Return what to add to each streamer's group numbers to get the channels.

    Where streamers count anew, the channels run on through all. Their lengths come from the whole
    line, so that a group which one shot lacks moves no other.
    """
    named = {group[:2] for shot in shots for group in shot.groups}
    numbers = {number for _, number in named}
    cables = sorted({cable for cable, _ in named})
    if len(numbers) == len(named):
        return dict.fromkeys(cables, 0)
    before, count = {}, 0
    for cable in cables:
        before[cable] = count + 1 - min(numbers)
        count = before[cable] + max(number for own, number in named if own == cable)
    return before


def is_p190(cards: list[Card]) -> bool:
    """Recognize P1/90 by its four-digit header codes, or by a latitude in its source records."""
    for card in cards:
        if card.text[:5] in ("H0100", "H2000") or (card.text[:1] == "H" and "P1/90" in card.text):
            return not any("SPS" in other.text for other in cards[:3])
        if card.text[0] == "S":
            return card.cut((35, 35)) in ("N", "S") and card.cut((46, 46)) in ("E", "W")
    return False


def _groups(card: Card, unit: float, height: float) -> list[Group]:
    groups: list[Group] = []
    for at in (2, 28, 54):
        if card.cut((at, at + 25)):
            east = card.coordinate((at + 4, at + 12), "easting", whole=unit != 1)
            north = card.coordinate((at + 13, at + 21), "northing", whole=unit != 1)
            depth = abs(card.number((at + 22, at + 25), "depth", math.nan))
            row = math.nan, height * depth, unit * north, unit * east
            groups.append((card.cut((80, 80)), int(card.number((at, at + 3), "group")), row))
    return groups


def read_shot_points(cards: list[Card], unit: float) -> list[ShotPoint]:
    """Read a P1/90 file, whose lengths are in this `unit` (m) unless its header names others."""
    shots: list[ShotPoint] = []
    named: set[tuple[str, int]] = set()  # the groups of the latest shot
    height = unit
    for card in cards:
        if card.text.startswith("H2000"):
            unit = card.metres() or unit
        elif card.text.startswith("H2001"):
            height = card.metres() or height
        elif card.text[0] == "S":
            east = card.coordinate((47, 55), "easting", whole=unit != 1)
            north = card.coordinate((56, 64), "northing", whole=unit != 1)
            water = abs(card.number((65, 70), "water depth", math.nan))
            row = height * water, math.nan, unit * north, unit * east
            shots.append(ShotPoint(card.number((20, 25), "shot point"), row))
            named.clear()
        elif card.text[0] == "R":
            if not shots:
                raise card.fault("receiver groups come before any source")
            for group in _groups(card, unit, height):
                if group[:2] in named:
                    raise card.fault(f"the group {group[1]} of this streamer is given twice")
                named.add(group[:2])
                shots[-1].groups.append(group)
    return shots


class _Columns(NamedTuple):
    """This holds the columns of the fields in one revision of SPS.

    point, source: the line, the number and the index of a point, and of a relation's source.
    depths: the point's depth and the water depth.
    channels: the first channel, the last channel and the step.
    receivers: the line, the first point, the last point and the index.
    """

    point: tuple[Span, ...]
    depths: tuple[Span, Span]
    record: Span
    source: tuple[Span, ...]
    channels: tuple[Span, ...]
    receivers: tuple[Span, ...]


_REV_0 = _Columns(
    point=((2, 17), (18, 25), (26, 26)),
    depths=((33, 36), (43, 46)),
    record=(8, 11),
    source=((14, 29), (30, 37), (38, 38)),
    channels=((39, 42), (43, 46), (47, 47)),
    receivers=((48, 63), (64, 71), (72, 79), (80, 80)),
)
_REV_2 = _Columns(
    point=((2, 11), (12, 21), (24, 24)),
    depths=((31, 34), (41, 46)),
    record=(8, 15),
    source=((18, 27), (28, 37), (38, 38)),
    channels=((39, 43), (44, 48), (49, 49)),
    receivers=((50, 59), (60, 69), (70, 79), (80, 80)),
)


class SpsPoint(NamedTuple):
    """This identifies a station. `index` counts the times that it has been moved."""

    line: float
    number: float
    index: float  # type: ignore[assignment]


class Relation(NamedTuple):
    """This spreads the `channels` of a `record` evenly from the `first` receiver to the `last`."""

    record: int
    source: SpsPoint
    channels: range
    first: SpsPoint
    last: float
    card: Card


@dataclass
class Sps:
    """This holds the relations, and points at (water depth, depth, elevation, north, east)."""

    sources: dict[SpsPoint, tuple[float, ...]] = field(default_factory=dict)
    receivers: dict[SpsPoint, tuple[float, ...]] = field(default_factory=dict)
    relations: list[Relation] = field(default_factory=list)


def _line(card: Card, span: Span) -> float:
    """Return a line's number. Revision 0 also allows names, which become negative numbers."""
    name = card.cut(span)
    if re.fullmatch(r"[0-9]+\.?[0-9]*", name):
        return float(name)
    return -1.0 - zlib.crc32(name.encode())


def _point(card: Card, line: Span, number: Span, index: Span) -> SpsPoint:
    return SpsPoint(_line(card, line), card.number(number, "point"), card.number(index, "index", 1))


def _revision(cards: list[Card]) -> _Columns:
    """Find the revision from the header, or else from the blank columns of the first record."""
    for card in cards:
        said = card.text.startswith("H00") and re.search(r"SPS\D{0,3}(001|2)", card.text[20:])
        if said:
            return _REV_2 if said[1] == "2" else _REV_0
    card = next((card for card in cards if card.text[0] in "SRX"), cards[0])
    if card.text[0] == "X":
        return (
            _REV_2 if card.cut((48, 48)) and card.cut((43, 43)) and card.cut((59, 59)) else _REV_0
        )
    return _REV_0 if card.cut((23, 23)) or not card.cut((21, 21)) else _REV_2


def _relation(card: Card, columns: _Columns) -> Relation:
    first, last = (int(card.number(span, "channel")) for span in columns.channels[:2])
    step = int(card.number(columns.channels[2], "step", 1)) or 1
    if last < first:
        raise card.fault(f"the channels run backwards, from {first} to {last}")
    line, start, end, index = columns.receivers
    return Relation(
        int(card.number(columns.record, "record")),
        _point(card, *columns.source),
        range(first, last + 1, step),
        _point(card, line, start, index),
        card.number(end, "point"),
        card,
    )


def _sps_unit(cards: list[Card]) -> float | None:
    """Return the unit (m) that the header gives: by its factor (H201), or else its name (H20)."""
    named = next((card for card in cards if card.text.startswith("H20 ")), None)
    card = next((card for card in cards if card.text.startswith("H201")), None)
    if card is None or (factor := card.metres()) is None:
        return None if named is None else named.metres()
    if named is not None and factor == 1 and re.search("(?i)feet|foot", named.text[32:]):
        raise card.fault(f"the factor to metres is 1, and line {named.line} says feet: mend one")
    return factor


def _add_point(sps: Sps, card: Card, columns: _Columns, unit: float) -> None:
    depth, water = (card.number(span, "depth", math.nan) for span in columns.depths)
    elevation = card.number((66, 71), "elevation", math.nan)
    east = card.coordinate((47, 55), "easting", whole=unit != 1)
    north = card.coordinate((56, 65), "northing", whole=unit != 1)
    row = tuple(unit * x for x in (math.fabs(water), depth, elevation, north, east))
    points = sps.sources if card.text[0] == "S" else sps.receivers
    first = points.setdefault(_point(card, *columns.point), row)
    if first is not row and not np.array_equal(first, row, equal_nan=True):
        raise card.fault("this point has been given before, at another place")


def read_sps(files: list[list[Card]], unit: float) -> Sps:
    """Read a survey's SPS files. One that names no unit has the others', or else this `unit`."""
    sps, units = Sps(), [_sps_unit(cards) for cards in files]
    usual = next(filter(None, units), unit)
    for cards, own in zip(files, units, strict=True):
        columns = _revision(cards)
        for card in cards:
            if card.text[0] == "X":
                sps.relations.append(_relation(card, columns))
            elif card.text[0] in "SR":
                _add_point(sps, card, columns, own or usual)
            elif card.text[0] not in "HC" and not card.text.startswith("EOF"):
                raise card.fault("an SPS line begins with H, S, R, X or C")
    return sps
