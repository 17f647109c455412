"""Turns DataFrames and Parquet files, whose cells have types, into grids."""

from __future__ import annotations

import datetime
import io
import numbers
import unicodedata
from dataclasses import replace
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np

from ...grammar import limits
from ...grammar.errors import DataError, optional
from .grid import Floats, Grid, Texts, opening
from .options import ReadOptions

if TYPE_CHECKING:
    import pandas as pd

MOST_CELLS = limits.TABLE_BYTES // 10


def read_parquet(content: bytes, name: str) -> pd.DataFrame:
    with optional("files", f"reading {name}"):
        from pyarrow import parquet
    with opening(name, "a Parquet file"):
        # As nanoseconds, INT96 times before 1677 or after 2262 wrap around.
        file = parquet.ParquetFile(io.BytesIO(content), coerce_int96_timestamp_unit="ms")
        if file.metadata.num_rows * file.metadata.num_columns > MOST_CELLS:
            raise DataError(f"{name} is too large: the limit is {MOST_CELLS:,} cells", code="limit")
        frame: pd.DataFrame = file.read(use_threads=False).to_pandas(integer_object_nulls=True)
        return frame


def with_index_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with its index as columns.

    Unnamed whole numbers are left out, as they may only be what a filter left.
    """
    import pandas as pd

    if frame.index.names == [None] and frame.index.dtype.kind in "iu":
        return frame
    names = [None if level in frame.columns else level or "" for level in frame.index.names]
    index = frame.index.to_frame(index=False).set_axis(names, axis=1)
    index = index.loc[:, [level is not None for level in names]]
    return pd.concat([index, frame.reset_index(drop=True)], axis=1)


def from_frame(frame: pd.DataFrame, name: str, options: ReadOptions) -> Grid:
    """Return the frame as a grid. The header is row 0, so that the data count from 1."""
    frame = with_index_columns(frame)
    shape = len(frame) + 1, frame.shape[1]
    cells = np.empty(shape, dtype=object)
    stored = np.empty(shape)
    for place, (title, column) in enumerate(frame.items()):
        cells[0, place], stored[0, place] = text_and_number(title)
        cells[1:, place], stored[1:, place] = _column(column)
    grid = Grid(name, options, cells, np.arange(shape[0]), stored)
    if not np.array_equal(frame.index, np.arange(len(frame))):
        grid = replace(grid, index=np.array(["", *map(str, frame.index)], dtype=object))
    return grid.trimmed()


def _column(column: pd.Series[Any]) -> tuple[Texts, Floats]:
    """Return a column's cells as text, and as numbers where they are numbers."""
    import pandas as pd

    if str(column.dtype).lower() in ("float32", "float16"):  # so that 0.1 is not 0.10000000149
        column = pd.to_numeric(column.astype(str), errors="coerce")
    try:
        codes, uniques = pd.factorize(column)
        values = list(uniques.astype(object))
    except TypeError:  # cells that hold lists
        codes = np.where(column.isna(), -1, np.arange(len(column)))
        values = list(column)
    texts, stored = typed(np.fromiter([*values, None], dtype=object))
    return texts[codes], stored[codes]


def typed(values: Texts) -> tuple[Texts, Floats]:
    """Return each value as text, and as a number (or NaN)."""
    pairs = [text_and_number(value) for value in values.ravel().tolist()]
    texts = np.array([text for text, _ in pairs], dtype=object)
    stored = np.array([number for _, number in pairs], dtype=np.float64)
    return texts.reshape(values.shape), stored.reshape(values.shape)


def text_and_number(value: object) -> tuple[str, float]:
    """Return a typed value as a CSV file would spell it, and as a number (or NaN)."""
    if value is None:
        return "", np.nan
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).replace("\u200b", "").strip(), np.nan
    if isinstance(value, int | np.integer):
        return (str(value), float(value)) if abs(int(value)) < 1e308 else ("inf", np.nan)
    if isinstance(value, Decimal) and value.is_finite() and abs(value.adjusted()) < 100:
        digits = f"{value:f}"  # all of them, as it may be a code
        return digits.rstrip("0").removesuffix(".") if "." in digits else digits, float(value)
    if isinstance(value, float | Decimal | numbers.Real):
        number = float(value)
        return repr(number).removesuffix(".0"), number if abs(number) < np.inf else np.nan
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00"), np.nan
    if getattr(value, "freqstr", "").startswith("W"):  # a pandas Period of a week is dated by its last day
        return str(value).rpartition("/")[2], np.nan
    return str(value), np.nan
