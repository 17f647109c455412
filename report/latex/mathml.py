"""Converts LaTeX to MathML, which browsers typeset with no script, and from which diagrams are drawn."""

from __future__ import annotations

import html
import re

from ...grammar.errors import optional
from ..text.layout import printable
from .tex_lines import Breaker

_WORD = re.compile('(?:<mi mathvariant="normal">[a-zA-Z]</mi>){2,}')  # which comes letter by letter
_SHIFT = 0xF0000  # a plane of Unicode for private use


def _disguised(text: str) -> str:
    """Return a user's text with its signs as letters that mean nothing to the LaTeX parser."""
    return "".join(
        chr(_SHIFT + ord(letter)) if letter.isascii() and not letter.isalnum() else letter
        for letter in printable(text)
    )


class WebTex(Breaker):
    """Prints the LaTeX that `mathml` takes."""

    prime = r"\text{′}"  # a browser would raise and shrink a mark that is already high and small
    text = staticmethod(_disguised)


def mathml(latex: str) -> str:
    """Return a formula as MathML, in which any text of a user's is escaped."""
    with optional("report", "typesetting mathematics"):
        from latex2mathml import converter
    formula = _WORD.sub(lambda match: f"<mi>{re.sub('<.*?>', '', match[0])}</mi>", converter.convert(latex))
    # A minus sign after an opening bracket, as in exp(-x), is a prefix too.
    formula = re.sub('(form="prefix">[^<]*</mo><mo)(?=>&#x02212;)', r'\1 form="prefix"', formula)
    return re.sub("[\U000f0000-\U000f007f]", lambda match: html.escape(chr(ord(match[0]) - _SHIFT)), formula)
