"""What a document's blocks can be, in LaTeX or in HTML, and the writer that gives them in LaTeX."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from ..text.layout import number
from .tex import typeset_number
from .tex_lines import Breaker, Pieces, length
from .tex_names import declarations, escaped

_LINE = 78  # letters of mathematics across the page
_EQUATION_NUMBER = 6  # the letters that it takes from a line
_MOST_ALIGNED = 200  # lines, as TeX holds a whole align in memory
_MOST_UNBROKEN = 32  # rows of a table that stays on one page
# Each size of type, and the letters of a table that fit across the page in it.
_TABLE_SIZES = (("small", 108), ("footnotesize", 118), ("scriptsize", 130))
_COLUMN_GAP = 2.8
_NARROWEST_TEXT = 22  # letters in a column whose text is wrapped
_NUMBER = re.compile(r"[-+]?\d[\d,]*\.?\d*(?:e[-+]\d+)?")


class Math(str):
    """The LaTeX of a formula that stands within text."""


Text = str | Sequence[str]  # plain text, `Math`, or several pieces of either kind in a row


def pieces_of(text: Text) -> Sequence[str]:
    return [text] if isinstance(text, str) else text


class Equation(NamedTuple):
    """`left = right = value`. `left` is LaTeX, and `right` a formula. One of the last two may be None."""

    left: str
    right: Any
    value: float | None = None
    relation: str = "="

    def pieces(self, tex: Breaker, room: float) -> Pieces:
        """Return all that stands after the first sign, in pieces that a line can break between."""
        pieces = tex.pieces(self.right, room) if self.right is not None else []
        if self.value is None:
            return pieces
        digits = number(self.value, 6)
        shown = f"{{{typeset_number(digits)}}}" if self.value < 0 else typeset_number(digits)
        return [*pieces, (f"= {shown}" if pieces else shown, len(digits) + 4)]


class Writer(Protocol):
    """Each method returns one block of a document."""

    tex: Breaker

    def heading(self, text: Text) -> str: ...
    def paragraph(self, *pieces: str) -> str: ...
    def equations(self, rows: Sequence[Equation]) -> str: ...
    def display(self, latex: str) -> str: ...
    def table(self, header: Sequence[Text], rows: Iterable[Sequence[Text]], caption: Text = "") -> str: ...
    def elasticities(self, ranked: Sequence[tuple[str, float]], caption: Text) -> str: ...


def _text_width(text: Text) -> float:
    """Return about how many average letters wide a cell is. Digits, capitals and formulas are wider."""
    pieces = pieces_of(text)
    plain = "".join(piece for piece in pieces if not isinstance(piece, Math))
    formulas = sum(1.25 * length(piece) for piece in pieces if isinstance(piece, Math))
    return (
        formulas + len(plain) + 0.5 * len(re.findall("[A-Zmw%]", plain)) + 0.1 * len(re.findall(r"\d", plain))
    )


def _columns(widths: list[float], align: str) -> tuple[str, str]:
    """Return the size of type and the columns in which a table fits the page. Long text is wrapped."""
    wraps = [side == "<" and width > _NARROWEST_TEXT for side, width in zip(align, widths, strict=True)]
    long = sum(width for width, wrap in zip(widths, wraps, strict=True) if wrap)
    fixed = sum(widths) - long + _COLUMN_GAP * len(widths)
    fitting = (pair for pair in _TABLE_SIZES if fixed + _NARROWEST_TEXT * sum(wraps) <= pair[1])
    size, line = next(fitting, _TABLE_SIZES[-1])
    columns = ["l" if side == "<" else "r" for side in align]
    if fixed + long > line:
        spare = max(line - fixed - _NARROWEST_TEXT * sum(wraps), 0)
        excess = long - _NARROWEST_TEXT * sum(wraps)
        for at in (at for at, wrap in enumerate(wraps) if wrap):
            share = (_NARROWEST_TEXT + spare * (widths[at] - _NARROWEST_TEXT) / excess) / line
            columns[at] = rf">{{\raggedright\arraybackslash}}p{{{share:.2f}\linewidth}}"
    return size, "@{}" + "".join(columns) + "@{}"


class Latex:
    """A `Writer` of LaTeX. In a `paper`, equations and tables have numbers."""

    def __init__(self, tex: Breaker | None = None, *, paper: bool = False) -> None:
        self.tex = tex or Breaker()
        self._paper = paper

    def text(self, text: Text) -> str:
        pieces = pieces_of(text)
        shown = "".join(f"${piece}$" if isinstance(piece, Math) else escaped(piece) for piece in pieces)
        return shown.replace("{}$$", " ").replace("$$", " ")  # formulas in a row are one

    def symbol_or_text(self, label: str) -> str:
        """Return a param, or any name that has a symbol, as a formula, and any other label as it is."""
        is_formula = self.tex.has_symbol(label) or label.partition("[")[0] in self.tex.params
        return Math(self.tex.name(label)) if is_formula else label

    def heading(self, text: Text) -> str:
        return rf"\subsection{'' if self._paper else '*'}{{{self.text(text)}}}"

    def paragraph(self, *pieces: str) -> str:
        return self.text(pieces)

    def equations(self, rows: Sequence[Equation]) -> str:
        """Return aligned equations, with long ones broken into lines."""
        widest = max(min(length(row.left), 12) if r"\frac" in row.left else length(row.left) for row in rows)
        room = max(_LINE - _EQUATION_NUMBER * self._paper - widest, 30)
        lines = []
        for row in rows:
            used = 0.0
            lines.append(f"{row.left} &{row.relation}")
            for piece, width in row.pieces(self.tex, room - 4):
                if used and used + width > room:
                    lines[-1] += r" \nonumber" * self._paper
                    lines.append("&" if piece.startswith("=") else r"&\quad {}")
                    used = 2
                lines[-1] += f" {piece}"
                used += width
        name = "align" if self._paper else "align*"
        parts = (lines[at : at + _MOST_ALIGNED] for at in range(0, len(lines), _MOST_ALIGNED))
        return "\n".join(
            f"\\begin{{{name}}}\n  " + " \\\\\n  ".join(part) + f"\n\\end{{{name}}}" for part in parts
        )

    def display(self, latex: str) -> str:
        name = "equation" if self._paper else "equation*"
        gap = "[2ex]" if r"\frac" in latex else ""
        spaced = latex.replace(r" \\ ", f" \\\\{gap}\n    ").replace(r"\frac", r"\dfrac")
        return f"\\begin{{{name}}}\n  {spaced}\n\\end{{{name}}}"

    def _cell(self, cell: Text) -> str:
        if isinstance(cell, str) and not isinstance(cell, Math) and _NUMBER.fullmatch(cell):
            return f"${typeset_number(cell)}$"
        return self.text(cell)

    def table(
        self,
        header: Sequence[Text],
        rows: Iterable[Sequence[Text]],
        caption: Text = "",
        align: str = "<",
        label: str = "",
    ) -> str:
        """Return a table without its empty columns. `align` is as for a table in text."""
        body = list(rows)
        if not body:
            return ""
        shown = [at for at in range(len(header)) if any(row[at] for row in body)]
        grid = [[row[at] for at in shown] for row in (header, *body)]
        sides = "".join(align.ljust(len(header), ">")[at] for at in shown)
        size, columns = _columns([max(map(_text_width, column)) for column in zip(*grid, strict=True)], sides)
        head, *lines = (" & ".join(map(self._cell, row)) + r" \\" for row in grid)
        head = rf"\toprule {head} \midrule"
        title = rf"\caption{{{self.text(caption)}}}" + rf"\label{{{label}}}" * bool(label) if caption else ""
        if len(body) > _MOST_UNBROKEN:
            opening = [rf"{{\{size}\begin{{longtable}}{{{columns}}}", *[title + r" \\"] * bool(title)]
            heads = [head + r" \endfirsthead", head + r" \endhead"]
            return "\n".join([*opening, *heads, *lines, r"\bottomrule", r"\end{longtable}}"])
        tabular = [rf"\{size}\begin{{tabular}}{{{columns}}}", head, *lines, r"\bottomrule", r"\end{tabular}"]
        if self._paper and title:
            return "\n".join([r"\begin{table}[!htbp]", r"\centering", title, *tabular, r"\end{table}"])
        lead = [self.text(caption) + r"\\*[1ex]"] if caption else []
        return "\n".join([r"\begin{center}", *lead, *tabular, r"\end{center}"])

    def elasticities(self, ranked: Sequence[tuple[str, float]], caption: Text) -> str:
        """Return the elasticities as a table, in two or three pairs of columns if there are many."""
        cells: list[tuple[str, str]] = [
            (Math(self.tex.name(name)), f"{value:+.4f}") for name, value in ranked
        ]
        across = min(1 + (len(cells) - 1) // 5, 3)
        down = -(-len(cells) // across)
        cells += [("", "")] * (down * across - len(cells))
        rows = [[cell for pair in cells[row::down] for cell in pair] for row in range(down)]
        return self.table(("Parameter", "Elasticity") * across, rows, caption, "<>" * across)


def document(blocks: Iterable[str], preamble: Sequence[str] = ()) -> str:
    """Return a whole document for pdflatex. A block of equations belongs to the paragraph before it."""
    body = "\n\n".join(filter(None, blocks))
    body = re.sub(r"\n\n(?=\\begin\{(?:align|equation))|(?<=\\end\{align\})\n\n(?=[a-z])", "\n", body)
    body = re.sub(r"(\\end\{(?:align\*|equation\*?)\})\n\n(?=[a-z])", "\\1\n", body)
    letters = declarations("".join([*preamble, body]))
    opening = [
        r"\documentclass{article}",
        r"\usepackage[a4paper,margin=2.3cm]{geometry}",
        r"\usepackage{amsmath,array,booktabs,longtable}",
        r"\allowdisplaybreaks",
        r"\setcounter{MaxMatrixCols}{20}",
        r"\setlength{\emergencystretch}{3em}",
        *([r"\ifdefined\DeclareUnicodeCharacter", *letters, r"\fi"] if letters else []),
        *preamble,
    ]
    return "\n".join([*opening, r"\begin{document}", "", body, "", r"\end{document}"])
