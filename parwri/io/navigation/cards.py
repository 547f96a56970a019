"""Lines of 80 columns, as navigation files have them."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from parwri.errors import InputError
from parwri.io.text.files import read_text

Span = tuple[int, int]  # the first and the last column, from 1 as the standards count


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
        """`blank` is the value of a field that may be empty."""
        if not (text := self.cut(span)) and blank is not None:
            return blank
        if not re.fullmatch(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)", text):
            raise self.fault(f'"{text}" in columns {span[0]} to {span[1]} is no {name}')
        return float(text)

    def coordinate(self, span: Span, name: str) -> float:
        """A field that ends early, or lacks its point, may have slipped or may imply one."""
        value, field = (
            self.number(span, name),
            self.text[span[0] - 1 : span[1]].ljust(1 + span[1] - span[0]),
        )
        if "." not in field or field.endswith(" "):
            raise self.fault(
                f'the {name} "{field}" must fill columns {span[0]} to {span[1]}, with a point'
            )
        return value

    def metres(self) -> float:
        """In the unit that this header card names, by its factor or in words."""
        words = self.text[32:].lower()
        factors = [float(x) for x in re.findall(r"[0-9]*\.[0-9]+", words)]
        if factors and 0 < factors[-1] < math.inf:
            return factors[-1]
        if "feet" in words or "foot" in words or re.search(r"\bft\b", words):
            return 1200 / 3937 if re.search("us|survey|american", words) else 0.3048
        if re.search(r"met[er]|^[\s1]*(m|n/a)?[\s;]*$", words):
            return 1.0
        raise self.fault(f'the unit "{words.strip()}" is unknown')


def read_cards(path: Path) -> list[Card]:
    """Those that are not blank."""
    lines = read_text(path, labels_matter=False).split("\n")
    return [Card(path, number, text) for number, text in enumerate(lines, 1) if text.strip()]
