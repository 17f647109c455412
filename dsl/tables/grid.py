"""A rectangle of cells that remembers where in its file each row came from."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...grammar.errors import DataError, EpigenError
from .options import ReadOptions

Texts: TypeAlias = NDArray[np.object_]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]

# Flags of a workbook's cells.
MERGED = 1  # It shows the same value as the cell below, with which it is one.
UNSAVED = 2  # A formula that has no saved value.
SAVE_AGAIN = "save the table as .xlsx or .csv"


@dataclass(frozen=True, eq=False)
class Grid:
    name: str
    options: ReadOptions
    cells: Texts  # Trimmed text, "" where empty.
    rows: Integers
    stored: Floats | None = None  # The cells that the file holds as numbers, NaN for the others.
    separator: str | None = None
    flags: NDArray[np.int8] | None = None
    index: Texts | None = None  # A frame's unnamed whole numbers, which may be labels.
    weights: Integers | None = None  # How many equal rows of a line list each stands for.
    serial_shift: int = 0  # Days to add to a serial date: a workbook may count from 1904.

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> Grid:
        """Return the block of these rows and columns."""
        return replace(
            self,
            cells=self.cells[rows][:, columns],
            rows=self.rows[rows],
            stored=None if self.stored is None else self.stored[rows][:, columns],
            flags=None if self.flags is None else self.flags[rows][:, columns],
            index=None if self.index is None else self.index[rows],
            weights=None if self.weights is None else self.weights[rows],
        )

    def with_cells(self, cells: Texts) -> Grid:
        """Return the same rows with other text."""
        return replace(self, cells=cells, stored=None, flags=None)

    def with_index(self) -> Grid:
        """Return the grid with the frame's index as its first column."""
        assert self.index is not None and self.stored is not None
        stored = np.column_stack([np.full(len(self.rows), np.nan), self.stored])
        return replace(self, cells=np.column_stack([self.index, self.cells]), stored=stored, index=None)

    def trimmed(self) -> Grid:
        """Return the grid without its empty rows and columns."""
        filled = self.cells != ""
        return self.part(filled.any(axis=1), filled.any(axis=0))

    def fault(self, row: int | np.integer[Any], problem: str, hint: str = "") -> DataError:
        """Return an error that names the file and the row."""
        return DataError(f"{self.name}, row {self.rows[row]}: {problem}", hint=hint)


@contextmanager
def opening(name: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an error that names the file."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except EpigenError:
        raise
    except Exception as error:
        raise DataError(f"{name} is damaged, or is not {kind}", hint=SAVE_AGAIN) from error


def distinct(cells: Texts) -> tuple[Integers, list[str]]:
    """Return each cell's number in the list of different texts, and that list in order of appearance."""
    import pandas as pd

    codes, texts = pd.factorize(cells.ravel())
    return codes.astype(np.int64), texts.tolist()


def is_counter(cells: Texts) -> bool:
    """Say whether these are the row numbers that pandas and R write, from 0 or from 1."""
    start = int(len(cells) > 0 and cells[0] == "1")
    return len(cells) > 0 and all(cell == str(n) for n, cell in enumerate(cells.tolist(), start))


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
