"""Writes a document's blocks as HTML with MathML, and embeds the font that its formulas need."""

from __future__ import annotations

import base64
import html
import io
import re
import string
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib import resources

from markupsafe import Markup

from ...dsl.captions import captioned, captions_of
from ...dsl.ir.model import Model
from ...grammar.errors import optional
from ..latex.mathml import WebTex
from ..latex.mathml import mathml as to_mathml
from ..latex.tex_lines import Breaker
from ..latex.writer import Equation, Math, Text, pieces_of
from ..plots.bars import elasticity_sheet
from ..text.layout import printable
from . import markup

_ROOM = 62  # letters across a printed page


def mathml(latex: str) -> Markup:
    return Markup(to_mathml(latex))


def font(page: str) -> str:
    """Return the part of STIX Two Math that a page uses, as a data URL. Few systems have such a font."""
    with optional("report", "a report"):
        import ziamath.fonts
        from fontTools import subset, ttLib
    formulas = "".join(re.findall("<math.*?</math>", page, re.DOTALL))
    letters = set(html.unescape(formulas)) | set(string.printable) | set("√ℎ")
    for letter in list(letters):
        # A browser swaps a variable's letter for its italic twin, which has a code point of its own.
        name = re.sub("^(LATIN|GREEK)( LUNATE)?| LETTER", "", unicodedata.name(letter, ""))
        with suppress(KeyError):
            letters.add(unicodedata.lookup(f"MATHEMATICAL ITALIC{name}"))
    source = resources.files(ziamath.fonts) / "STIXTwoMath-Regular.ttf"
    face = ttLib.TTFont(io.BytesIO(source.read_bytes()), lazy=True, recalcTimestamp=False)
    cutter = subset.Subsetter(
        subset.Options(hinting=False, layout_features=["ssty"], name_IDs=[0, 1, 2, 13, 14])
    )
    cutter.populate(text="".join(letters))
    cutter.subset(face)
    face.flavor = "woff"
    file = io.BytesIO()
    face.save(file)
    return f"data:font/woff;base64,{base64.b64encode(file.getvalue()).decode()}"


def _text(text: Text) -> Markup:
    return Markup().join(
        mathml(piece) if isinstance(piece, Math) else printable(piece) for piece in pieces_of(text)
    )


class Html:
    """A `Writer` of HTML. Names take the symbols that the `model` gives."""

    def __init__(self, model: Model | None = None) -> None:
        self.tex: Breaker = WebTex(model)
        self._captions = captions_of(model) if model else None

    def _flowing(self, pieces: Iterable[tuple[str, float]]) -> Markup:
        """Return each piece as a formula of its own, because MathML never wraps. The {} spaces a sign."""
        return Markup("<wbr>").join(mathml("{}" * bool(at) + piece) for at, (piece, _) in enumerate(pieces))

    def heading(self, text: Text) -> str:
        return markup.tag("h3", _text(text))

    def paragraph(self, *pieces: str) -> str:
        return markup.tag("p", _text(pieces))

    def equations(self, rows: Sequence[Equation]) -> str:
        cells = (
            markup.tag("div", side)
            for row in rows
            for side in (
                mathml(f"{row.left} {row.relation} {{}}"),
                self._flowing(row.pieces(self.tex, _ROOM)),
            )
        )
        # A grid, since a table loses its baselines in print.
        return markup.tag("div", markup.join(cells), kind="scroll equations")

    def display(self, latex: str) -> str:
        return markup.tag("div", mathml(latex), kind="scroll display")

    def table(self, header: Sequence[Text], rows: Iterable[Sequence[Text]], caption: Text = "") -> str:
        cells = [list(map(_text, row)) for row in rows]
        grid = markup.table(list(map(_text, header)), cells, range(1, len(header)))
        return markup.join([self.paragraph(*pieces_of(caption)), grid])

    def elasticities(self, ranked: Sequence[tuple[str, float]], caption: Text) -> str:
        bars = [(captioned(name, self._captions, with_unit=False), value) for name, value in ranked]
        return markup.join([self.paragraph(*pieces_of(caption)), markup.figure(elasticity_sheet(bars))])
