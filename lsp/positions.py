"""Converts between the compiler's spans and the protocol's positions, which count differently."""

from __future__ import annotations

import bisect
import re

from lsprotocol import types

from ..grammar.errors import Span
from ..grammar.tokens import LINE_END

_PROTOCOL_LINE_END = re.compile("\r\n|[\r\n]")
_UNITS = {"utf-8": ("utf-8", 1), "utf-16": ("utf-16-le", 2), "utf-32": ("utf-32-le", 4)}


class Text:
    """A file's text. `encoding` is the one in whose units the client counts characters."""

    def __init__(self, text: str, encoding: str) -> None:
        self.text = text
        self._codec, self._unit = _UNITS[encoding]
        self._starts = [0, *(end.end() for end in LINE_END.finditer(text))]
        self._protocol_starts = [0, *(end.end() for end in _PROTOCOL_LINE_END.finditer(text))]

    def _units(self, text: str) -> int:
        return len(text.encode(self._codec, "surrogatepass")) // self._unit

    def position(self, line: int, column: int) -> types.Position:
        """Return the protocol's position for a line and a column that count from 1."""
        start = self._starts[min(line, len(self._starts)) - 1]
        offset = min(start + column - 1, len(self.text))
        row = bisect.bisect_right(self._protocol_starts, offset) - 1
        return types.Position(row, self._units(self.text[self._protocol_starts[row] : offset]))

    def range(self, span: Span) -> types.Range:
        """Return the protocol's range for a span. One that points past its line's end is cut there."""
        end = min(span.column + span.length, len(span.text) + 1)
        return types.Range(self.position(span.line, min(span.column, end)), self.position(span.line, end))

    def cursor(self, position: types.Position, file: str) -> Span:
        """Return the place of the cursor, as a span of no length."""
        offset = self._protocol_starts[min(position.line, len(self._protocol_starts) - 1)]
        counted = 0
        while counted < position.character and offset < len(self.text) and self.text[offset] not in "\r\n":
            counted += self._units(self.text[offset])
            offset += 1
        line = bisect.bisect_right(self._starts, offset)
        start = self._starts[line - 1]
        end = LINE_END.search(self.text, start)
        return Span(file, line, offset - start + 1, 0, self.text[start : end.start() if end else None])


def holds(span: Span, cursor: Span) -> bool:
    """Return whether the cursor is on a span. A cursor just after a word is still on it."""
    on_the_line = (span.file, span.line) == (cursor.file, cursor.line)
    return on_the_line and span.column <= cursor.column <= span.column + span.length
