"""An MkDocs hook that turns the pages' LaTeX into MathML, so that the site needs no script from the network."""

import html
import re
from typing import Any

from latex2mathml.converter import convert

_FORMULA = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)


def _typeset(match: re.Match[str]) -> str:
    opening, tag, latex, closing = match.groups()
    # The converter has no `aligned`, but sets `align*` the same way.
    latex = html.unescape(latex).replace("{aligned}", "{align*}")
    return opening + convert(latex, display="block" if tag == "div" else "inline") + closing


def on_page_content(content: str, **_: Any) -> str:
    return _FORMULA.sub(_typeset, content)
