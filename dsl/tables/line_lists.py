"""A quick way through a long table with a row for each case: only the columns that matter are read,
and rows that are equal in those become one, with a weight.

The first rows show the layout. Anything unusual later on is left to the general reader, which names it.
"""

from __future__ import annotations

import codecs
import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from ...grammar import limits
from ...grammar.decoding import decode, read_bytes
from ...grammar.errors import DataError
from .delimited import split
from .frames import from_frame, read_parquet, text_and_number, with_index_columns
from .grid import Grid, Integers, distinct
from .labels import fold, words_of
from .layout import table_in
from .loading import is_parquet
from .options import ReadOptions
from .period_columns import REPORT_TITLE
from .table import Table, body_of, with_header
from .times import time_column_indices, version_column

if TYPE_CHECKING:
    import pandas as pd

REPORT_DATES = "#reported"  # among the needed titles, it stands for any that is titled as a date of report
_HEAD_BYTES = 50_000
_LARGE_BYTES = 1_000_000
_HEAD_ROWS = 2_000
_CHUNK_ROWS = 250_000


class _Prefixed(io.RawIOBase):
    """A file with a line put before it, which counts its lines as they pass."""

    def __init__(self, line: bytes, file: BinaryIO) -> None:
        self.line = line
        self.file = file
        self.breaks = 0
        self.tail = b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self.line:
            piece = self.line[: len(buffer)]
            self.line = self.line[len(buffer) :]
        else:
            piece = self.file.read(len(buffer))
            self.breaks += piece.count(b"\n")
            self.tail = (self.tail + piece[-100:])[-100:]
        buffer[: len(piece)] = piece
        return len(piece)

    @property
    def lines(self) -> int:
        """The number of lines read, without the empty ones at the end."""
        return self.breaks + 1 - self.tail[len(self.tail.rstrip(b"\r\n")) :].count(b"\n")


def open_line_list(
    origin: Path | pd.DataFrame,
    options: ReadOptions,
    needed: Sequence[str],
    time: str | None,
    frame_name: str,
) -> Table | None:
    """Read only the columns of time, and those with a `needed` title or label.

    Return None if the table is small or unusual, so that the general reader must take it.
    """
    if not isinstance(origin, Path):
        return _of_frame(origin, frame_name, options, needed, time)
    head = _head(origin)
    if head is not None and is_parquet(head):
        frame = read_parquet(read_bytes(origin, limits.TABLE_BYTES), str(origin))
        return _of_frame(frame, str(origin), options, needed, time)
    try:
        return None if head is None else _of_text(origin, head, options, needed, time)
    except (DataError, OSError, ValueError):
        return None


def first_rows(path: Path, options: ReadOptions) -> Table | None:
    """Return the first rows of a large text file as a table, or None for any other file."""
    head = _head(path)
    try:
        return None if head is None else with_header(table_in(_grid_of(head, path, options).trimmed()))
    except DataError:
        return None


def _head(path: Path) -> bytes | None:
    """Return the first whole lines of a large file, or None if it is small or unreadable."""
    try:
        if not (path.is_file() and _LARGE_BYTES < path.stat().st_size <= limits.TABLE_BYTES):
            return None
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except (OSError, ValueError):
        return None
    return head[: head.rfind(b"\n") + 1] or None


def _grid_of(head: bytes, path: Path, options: ReadOptions) -> Grid:
    return split(decode(head, str(path), options.encoding), str(path), options)


def _kept(table: Table, needed: Sequence[str], time: str | None) -> list[int]:
    """Return the columns that give the time, the version, or a `needed` title or label."""
    names = {fold(name) for name in needed if name} | {fold(version_column(table) or "\n")}
    kept = set(time_column_indices(table, time))
    if time is None and len(dated := table.date_columns()) > 1 and not table.plain_date_columns():
        kept = set(dated)
    for place, title in enumerate(table.columns):
        labels = distinct(body_of(table).cells[:, place])[1]
        is_report = REPORT_DATES in needed and REPORT_TITLE.fullmatch(words_of(title))
        if (
            is_report
            or fold(title) in names
            or (len(labels) < 200 and not names.isdisjoint(map(fold, labels)))
        ):
            kept.add(place)
    return sorted(kept)


