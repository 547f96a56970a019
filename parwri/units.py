"""The units of models' values, as job files and file headers spell them."""

_UNITS = ("m/s", "km/s", "ft/s", "m/ns", "mm/us", "s2/m2", "s2/km2", "Q", "1/Q", "kg/m3", "g/cm3")
_SPELLINGS = {"^": "", "²": "2", "³": "3", "µ": "u", "μ": "u", "sec": "s", "cc": "cm3", "q": "Q"}


def known_unit(text: str) -> str | None:
    """The unit that `text` names, in the job file's own spelling."""
    unit = text.strip().lower()
    for other, own in _SPELLINGS.items():
        unit = unit.replace(other, own)
    return unit if unit in _UNITS else None
