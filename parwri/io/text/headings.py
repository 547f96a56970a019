"""Recognize the meaning and the unit of a column from its heading."""

import re
from dataclasses import dataclass

from parwri.units import METRES, SECONDS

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
