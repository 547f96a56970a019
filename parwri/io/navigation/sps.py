"""SEG's SPS, in revisions 0 and 2.1: source points (S), receiver points (R) and relations (X)."""

import math
import re
import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

from parwri.io.navigation.cards import Card, Span


class _Columns(NamedTuple):
    """Of a point: its line, number and index, its depth, and the water's. Of a relation: the
    record, the source's three, the channels' first, last and step, and the receivers' line, first,
    last and index."""

    point: tuple[Span, ...]
    depths: tuple[Span, Span]
    record: Span
    source: tuple[Span, ...]
    channels: tuple[Span, ...]
    receivers: tuple[Span, ...]


_OLD = _Columns(
    point=((2, 17), (18, 25), (26, 26)),
    depths=((33, 36), (43, 46)),
    record=(8, 11),
    source=((14, 29), (30, 37), (38, 38)),
    channels=((39, 42), (43, 46), (47, 47)),
    receivers=((48, 63), (64, 71), (72, 79), (80, 80)),
)
_NEW = _Columns(
    point=((2, 11), (12, 21), (24, 24)),
    depths=((31, 34), (41, 46)),
    record=(8, 15),
    source=((18, 27), (28, 37), (38, 38)),
    channels=((39, 43), (44, 48), (49, 49)),
    receivers=((50, 59), (60, 69), (70, 79), (80, 80)),
)


class SpsPoint(NamedTuple):
    """`index` counts the times that it has been moved."""

    line: float
    number: float
    index: float  # type: ignore[assignment]


class Relation(NamedTuple):
    """The `channels` of a `record` lie at even steps from the `first` receiver to the `last`."""

    record: int
    source: SpsPoint
    channels: range
    first: SpsPoint
    last: float
    card: Card


@dataclass
class Sps:
    """Each point has a row (water depth, z, northing, easting) in m."""

    sources: dict[SpsPoint, tuple[float, ...]] = field(default_factory=dict)
    receivers: dict[SpsPoint, tuple[float, ...]] = field(default_factory=dict)
    relations: list[Relation] = field(default_factory=list)


def _line(card: Card, span: Span) -> float:
    """Revision 0 names a line freely. A name becomes a negative number."""
    name = card.cut(span)
    if re.fullmatch(r"[0-9]+\.?[0-9]*", name):
        return float(name)
    return -1.0 - zlib.crc32(name.encode())


def _point(card: Card, line: Span, number: Span, index: Span) -> SpsPoint:
    return SpsPoint(_line(card, line), card.number(number, "point"), card.number(index, "index", 1))


def _revision(cards: list[Card]) -> _Columns:
    """By the header, or else by where the first card has its blanks."""
    for card in cards:
        if card.text.startswith("H00") and (
            said := re.search(r"SPS\D{0,3}(001|2)", card.text[20:])
        ):
            return _NEW if said[1] == "2" else _OLD
    card = next((card for card in cards if card.text[0] in "SRX"), cards[0])
    if card.text[0] == "X":
        return _NEW if card.cut((48, 48)) and card.cut((43, 43)) and card.cut((59, 59)) else _OLD
    return _OLD if card.cut((23, 23)) or not card.cut((21, 21)) else _NEW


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


def add_cards(sps: Sps, cards: list[Card]) -> None:
    """Those of one file."""
    columns, unit = _revision(cards), 1.0
    for card in cards:
        kind = card.text[0]
        if card.text.startswith("H20") and card.cut((33, 80)).strip(";"):
            if card.text[3] == "1" or not re.search("N/A", card.text):
                unit = card.metres()
        elif kind == "X":
            sps.relations.append(_relation(card, columns))
        elif kind in "SR":
            depth, water = (card.number(span, "depth", 0) for span in columns.depths)
            z = depth - card.number((66, 71), "elevation", 0)
            east, north = (
                card.coordinate((47, 55), "easting"),
                card.coordinate((56, 65), "northing"),
            )
            row = tuple(unit * x for x in (math.fabs(water), z, north, east))
            points = sps.sources if kind == "S" else sps.receivers
            if points.setdefault(_point(card, *columns.point), row) != row:
                raise card.fault("this point has been given before, at another place")
        elif kind not in "HC" and not card.text.startswith("EOF"):
            raise card.fault("an SPS line begins with H, S, R, X or C")
