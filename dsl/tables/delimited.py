"""Splits delimited text into cells, after finding its separator."""

from __future__ import annotations

import io
import re
from collections import Counter
from pathlib import PurePath

import numpy as np

from ...grammar.errors import DataError
from .dates import is_date
from .grid import Grid, Integers, Texts
from .misaligned_rows import with_corner
from .numbers import is_number
from .options import ReadOptions

_QUOTED = re.compile(r'"[^"]*"')
_STRIP = np.frompyfunc(str.strip, 1, 1)
_SAMPLE_LINES = 300
_UNCLOSED = "a quotation mark is opened here and not closed"


def split(text: str, name: str, options: ReadOptions) -> Grid:
    """Split the text into a grid of trimmed cells that remembers each row's line."""
    import pandas as pd

    text = text.replace("\u200b", "")
    if "```" in text:  # Copied from a Markdown page with its fences.
        text = re.sub(r"(?m)^```\w*$", "", text)
    if declared := re.match(r'"?sep=([,;|\t])"?[,;\t]*(?=\n)', text):
        separator = declared[1]
        text = text[declared.end() :]
    else:
        separator = _separator(text, name, options)
    if separator == " ":
        text = re.sub(r"(?m)^ ", "", re.sub(r"[ \t]+", " ", text))
    lines = text.removesuffix("\n").split("\n")
    records = _QUOTED.sub("", text).split("\n") if '"' in text else []
    width = 1 + max(line.count(separator) for line in lines + records)
    if width * len(lines) > 10_000_000 + 10 * len(text):
        raise DataError(f"{name} is not a table: one of its rows has {width:,} cells, and most have few")
    try:
        # pandas takes the width from the first line, which in the file may be a title.
        frame = pd.read_csv(
            io.StringIO(separator.join("x" * width) + "\n" + text),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError:
        row = next((n for n, line in enumerate(lines, 1) if line.count('"') % 2), len(lines))
        raise DataError(f"{name}, row {row}: {_UNCLOSED}") from None
    cells = frame.to_numpy()[1:]
    rows = (
        np.arange(1, len(cells) + 1) if len(cells) == len(lines) else _lines_of(cells, lines, name, separator)
    )
    grid = Grid(name, options, _STRIP(cells), rows, separator=separator)
    return with_corner(grid, quoted_names=all(line.startswith('"') for line in lines[:2]))


def _lines_of(cells: Texts, lines: list[str], name: str, separator: str) -> Integers:
    """Return the line on which each row starts, where some cells hold line breaks."""
    heights = np.array([1 + "".join(row).count("\n") for row in cells.tolist()], dtype=np.int64)
    starts = np.cumsum(heights) - heights
    plain = cells[heights == 1][1:_SAMPLE_LINES]
    for row in np.flatnonzero(heights > 1):
        own = lines[starts[row] : starts[row] + heights[row]]
        if _are_rows(own, plain if len(plain) else cells[row : row + 1], separator):
            raise DataError(f"{name}, row {starts[row] + 1}: {_UNCLOSED}")
    return starts + 1


def _are_rows(lines: list[str], examples: Texts, separator: str) -> bool:
    """Say whether the lines of one quoted cell are really rows, swallowed by two stray quotation marks."""

    def is_value(cell: str) -> bool:
        return is_number(cell.strip(' "')) or is_date(cell.strip(' "'))

    places = [
        place for place, column in enumerate(examples.T) if 2 * sum(map(is_value, column)) > len(column)
    ]
    rows = [line.split(separator) for line in lines if line.strip()]
    if not places:  # A table of text shows only its width.
        return len(rows) > 2 and all(len(row) == examples.shape[1] > 1 for row in rows)
    like_rows = [len(row) > places[-1] and all(is_value(row[place]) for place in places) for row in rows]
    return sum(like_rows) > 1 and 2 * sum(like_rows) > len(rows)


def _separator(text: str, name: str, options: ReadOptions) -> str:
    """Return the mark that separates the cells, judged by the first lines."""
    sample = "\n".join(text.lstrip("\n").split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES])
    lines = [line for line in _QUOTED.sub("q", sample).split("\n") if line.strip()]
    lines = [line for line in lines if not line.startswith("# ")] or lines
    if re.match(r'"[^"\n]*"(?: "[^"\n]*")+\n', sample):  # as R's write.table gives its header
        return " "
    commas = _regular(lines, ",")
    rival, others = max(((mark, _regular(lines, mark)) for mark in ";\t|"), key=lambda pair: len(pair[1]))
    # Commas also stand in numbers and in titles, so they must explain the file better to win.
    if others and len(others) >= len(commas - others) and not others < commas:
        return rival
    words = [line.split() for line in lines]
    numeric = [row for row in words if len(row) > 1 and all(map(is_number, row))]
    if not commas:
        plain = PurePath(name).suffix.lower() == ".csv" or len({len(row) for row in words[1:]}) > 1
        ends_in_number = all(len(row) > 1 and is_number(row[-1]) for row in words[1:])
        spaced = len(numeric) == len(words) or (not plain and ends_in_number and len(words[0]) > 1)
        return " " if words and spaced else ","
    if options.decimal == "," and all(is_number(lines[n].strip()) for n in commas) and len(lines) > 1:
        return ";"  # One column of numbers with decimal commas.
    return ","


def _regular(lines: list[str], mark: str) -> set[int]:
    """Return the numbers of the lines that have the mark its most usual number of times."""
    counts = [line.count(mark) for line in lines]
    usual = Counter(filter(None, reversed(counts))).most_common(1)
    return {n for n, count in enumerate(counts) if usual and count == usual[0][0]}
