"""A table with a header, whose columns are read as numbers, labels or times when they are asked for."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...grammar.errors import DataError, listing, suggest
from .dates import from_numbers, is_date, parse_dates
from .frames import from_frame
from .grid import Floats, Grid, Integers, distinct, quoted
from .labels import fold, matching, unguarded
from .layout import table_in
from .loading import load
from .misaligned_rows import rejoin_thousands
from .numbers import is_gap, is_number, parse_numbers
from .options import ReadOptions, option

if TYPE_CHECKING:
    import pandas as pd

_DATE_WORDS = "dates?|data|datahora|datetime|timestamp|fecha|datum"
_PLAIN_DATE = re.compile(rf"[\W_]?(?:{_DATE_WORDS})[\W_]?")
_DATE_NAME = re.compile(rf"(?:^|[\W_])(?:{_DATE_WORDS}|week[ _]?(?:start|end)(?:ing)?)(?:$|[\W_])")
_DAYS = r"days?|d[ií]as?|jours?|tage?"
_OTHER_UNITS = r"weeks?|semanas?|months?|m[eê]s|meses|years?|anos?|años?|hours?"
# Names of a column of plain times, best first. A unit in brackets may follow.
_TIME_NAMES = (
    r"time|t|tempo|tiempo|temps|zeit",
    f"{_DAYS}|{_OTHER_UNITS}",
    r"date|fecha|datum",
)
_DATE_PARTS = (r"year|ano|año", r"month|m[eê]s", r"day|d[ií]a")


@dataclass(frozen=True, eq=False)
class Table:
    columns: tuple[str, ...]
    _body: Grid
    _whole: Grid  # Before `where`, so that every part of a file is read the same way.
    titles: str = ""  # The lines above the header.

    @classmethod
    def read(cls, path: Path, options: ReadOptions | None = None) -> Table:
        return open_table(path, options or ReadOptions())

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, name: str, options: ReadOptions | None = None) -> Table:
        """Return a DataFrame as a table, whose rows count from 1."""
        return with_header(table_in(from_frame(frame, name, options or ReadOptions())))

    def __repr__(self) -> str:
        return f"<Table {self.name}: {len(self.rows)} rows of {listing(self.columns)}>"

    @property
    def name(self) -> str:
        return self._body.name

    @property
    def rows(self) -> Integers:
        """The number that each row has in the file."""
        return self._body.rows

    @property
    def weights(self) -> Integers:
        """How many rows of the file each stands for: 1, but in a long line list."""
        weights = self._body.weights
        return np.ones(len(self.rows), dtype=np.int64) if weights is None else weights

    def take(self, rows: np.ndarray) -> Table:
        return replace(self, _body=self._body.part(rows))

    def whole(self) -> Table:
        """Return the table as it was before any rows were picked."""
        return replace(self, _body=self._whole)

    def where(self, column: str, value: str) -> Table:
        """Return the rows that have this label in the column. It is an error if there are none."""
        codes, texts = distinct(self._body.cells[:, column_index(self, column)])
        value = str(value).strip()
        # Spellings that differ only in case are one place, unless that would mix two series.
        chosen = np.isin(codes, [n for n, text in enumerate(texts) if fold(text) == fold(value)])
        exact = np.isin(codes, matching(value, texts))
        if not chosen.any():
            known = f"it has {listing(map(quoted, texts)) or 'no rows'}"
            raise DataError(
                f"{self.name} has no row with {quoted(value)} in column {column!r}",
                hint=suggest(value, texts[:20_000], known),
            )
        if exact.any() and (chosen != exact).any() and self._share_times(exact, chosen & ~exact):
            chosen = exact
        return self.take(chosen)

    def numbers(self, column: str, gaps: bool = False) -> Floats:
        """Return a column's numbers. With `gaps` an empty or NA cell is NaN, and without it is an error."""
        return numbers_at(self, column_index(self, column), gaps)

    def labels(self, column: str) -> tuple[str, ...]:
        """Return a column's text, one for each row."""
        codes, texts = distinct(self._body.cells[:, column_index(self, column)])
        return tuple(np.array([unguarded(text) for text in texts], dtype=object)[codes].tolist())

    def times(self, column: str | None = None, *, calendar: bool = False) -> tuple[Floats, bool]:
        """Return each row's time, and whether these are dates, which are given as ordinal days.

        For a model with a `calendar`, plain numbers must count days.
        """
        parts = self.date_parts() if column is None and not self.date_columns() else []
        if parts:
            year, month, day = self._body.cells[:, parts].T
            joined = self._body.with_cells((year + "-" + month + "-" + day)[:, None])
            return parse_dates(joined, joined.cells, "the year, month and day"), True
        return self.times_at(self.time_column() if column is None else column_index(self, column), calendar)

    def times_at(self, place: int, calendar: bool = False) -> tuple[Floats, bool]:
        """Return the times in the column at this index, and whether they are dates."""
        if any(map(is_date, self.sample(place))):
            cells = self._body.part(columns=[place])
            return parse_dates(cells, self._whole.cells[:, place], title_of(self, place)), True
        values = numbers_at(self, place, gaps=False)
        days = (
            from_numbers(values, self._body.serial_shift)
            if _DATE_NAME.search(fold(self.columns[place]))
            else None
        )
        if days is not None:
            return days, True
        if calendar and _names_another_unit(self.columns[place]):
            raise DataError(
                f"{self.name} has its times in column {quoted(self.columns[place])},"
                " but a model in calendar time counts days",
                hint="give a column of dates, or one named 'day' with the days since the model's first date",
            )
        return values, False

    def _share_times(self, some: np.ndarray, others: np.ndarray) -> bool:
        """Say whether two sets of rows have a time in common."""
        try:
            first, second = (replace(self, _body=self._body.part(rows)).times()[0] for rows in (some, others))
        except DataError:
            return True
        return bool(np.isin(first, second).any())

    def sample(self, place: int) -> list[str]:
        """Return the column's first few cells that are not gaps."""
        return [cell for cell in self._body.cells[:20, place].tolist() if not is_gap(cell)]

    def _named(self, pattern: str) -> list[int]:
        """Return the columns whose titles match the pattern, with or without a unit after it."""
        name = re.compile(rf"(?:# ?)?(?:{pattern})(?: ?[(\[].*|_(?:days?|weeks?))?")
        return [place for place, title in enumerate(self.columns) if name.fullmatch(fold(title))]

    def named_times(self) -> list[int]:
        """Return the columns whose titles are those of a time."""
        return self._named("|".join(_TIME_NAMES))

    def date_parts(self) -> list[int]:
        """Return the columns of the year, the month and the day, if the table has all three."""
        parts = [self._named(pattern) for pattern in _DATE_PARTS]
        return [places[0] for places in parts] if all(parts) else []

    def date_columns(self) -> list[int]:
        """Return the columns that hold dates, as text or as numbers under a title such as "date"."""
        places = []
        for place, title in enumerate(self.columns):
            sample = self.sample(place)
            if 2 * sum(map(is_date, sample)) > len(sample):
                places.append(place)
            elif sample and _DATE_NAME.search(fold(title)) and all(map(is_number, sample)):
                counts = np.array([float(re.split(r"\D", cell)[0] or 0) for cell in sample])
                # In English, "data" may as well be the observations.
                english = fold(title) == "data" and self.named_times()
                if not english and from_numbers(counts) is not None:
                    places.append(place)
        return places

    def plain_date_columns(self) -> list[int]:
        """Return the columns of dates that are titled "date" and no more."""
        return [place for place in self.date_columns() if _PLAIN_DATE.fullmatch(fold(self.columns[place]))]

    def time_column(self) -> int:
        """Return the one column that best gives the time, and refuse if there is none or a tie."""
        for places in (self.plain_date_columns(), self.date_columns(), *map(self._named, _TIME_NAMES)):
            if places and (self._body.cells[:, places] == self._body.cells[:, places[:1]]).all():
                return places[0]
            if places:
                names = listing(quoted(self.columns[place]) for place in places)
                raise DataError(
                    f"{self.name} has several columns that could be the time: {names}",
                    hint="name the right one 'date' or 'time', or for observations give --time COLUMN",
                )
        raise DataError(
            f"{self.name} has no column of dates or times among {listing(map(quoted, self.columns))}",
            hint="name one 'date' or 'time'",
        )


