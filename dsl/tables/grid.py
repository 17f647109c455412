"""A rectangle of cells that remembers where in its file each row came from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ...grammar.errors import DataError
from .options import ReadOptions

Texts: TypeAlias = NDArray[np.object_]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Grid:
    name: str
    options: ReadOptions
    cells: Texts  # Trimmed text, "" where empty.
    rows: Integers
    stored: Floats | None = None  # The cells that the file holds as numbers, NaN for the others.
    separator: str | None = None

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> Grid:
        stored = None if self.stored is None else self.stored[rows][:, columns]
        return replace(self, cells=self.cells[rows][:, columns], rows=self.rows[rows], stored=stored)

    def trimmed(self) -> Grid:
        """Without its empty rows and columns."""
        filled = self.cells != ""
        return self.part(filled.any(axis=1), filled.any(axis=0))

    def fault(self, row: int | np.integer[Any], problem: str, hint: str = "") -> DataError:
        return DataError(f"{self.name}, row {self.rows[row]}: {problem}", hint=hint)


def distinct(cells: Texts) -> tuple[Integers, list[str]]:
    """Each cell's number in the list of different texts, which is in order of first appearance."""
    import pandas as pd

    codes, texts = pd.factorize(cells.ravel())
    return codes.astype(np.int64), texts.tolist()


def is_counter(cells: Texts) -> bool:
    """Whether these are the row numbers that pandas and R write, from 0 or from 1."""
    start = int(len(cells) > 0 and cells[0] == "1")
    return len(cells) > 0 and all(cell == str(n) for n, cell in enumerate(cells.tolist(), start))


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
