"""Typesets the diagram's labels as outlines, with ziamath, so that their sizes are known exactly."""

from __future__ import annotations

import functools
import re
import xml.etree.ElementTree as xml
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from ...dsl.ir.model import Model
from ...grammar.errors import optional, width
from ..latex.mathml import WebTex, mathml
from ..latex.tex_lines import Breaker
from ..latex.tex_names import escaped
from ..text.layout import printable
from .arrows import KeyEntry, Phrase, as_latex, as_text

# Sizes of type, in the units of the drawing.
NAME_SIZE = 21
RATE_SIZE = 15
ABOUT_SIZE = 11
_LETTER = 0.56  # the width of an average letter of text, as a share of its size
_ITALIC = {"ϕ": "\U0001d719", "ϵ": "\U0001d716"}  # letters that ziamath would leave upright
# Latin, Greek, Cyrillic and signs: what the font for mathematics has.
_IN_FONT = re.compile("[\x00-\u017f\u0300-\u045f\u2000-\u22ff]*")


class Label(NamedTuple):
    """One line of writing. `outline` is an SVG path about its middle, or "" if it is drawn as plain text."""

    text: str
    latex: str  # for a document, with any formula between dollar signs
    size: float
    width: float
    height: float
    outline: str = ""


def text_label(text: str, size: float = ABOUT_SIZE) -> Label:
    return Label(printable(text), escaped(text), size, _LETTER * size * width(text), 1.25 * size)


@functools.lru_cache(256)
def _outline(latex: str, size: float) -> tuple[float, float, str]:
    """Return the width, the height and the outline of a formula."""
    with optional("report", "a flow diagram"):
        import ziamath
    tree = xml.fromstring(mathml(latex))
    tree.set("display", "block")
    for letter in tree.iterfind(".//{*}mi"):
        letter.text = _ITALIC.get(letter.text or "", letter.text)
    formula = ziamath.Math(tree, size)
    across, down = formula.getsize()
    drawn = xml.Element("g")
    reuses_glyphs, ziamath.config.svg2 = ziamath.config.svg2, False
    try:
        formula.drawon(drawn, -across / 2, down / 2 + formula.getyofst())
    finally:
        ziamath.config.svg2 = reuses_glyphs
    paths = [path.attrib["d"] for path in drawn.iter("path")]
    paths += ["M{x} {y}h{width}v{height}h-{width}Z".format(**bar.attrib) for bar in drawn.iter("rect")]
    return across, down, re.sub(r"(\.\d\d)\d+", r"\1", " ".join(paths))


class Typesetter:
    def __init__(self, model: Model, letters: Mapping[str, str] | None) -> None:
        self._printers = WebTex(model, letters), Breaker(model, letters)

    def _label(self, text: str, for_outline: str, for_document: str, size: float) -> Label:
        if not _IN_FONT.fullmatch(re.sub("[\U000f0000-\U000f007f]", "", for_outline)):
            return text_label(text, size - 2)._replace(
                latex=rf"$\displaystyle {for_document}$", size=size - 2
            )
        return Label(printable(text), rf"$\displaystyle {for_document}$", size, *_outline(for_outline, size))

    def label(self, phrase: Phrase, size: float = RATE_SIZE) -> Label:
        for_outline, for_document = (as_latex(phrase, tex) for tex in self._printers)
        return self._label(as_text(phrase), for_outline, for_document, size)

    def key_lines(self, entry: KeyEntry, room: float) -> list[Label]:
        """Return an entry of the key, in as many lines as it needs to fit a width."""
        whole = self.label((*entry.lead, entry.rate, *entry.tail))
        if whole.width <= room:
            return [whole]
        letters = room / (0.52 * RATE_SIZE)
        web, document = (
            [
                as_latex(entry.lead, tex),
                *(piece for piece, _ in tex.pieces(entry.rate, 0.8 * letters)),
                as_latex(entry.tail, tex),
            ]
            for tex in self._printers
        )
        if len(web) != len(document):
            return [whole]
        starts = [0]
        for at in range(1, len(web)):
            if web[at] and _outline(" ".join(["{}", *web[starts[-1] : at + 1]]), RATE_SIZE)[0] > room:
                starts.append(at)
        lines = []
        for first, last in pairwise([*starts, len(web)]):
            for_outline, for_document = (" ".join(["{}", *pieces[first:last]]) for pieces in (web, document))
            lines.append(self._label("" if first else whole.text, for_outline, for_document, RATE_SIZE))
        return lines
