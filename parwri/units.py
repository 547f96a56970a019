"""Recognize units as job files, headers and tables spell them."""

from typing import Literal, get_args

UnitName = Literal[
    "m/s", "km/s", "ft/s", "m/ns", "mm/us", "s2/m2", "s2/km2", "Q", "1/Q", "kg/m3", "g/cm3"
]
_SPELLINGS = {"^": "", "²": "2", "³": "3", "µ": "u", "μ": "u", "sec": "s", "cc": "cm3", "q": "Q"}
METRES = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters", "masl"), 1.0),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), 1000.0),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("usft", "ftus"), 1200 / 3937),
    "kft": 304.8,
    "cm": 0.01,
    "mm": 0.001,
}
SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1e-9),
}


def known_unit(text: str) -> str | None:
    """Return the job file's spelling of the unit that `text` names, or None if it is unknown."""
    unit = text.strip().lower()
    for other, own in _SPELLINGS.items():
        unit = unit.replace(other, own)
    return unit if unit in get_args(UnitName) else None
