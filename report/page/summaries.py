"""A result's summary as HTML."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from markupsafe import Markup

from ..plots.sheets import Sheet
from ..summary.blocks import Block, Cell, Note, Spread, Summary
from ..text.layout import number
from .frame import attempt
from .markup import figure, join, paragraph, table, tag

_LARGE = (1e12, "trillion"), (1e9, "billion"), (1e6, "million")


def rounded(value: float) -> str:
    """Return a value to three digits, as more would claim a precision that a few hundred draws lack."""
    for size, word in _LARGE:
        if size <= abs(value) < 1000 * size:
            return f"{number(value / size, 3)} {word}"
    return number(float(f"{value:.3g}"), 3)


def _cell(cell: Cell) -> str:
    """Return a cell's text, or a median with its interval in small type under it."""
    if not isinstance(cell, Spread):
        return cell
    if math.isnan(cell.median):
        return ""
    median, low, high = cell.texts(rounded)
    return tag("span", median, *[tag("small", f"{low} to {high}")] * (low != high))


def _block(block: Block) -> Markup:
    if isinstance(block, Note):
        return paragraph(block.text, block.kind) if block.text else Markup()
    sides = block.align.ljust(len(block.header), ">")
    numbers = [at for at, side in enumerate(sides) if side == ">"]
    grid = table(block.header, [list(map(_cell, row)) for row in block.rows], numbers)
    if not (grid and block.title):
        return grid
    return join([tag("h3", block.title, *[" ", tag("small", block.subtitle)] * bool(block.subtitle)), grid])


def blocks_html(blocks: Iterable[Block]) -> Markup:
    return join(filter(None, map(_block, blocks)))


def summary_html(summary: Summary, sheet: Callable[[], Sheet] | None) -> Markup:
    """Return a result's plot, then its tables, and then how it was made."""
    about = Note(" ".join(f"{line}." for line in summary.about), "method")
    plot = attempt(lambda: figure(sheet())) if sheet else Markup()
    return join([plot, blocks_html([*summary.blocks, about])])
