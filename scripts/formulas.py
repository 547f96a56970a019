"""This MkDocs hook turns formulas into MathML, so that the manual needs no script for them."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'(?s)<div class="arithmatex">\\\[(.*?)\\\]</div>')


def on_page_content(content: str, **_: object) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        return f"<p>{convert(html.unescape(found[1]).strip(), display='block')}</p>"

    return _FORMULA.sub(as_mathml, content)
