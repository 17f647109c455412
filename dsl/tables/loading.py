"""Loads any kind of file as a grid. The content decides the kind, and not the name."""

from __future__ import annotations

import re
from pathlib import Path

from ...grammar import limits
from ...grammar.decoding import decode, read_bytes
from ...grammar.errors import DataError
from .delimited import split
from .frames import from_frame, read_parquet
from .grid import SAVE_AGAIN, Grid
from .options import ReadOptions
from .workbooks import read_workbook


def load(path: Path, options: ReadOptions, wanted: str | None = None) -> Grid:
    """Return the file's cells. `wanted` names a column, which helps to find the sheet of a workbook."""
    name = str(path)
    content = read_bytes(path, limits.TABLE_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, name, options, wanted)
    if is_parquet(content):
        return from_frame(read_parquet(content, name), name, options)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old .xls workbook, or one with a password", hint=SAVE_AGAIN)
    text = decode(content, name, options.encoding)
    if text.startswith("version https://git-lfs"):
        raise DataError(f"{name} is a Git LFS pointer, not the data", hint="run: git lfs pull")
    if re.match(r"\s*<(!doctype|html|\?xml|table)\b", text[:1000], re.IGNORECASE):
        raise DataError(f"{name} is a web page, not a table", hint="download the raw file")
    return split(text, name, options).trimmed()


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1\x15") or (content.startswith(b"PAR1") and content.endswith(b"PAR1"))
