"""Any kind of file, or a DataFrame, to a grid. The content decides the kind, not the name."""

from __future__ import annotations

import datetime
import io
import numbers
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...grammar import limits
from ...grammar.decoding import decode, read_bytes
from ...grammar.errors import DataError, EpigenError, listing, require, suggest
from .delimited import split
from .grid import Grid, Texts
from .labels import fold, matching
from .options import ReadOptions, option

if TYPE_CHECKING:
    import pandas as pd

_SHEET_CELLS = limits.TABLE_BYTES // 10
_SAVE_AGAIN = "save the table as .xlsx or .csv"


def load(path: Path, options: ReadOptions, wanted: str | None = None) -> Grid:
    """The file's cells. `wanted` names a column, which helps to find the sheet of a workbook."""
    name, content = str(path), read_bytes(path, limits.TABLE_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return _workbook(content, name, options, wanted)
    if content.startswith(b"PAR1\x15") or (content.startswith(b"PAR1") and content.endswith(b"PAR1")):
        return from_frame(_parquet(content, name), name, options)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old .xls workbook, or one with a password", hint=_SAVE_AGAIN)
    text = decode(content, name, options.encoding)
    if text.startswith("version https://git-lfs"):
        raise DataError(f"{name} is a Git LFS pointer, not the data", hint="run: git lfs pull")
    if re.match(r"\s*<(!doctype|html|\?xml|table)\b", text[:1000], re.IGNORECASE):
        raise DataError(f"{name} is a web page, not a table", hint="download the raw file")
    return split(text, name, options).trimmed()


def from_frame(frame: pd.DataFrame, name: str, options: ReadOptions) -> Grid:
    """The header is row 0, so that the data counts from 1. An index that means something is a column."""
    import pandas as pd

    if frame.index.names != [None] or frame.index.dtype.kind not in "iu":
        names = [None if level in frame.columns else level or "" for level in frame.index.names]
        index = frame.index.to_frame(index=False).set_axis(names, axis=1)
        index = index.loc[:, [level is not None for level in names]]
        frame = pd.concat([index, frame.reset_index(drop=True)], axis=1)
    values = np.empty((len(frame) + 1, frame.shape[1]), dtype=object)
    for place, (title, column) in enumerate(frame.items()):
        values[0, place] = title
        values[1:, place] = column.astype(object).where(column.notna(), None).to_numpy()
    return _typed(values, name, options, first_row=0)


@contextmanager
def _opening(name: str, kind: str) -> Iterator[None]:
    """The libraries raise nearly anything on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except EpigenError:
        raise
    except Exception as error:
        raise DataError(f"{name} is damaged, or is not {kind}", hint=_SAVE_AGAIN) from error


def _parquet(content: bytes, name: str) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "files", f"reading {name}")
    with _opening(name, "a Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(content))
        if file.metadata.num_rows * file.metadata.num_columns > _SHEET_CELLS:
            raise DataError(f"{name} is too large: the limit is {_SHEET_CELLS:,} cells")
        frame: pd.DataFrame = file.read(use_threads=False).to_pandas(integer_object_nulls=True)
        return frame


def _workbook(content: bytes, name: str, options: ReadOptions, wanted: str | None) -> Grid:
    openpyxl = require("openpyxl", "files", f"reading {name}")
    with _opening(name, "an .xlsx workbook"):
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > (
            4 * limits.TABLE_BYTES
        ):
            raise DataError(f"{name} is too large: it unpacks to over {4 * limits.TABLE_BYTES:,} bytes")
        with closing(openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as book:
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            titles = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
            if options.sheet is not None:
                titles = [list(sheets)[place] for place in matching(options.sheet, list(sheets))]
                if not titles:
                    hint = suggest(options.sheet, sheets, f"its sheets are {listing(map(repr, sheets))}")
                    raise DataError(f"{name} has no sheet {options.sheet!r}", hint=hint)
            grids = {title: _sheet(sheets[title], name, options) for title in titles}
    # Empty sheets and sheets of notes are no rivals of the one that holds the table.
    found = [title for title in titles if grids[title].cells.size] or titles[:1]
    if wanted is not None:
        found = [t for t in found if fold(wanted) in map(fold, grids[t].cells[:50].ravel().tolist())] or found
    found = [
        title for title in found if min(grids[title].cells.shape) > 1 or _has_numbers(grids[title])
    ] or found
    if len(found) != 1:
        raise DataError(
            f"{name} has several sheets: {listing(map(repr, found or sheets))}",
            hint=f"choose one with {option('sheet', 'NAME')}",
        )
    return grids[found[0]]


def _has_numbers(grid: Grid) -> bool:
    return grid.stored is not None and bool(np.isfinite(grid.stored).any())


def _sheet(sheet: Any, name: str, options: ReadOptions) -> Grid:
    sheet.reset_dimensions()  # Some writers declare a size of one cell.
    rows: list[list[object]] = []
    width = 0
    for row in sheet.iter_rows():
        shown = [_as_shown(cell) for cell in row]
        while shown and shown[-1] is None:
            shown.pop()
        rows.append(shown)
        width = max(width, len(shown))
        if len(rows) * max(width, 1) > _SHEET_CELLS:
            raise DataError(f"{name} is too large: the limit is {_SHEET_CELLS:,} cells")
    values = np.empty((len(rows), width), dtype=object)
    for place, shown in enumerate(rows):
        values[place, : len(shown)] = shown
    return _typed(values, name, options, first_row=1)


def _as_shown(cell: Any) -> object:
    """A code such as 09001 is often the number 9001 in the format 00000."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _typed(values: Texts, name: str, options: ReadOptions, first_row: int) -> Grid:
    pairs = [_text_and_number(value) for value in values.ravel().tolist()]
    cells = np.array([text for text, _ in pairs], dtype=object).reshape(values.shape)
    stored = np.array([number for _, number in pairs], dtype=np.float64).reshape(values.shape)
    return Grid(name, options, cells, np.arange(len(values)) + first_row, stored).trimmed()


def _text_and_number(value: object) -> tuple[str, float]:
    if value is None:
        return "", np.nan
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).replace("\u200b", "").strip(), np.nan
    if isinstance(value, int):
        return (str(value), float(value)) if abs(value) < 1e308 else ("inf", np.nan)
    if isinstance(value, float | Decimal | numbers.Real):
        number = float(value)
        return repr(number).removesuffix(".0"), number if abs(number) < np.inf else np.nan
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00"), np.nan
    return str(value), np.nan
