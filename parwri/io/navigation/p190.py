"""UKOOA P1/90: each shot point's source (S), and then its receiver groups (R), three to a line."""

import math
from dataclasses import dataclass, field

from parwri.io.navigation.cards import Card

Group = tuple[str, int, tuple[float, ...]]


@dataclass
class ShotPoint:
    """Rows are (water depth, z, northing, easting) in m, with NaN for what the file lacks.

    groups: each one's streamer, number and row.
    """

    number: float
    source: tuple[float, ...]
    groups: list[Group] = field(default_factory=list)

    @property
    def channels(self) -> dict[int, tuple[float, ...]]:
        """Where each streamer counts its groups anew, the channels run on through all."""
        numbered = {number: row for _, number, row in self.groups}
        if len(numbered) == len(self.groups):
            return numbered
        ordered = sorted(self.groups, key=lambda group: group[:2])
        return {channel: row for channel, (_, _, row) in enumerate(ordered, 1)}


def is_p190(cards: list[Card]) -> bool:
    """Its headers have four digits, and its sources a latitude."""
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
            east = card.coordinate((at + 4, at + 12), "easting")
            north = card.coordinate((at + 13, at + 21), "northing")
            depth = abs(card.number((at + 22, at + 25), "depth", math.nan))
            row = math.nan, height * depth, unit * north, unit * east
            groups.append((card.cut((80, 80)), int(card.number((at, at + 3), "group")), row))
    return groups


def read_shot_points(cards: list[Card]) -> list[ShotPoint]:
    shots: list[ShotPoint] = []
    named: set[tuple[str, int]] = set()  # the groups of the latest shot
    unit = height = 1.0
    for card in cards:
        if card.text.startswith("H2000"):
            unit = card.metres()
        elif card.text.startswith("H2001"):
            height = card.metres()
        elif card.text[0] == "S":
            east, north = (
                card.coordinate((47, 55), "easting"),
                card.coordinate((56, 64), "northing"),
            )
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
