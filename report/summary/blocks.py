"""The parts of a summary, and their form as plain text. `page` and `latex` render the same parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

from ..text.layout import number, paragraph, table

SPREAD_HEADER = ("median", "2.5%", "97.5%")


class Spread(NamedTuple):
    """A cell that holds a median and its 95% interval. `spell` formats a value that is no plain number."""

    median: float
    low: float
    high: float
    spell: Callable[[float], str] | None = None

    def texts(self, spell: Callable[[float], str] = number) -> list[str]:
        """Return the three values as text."""
        return [(self.spell or spell)(value) for value in (self.median, self.low, self.high)]


Cell = str | Spread


class Table(NamedTuple):
    """A table. `align` has "<" or ">" for the first columns, and by default all but the first go right."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    title: str = ""
    align: str = "<"
    subtitle: str = ""

    @property
    def heading(self) -> str:
        return ", ".join(filter(None, [self.title, self.subtitle]))

    def plain(self) -> Table:
        """Return the table with only text in its cells. Where there are intervals, each cell gets a row."""
        if not any(isinstance(cell, Spread) for row in self.rows for cell in row):
            return self
        rows = []
        for label, *cells in self.rows:
            for title, cell in zip(self.header[1:], cells, strict=True):
                if cell:
                    rows.append(
                        [label, title, *(cell.texts() if isinstance(cell, Spread) else (cell, "", ""))]
                    )
                    label = ""
        return self._replace(header=(self.header[0], "", *SPREAD_HEADER), rows=rows, align="<<")

    def __str__(self) -> str:
        plain = self.plain()
        rows = [list(map(str, row)) for row in (plain.header, *plain.rows)]
        if not self.title:
            return table(rows, plain.align)
        return f"{paragraph(self.heading)}\n{table(rows, plain.align, indent=2)}"


class Note(NamedTuple):
    """A paragraph. A page sets a "method" in small type, and makes a "notice" stand out."""

    text: str
    kind: Literal["", "method", "notice"] = ""

    def __str__(self) -> str:
        return paragraph(self.text)


Block = Table | Note


class Summary(NamedTuple):
    """A result's title, the lines under it that say how it was made, and its tables and notes."""

    title: str
    about: Sequence[str]
    blocks: Sequence[Block]

    @property
    def shown_blocks(self) -> list[Block]:
        """The blocks that have something in them."""
        return [block for block in self.blocks if (block.rows if isinstance(block, Table) else block.text)]

    def __str__(self) -> str:
        opening = "\n".join(map(paragraph, [self.title, *self.about]))
        return "\n\n".join([opening, *map(str, self.shown_blocks)])


def notices(texts: Iterable[str]) -> list[Note]:
    """Return a result's notes as blocks that stand out."""
    return [Note(text, "notice") for text in texts]


def counted(count: int, noun: str) -> str:
    """Return a number with its noun, as in "1 run" or "1,000 runs"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(share: float) -> str:
    """Return a share in percent, or "n/a" if it is unknown or absurdly large."""
    return f"{100 * share + 0.0:,.1f}%" if abs(share) < 1e4 else "n/a"


def left_out(count: int, what: str) -> Note:
    """Return a note of how many items a table leaves out, which is empty if it has them all."""
    return Note(f"And {count:,} more {what}." if count > 0 else "")
