"""Results as the text of a CSV file, with each number as Python's `repr` writes it.

pandas has no part in it: its import would take longer than a small run, and its writer is slow.
"""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TextIO

import numpy as np

from ...dsl.ir.arrays import Floats
from .frames import key_columns, label_columns, values_by_row, wide_columns
from .named_arrays import NamedArrays

_BLOCK_CELLS = 50_000  # turned into text at a time, which keeps it in the processor's cache

try:
    import orjson

    def _json(values: Floats) -> bytes:
        return orjson.dumps(values, option=orjson.OPT_SERIALIZE_NUMPY)

except ImportError:  # it cannot be built for free-threaded Python, so from 3.14 on msgspec takes its place
    import msgspec

    def _json(values: Floats) -> bytes:
        return bytes(msgspec.json.encode(values.tolist()))


def as_text(cell: Any) -> Any:
    """Return a cell with an apostrophe in front if a spreadsheet would run it as a formula."""
    return "'" + cell if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def _line(cells: Iterable[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def _leading(cells: Iterable[str]) -> str:
    """Return the start of a line, with the comma before the next cell."""
    return _line([*map(as_text, cells), ""])[:-1]


def _key_texts(column: Any, long: bool) -> list[str]:
    """Return a key column's cells. Each distinct key is formatted once, as runs repeat their times."""
    keys, positions = np.unique(column, return_inverse=True)
    if keys.dtype.kind == "f":
        texts = [f"{key:.15g}," for key in keys.tolist()]
    elif keys.dtype.kind in "iM":
        texts = [f"{key}," for key in keys.astype(str).tolist()]
        if long:
            texts = [text.replace("T", " ") for text in texts]  # between a date and its time of day
    else:
        texts = [_leading([key]) for key in keys.astype(str).tolist()]
    repeated: list[str] = np.array(texts, dtype=object)[positions].tolist()
    return repeated


def _numbers(values: Floats) -> str:
    """Return the numbers as a JSON array without its outer brackets.

    A JSON library finds the shortest digits 20 times as fast as `repr`. It spells a few ranges otherwise
    (0.00001, 1e-6 and null), so those go through `repr`.
    """
    size = np.abs(values)
    alike = (size < 1e-9) | ((size >= 1e-4) & (size < 1e16))
    others = values[~alike].tolist()
    text = _json(np.where(alike, values, np.nan)).decode()
    if others:
        text = text.replace("null", "%r") % tuple(others)
    return text[values.ndim : -values.ndim]


def _joined(columns: Sequence[Sequence[str]]) -> str:
    """Return lines from columns of text that hold their own commas."""
    stride = len(columns) + 1
    parts = ["\n"] * (stride * len(columns[0]))
    for at, column in enumerate(columns):
        parts[at::stride] = column
    return "".join(parts)


def _blocks(values: Floats) -> Iterator[tuple[slice, Floats]]:
    step = max(1, _BLOCK_CELLS // values.shape[1])
    for first in range(0, len(values), step):
        rows = slice(first, first + step)
        yield rows, np.ascontiguousarray(values[rows], dtype=float)


def _wide(results: NamedArrays, keys: Mapping[str, Any]) -> Iterator[str]:
    """Yield the header, and then blocks of lines with a column for each series and stratum."""
    names, values = wide_columns(results, keys)
    yield _line([*keys, *names])
    key_texts = [_key_texts(column, long=False) for column in keys.values()]
    for rows, block in _blocks(values):
        yield _joined([*(texts[rows] for texts in key_texts), _numbers(block).split("],[")])


def _long(results: NamedArrays, keys: Mapping[str, Any]) -> Iterator[str]:
    """Yield the header, and then blocks of lines with one value each."""
    columns = label_columns(results, keys)
    yield _line([*keys, *columns, "value"])
    cells = [[labels[code] if code >= 0 else "" for code in codes] for labels, codes in columns.values()]
    label_texts = [_leading(labels) for labels in zip(*cells, strict=True)]
    key_texts = [_key_texts(column, long=True) for column in keys.values()]
    row_texts = np.array(["".join(texts) for texts in zip(*key_texts, strict=True)], dtype=object)
    for rows, block in _blocks(values_by_row(results)):
        numbers = _numbers(block.ravel()).replace("nan", "").split(",")
        starts = np.repeat(row_texts[rows], len(label_texts)).tolist()
        yield _joined([starts, label_texts * len(block), numbers])


def write_csv(pieces: Iterable[NamedArrays], file: TextIO, long: bool) -> None:
    """Write the pieces of a result to a file under one header, in wide or long form."""
    for number, piece in enumerate(pieces):
        texts = (_long if long else _wide)(piece, key_columns(piece))
        header = next(texts)
        if number == 0:
            file.write(header)
        file.writelines(texts)