def _of_frame(
    frame: pd.DataFrame, name: str, options: ReadOptions, needed: Sequence[str], time: str | None
) -> Table | None:
    """Return a long frame's needed columns, with equal rows merged into one weighted row."""
    import pandas as pd

    if len(frame) <= _HEAD_ROWS:
        return None
    frame = with_index_columns(frame).reset_index(drop=True)
    head = with_header(from_frame(frame[:_HEAD_ROWS], name, options))
    kept = _kept(head, needed, time)
    if len(head.columns) != frame.shape[1] or not kept:
        return None
    firsts, weights = _different_rows([pd.factorize(frame.iloc[:, place])[0] for place in kept])
    # The last column keeps a case even if all else that is kept of it is empty.
    narrow = frame.iloc[firsts, kept].reset_index(drop=True).assign(**{"#": 1})
    grid = from_frame(narrow, name, options)
    return with_header(replace(grid, rows=np.append(0, firsts + 1), weights=np.append(0, weights)))


def _of_text(
    path: Path, head: bytes, options: ReadOptions, needed: Sequence[str], time: str | None
) -> Table | None:
    """Read a long text file's needed columns in chunks, with equal rows merged into one weighted row."""
    import pandas as pd

    untrimmed = _grid_of(head, path, options)
    grid = table_in(untrimmed.trimmed())
    table = with_header(grid)
    separator = grid.separator
    width = len(table.columns)
    kept = _kept(table, needed, time)
    if separator in (None, " ") or width != untrimmed.cells.shape[1] or not kept or b"\x00" in head:
        return None
    try:
        encoding = options.encoding or "utf-8"
        head.decode(encoding)
    except UnicodeError:
        encoding = "cp1252"

    header_row = int(grid.rows[0])
    with path.open("rb") as file:
        for _ in range(header_row):
            file.readline()
        # pandas takes the width from the first line. One more column shows a row with too many cells.
        stream = _Prefixed(str(separator).join(map(str, range(width + 1))).encode() + b"\n", file)
        chunks = pd.read_csv(
            io.BufferedReader(stream),
            sep=separator,
            usecols=[*kept, width],
            index_col=False,
            dtype="category",
            encoding=codecs.lookup(encoding).name,
            na_filter=False,
            low_memory=False,
            skipinitialspace=True,
            chunksize=_CHUNK_ROWS,
        )
        parts = []
        count = 0
        for chunk in chunks:
            firsts, weights = _different_rows([column.cat.codes.to_numpy() for _, column in chunk.items()])
            parts.append((_cells(chunk.iloc[firsts]), header_row + 1 + count + firsts, weights))
            count += len(chunk)
    cells, rows, weights = map(np.concatenate, zip(*parts, strict=True))
    if count != stream.lines or (cells[:, -1] != "").any():
        return None
    body = Grid(str(path), options, cells[:, :-1], rows, separator=separator, weights=weights)
    return Table(tuple(table.columns[place] for place in kept), body, body)


def _different_rows(columns: Sequence[np.ndarray]) -> tuple[Integers, Integers]:
    """Return where each different row first stands and how often it occurs, from each column's codes."""
    import pandas as pd

    kinds = np.zeros(len(columns[0]), dtype=np.int64)
    for codes in columns:
        if len(codes) and codes.max() > codes.min():
            kinds = pd.factorize(kinds * (int(codes.max()) + 2) + codes + 1)[0]
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(kinds), prepend=-1))
    return firsts, np.bincount(kinds)


def _cells(chunk: pd.DataFrame) -> np.ndarray:
    """Return a chunk of categorical columns as trimmed text."""
    cells = np.empty(chunk.shape, dtype=object)
    for place, (_, column) in enumerate(chunk.items()):
        texts = [text_and_number(text)[0] for text in column.cat.categories]
        cells[:, place] = np.array([*texts, ""], dtype=object)[column.cat.codes]
    return cells