def _names_another_unit(title: str) -> bool:
    words = re.split(r"[\W_]+", fold(title))
    days, other = (any(re.fullmatch(unit, word) for word in words) for unit in (_DAYS, _OTHER_UNITS))
    return other and not days


def open_table(path: Path, options: ReadOptions, wanted: str | None = None) -> Table:
    return with_header(table_in(load(path, options, wanted), wanted))


def with_header(grid: Grid) -> Table:
    """Return the grid as a table whose first row is the header, and refuse rows that are too long."""
    header = grid.cells[0]
    body = rejoin_thousands(grid.part(slice(1, None)), header)
    named = int(np.flatnonzero(header != "")[-1]) + 1
    surplus = (body.cells[:, named:] != "").any(axis=1)
    if surplus.any() and (grid.separator == "," or (grid.separator and surplus.all())):
        hint = ""
        if grid.separator == ",":
            hint = (
                "a name with a comma needs quotation marks; for numbers such as 1,234 give"
                f" {option('thousands', ',')}"
            )
        raise body.fault(surplus.argmax(), f"there are more cells than the header's {named}", hint)
    if len(header) > 1 and (body.cells[:, 0] == header[0]).any():  # Files that were joined end to end.
        body = body.part((body.cells != header).any(axis=1))
    return Table(tuple(" ".join(unguarded(title).split()) for title in header.tolist()), body, body)


def has_column(table: Table, column: str) -> bool:
    return bool(matching(column, table.columns) or matching(f"# {column}", table.columns))


def body_of(table: Table) -> Grid:
    return table._body


def title_of(table: Table, place: int) -> str:
    """Name a column for a message, by its title or else its number."""
    return f"column {quoted(table.columns[place]) if table.columns[place] else place + 1}"


def numbers_at(table: Table, place: int, gaps: bool) -> Floats:
    column = table._body.part(columns=[place])
    around = table._whole.part(columns=[place]), table._whole
    return parse_numbers(column, around, [title_of(table, place)], gaps)[:, 0]


def column_index(table: Table, column: str) -> int:
    """Return the index of the column with this title, or raise an error that suggests others."""
    places = matching(column, table.columns) or matching(f"# {column}", table.columns)
    if len(places) > 1:
        raise DataError(f"{table.name} has {len(places)} columns named {column!r}", hint="rename all but one")
    if not places:
        import difflib

        names = {fold(title): title for title in table.columns if title}
        near = difflib.get_close_matches(fold(column), names, n=3)
        near += [name for name in names if fold(column) in name and name not in near][:3]
        hint = f"did you mean {' or '.join(quoted(names[name]) for name in near)}?"
        known = f"its columns are {listing(map(quoted, names.values()), most=20)}"
        raise DataError(f"{table.name} has no column {column!r}", hint=hint if near else known)
    return places[0]
