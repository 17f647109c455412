"""Columns of weeks, months or years, alone or in pairs, and the days that each row stands for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...grammar.errors import DataError, warn
from .grid import Floats, distinct, quoted
from .labels import words_of
from .options import option
from .periods import MONTHS_IN, Period, first_day_of_week, month_starts, read_period, weeks_in
from .table import Table, body_of, column_index, title_of

YEAR_TITLE = re.compile(r"(?:\w+ )?(?:(?:epi|iso|mmwr)?year|ano|annee|anno|(?:melde)?jahr|yr)(?: \w+){0,3}")
WEEK_TITLE = re.compile(r".*(?:weeks?\b|woche|\bseman|semaine|settimana|\b(?:se|kw|mw|ew|wk|sem)\b).*")
MONTH_TITLE = re.compile(r".*(?:months?\b|\bmes\b|monat|\bmois\b|\bmese\b).*")
_MMWR = re.compile(r"mmwr|\bepi|\b(?:se|ew|ili|ilitotal|semana|sem)\b|region type")
_ISO = re.compile(r"\biso|woche|\b(?:kw|mw|semaine)\b|year ?week")
VERSION_TITLE = re.compile(r"as ?of(?: date)?|issue(?: date)?|version|vintage|release date|datenstand")
REPORT_TITLE = re.compile(
    r".*\b(?:report|notifi|melde|digita|confirmation|regist|receiv)(?!.*(?:delay|cases)).*|.*\brep\b.*"
)
# Titles of numbers that name or describe a place, and are no series.
KEY_TITLE = re.compile(
    r"\b(?:id|code?|codigo|cod\w+|fips|lat|long?|latitude|longitude|area|pop|popula\w+|day|dia|month|mes)\b"
)


class Times(NamedTuple):
    """The first and last day of each row as ordinals, or its time as a plain number."""

    first: Floats
    last: Floats
    dated: bool
    title: str  # of the column
    unit: str = ""  # "week", "month", "quarter", "year" or "range", where the rows name their spans
    anchor: str = ""  # "start" or "end", where the file shows which day of its span a date is
    note: str = ""

    def take(self, rows: np.ndarray) -> Times:
        return self._replace(first=self.first[rows], last=self.last[rows])


def event_dates(table: Table) -> list[int]:
    """Return the columns of dates, without those that say when a row was published."""
    return [place for place in table.date_columns() if place not in titled(table, VERSION_TITLE)]


def titled(table: Table, pattern: re.Pattern[str]) -> list[int]:
    """Return the columns whose titles match the pattern."""
    return [place for place, title in enumerate(table.columns) if pattern.fullmatch(words_of(title))]


def are_parts(cells: Sequence[str]) -> bool:
    """Say whether these cells could be the weeks or the months of a year."""
    parts = [part_of_year(cell, "") is not None for cell in cells]
    return 2 * sum(parts) > len(cells)


def part_of_year(text: str, unit: str) -> Period | None:
    """Read a bare number as a week or month of the given `unit`, and any other text as a period."""
    return Period(unit, 0, int(float(text))) if re.fullmatch(r"\d\d?(?:\.0+)?", text) else read_period(text)


def period_columns(table: Table) -> list[int]:
    """Return the columns that hold weeks, months or quarters."""
    places = []
    for place, title in enumerate(table.columns):
        sample = table.sample(place)
        periods = sum(read_period(cell) is not None for cell in sample)
        words = words_of(title)
        named = (
            WEEK_TITLE.fullmatch(words) or MONTH_TITLE.fullmatch(words) or words in ("date", "time", "period")
        )
        # Six digits may as well be a count or a code.
        if 2 * periods > len(sample) and (named or not any(cell.isdigit() for cell in sample)):
            places.append(place)
    return [place for place in places if place not in titled(table, VERSION_TITLE)]


def labelled_times(table: Table, column: str | None, calendar: bool) -> Times | None:
    """Return the times given as weeks, months or years in one column or two, or None if there are none."""
    years = [place for place in titled(table, YEAR_TITLE) if all(map(_is_year, table.sample(place)))]
    if column is not None:
        places = [column_index(table, column)]
    elif event_dates(table):
        return None
    else:
        parts = [
            place for place in titled(table, WEEK_TITLE) + titled(table, MONTH_TITLE) if place not in years
        ]
        parts = [place for place in parts if years and are_parts(table.sample(place))]
        places = [*period_columns(table), *parts, *years]
        places.sort(key=lambda place: not WEEK_TITLE.fullmatch(words_of(table.columns[place])))
    if not places or not (sample := table.sample(places[0])):
        return None
    place = places[0]
    if all(map(_is_year, sample)):
        return _years(table, place) if calendar and place in years else None
    periods = list(filter(None, map(read_period, sample)))
    if any(period.year for period in periods):
        return _periods(table, place, None)
    if years and are_parts(sample):
        return year_and_part(table, years[0], place)
    if not periods:
        return None
    if not calendar:
        codes, parts_read = _read_column(table, place)
        numbers = np.array([part.number for part in parts_read], dtype=np.float64)[codes]
        return Times(numbers, numbers, False, table.columns[place])
    stated = set(
        re.findall(r"(?im)^\W*(?:per[ií]odo|period|year|ano)[^:\n]{0,30}: ?([12]\d{3})\W*$", table.titles)
    )
    if len(stated) != 1:
        raise DataError(
            f"{table.name} gives no year for {quoted(sample[0])}",
            hint="add a column 'year', or a line such as 'Year: 2021' above the header",
        )
    return _periods(table, place, np.full(len(table.rows), int(stated.pop())))


def _is_year(text: str) -> bool:
    return bool(re.fullmatch(r"[12][0-9]{3}(?:\.0+)?", text))


def _year_cells(table: Table, place: int) -> np.ndarray:
    """Return each row's year, and refuse a cell that is none."""
    body = body_of(table)
    codes, texts = distinct(body.cells[:, place])
    for code, text in enumerate(texts):
        if not _is_year(text):
            raise body.fault(
                (codes == code).argmax(), f"{quoted(text)} in {title_of(table, place)} is no year"
            )
    return np.array([int(text[:4]) for text in texts], dtype=np.int64)[codes]


def _years(table: Table, place: int) -> Times:
    months = 12.0 * (_year_cells(table, place) - 1970)
    return Times(month_starts(months), month_starts(months + 12) - 1, True, table.columns[place], "year")


def year_and_part(table: Table, year: int, part: int) -> Times:
    """Return the times given by a column of years and one of weeks or months."""
    return _periods(table, part, _year_cells(table, year))


def _read_column(table: Table, place: int) -> tuple[np.ndarray, list[Period]]:
    """Return the column's different periods, and which of them each row has."""
    body = body_of(table)
    codes, texts = distinct(body.cells[:, place])
    periods = []
    for code, text in enumerate(texts):
        period = part_of_year(text, "")
        if period is None:
            problem = "is empty" if not text else "is not a week or a month"
            message = f"{quoted(text) if text else 'the cell'} in {title_of(table, place)} {problem}"
            raise body.fault((codes == code).argmax(), message, "write it as 2021-W05 or 2021-01")
        periods.append(period)
    return codes, periods


def _periods(table: Table, place: int, years: np.ndarray | None) -> Times:
    """Return the first and last day of each row's period. `years` serves the labels that have no year."""
    body = body_of(table)
    title = table.columns[place]
    codes, periods = _read_column(table, place)
    numbers = np.array([period.number for period in periods], dtype=np.int64)[codes]
    own_years = np.array([period.year for period in periods], dtype=np.int64)[codes]
    years = own_years if years is None else np.where(own_years > 0, own_years, years)
    unit = _unit(table, place, periods)

    def refuse(wrong: np.ndarray, problem: str, hint: str = "") -> None:
        if wrong.any():
            row = wrong.argmax()
            raise body.fault(
                row, f"{quoted(body.cells[row, place])} in {title_of(table, place)} {problem}", hint
            )

    other_unit = np.array([period.unit not in ("", unit) for period in periods])[codes]
    refuse(other_unit | (numbers < 1) | (years == 0), f"is not a {unit} with its year, as other rows are")
    if unit != "week":
        length = MONTHS_IN[unit]
        refuse(numbers * length > 12, f"is not a {unit}")
        months = 12.0 * (years - 1970) + length * (numbers - 1)
        return Times(month_starts(months), month_starts(months + length) - 1, True, title, unit)
    weeks = _week_rule(table, place, periods, years, numbers)
    each_year, which = np.unique(years, return_inverse=True)
    counts = np.array([weeks_in(year, weeks) for year in each_year.tolist()])[which]
    other = option("weeks", "iso" if weeks == "mmwr" else "mmwr")
    refuse(numbers > counts, f"is past the last {weeks.upper()} week of its year", f"perhaps give {other}")
    openings = np.array([first_day_of_week(year, 1, weeks) for year in each_year.tolist()])[which]
    first = openings + 7.0 * (numbers - 1)
    days = "Monday to Sunday" if weeks == "iso" else "Sunday to Saturday"
    note = f"The weeks are {weeks.upper()} weeks, {days}"
    note += "." if body.options.weeks else f"; {other} gives the other kind."
    return Times(first, first + 6, True, title, "week", note=note)


def _unit(table: Table, place: int, periods: Sequence[Period]) -> str:
    """Say whether the column holds weeks, months or quarters, by its labels, its title and its range."""
    written = next((period.unit for period in periods if period.unit), None)
    if written:
        return written
    words = words_of(table.columns[place])
    if MONTH_TITLE.fullmatch(words) and not WEEK_TITLE.fullmatch(words):
        return "month"
    # Other places' rows may show that the numbers run past 12.
    everywhere = _read_column_leniently(table.whole(), place)
    weekly = WEEK_TITLE.fullmatch(words) or body_of(table).options.weeks or max(everywhere, default=0) > 12
    return "week" if weekly else "month"


def _read_column_leniently(table: Table, place: int) -> list[int]:
    """Return the numbers of the column's periods, passing over other cells."""
    parts = (part_of_year(text, "") for text in distinct(body_of(table).cells[:, place])[1])
    return [part.number for part in parts if part]


def _week_rule(
    table: Table, place: int, periods: Sequence[Period], years: np.ndarray, numbers: np.ndarray
) -> str:
    """Return "iso" or "mmwr", by the option, a week 53, the spelling or the titles, in that order."""
    given = body_of(table).options.weeks
    if given:
        return given
    long_years = np.unique(years[numbers == 53]).tolist()
    possible = [rule for rule in ("iso", "mmwr") if all(weeks_in(year, rule) == 53 for year in long_years)]
    title = table.columns[place]
    spelled = next((period.weeks for period in periods if period.weeks), "")
    signs = (
        ("iso", words_of(title).startswith("iso")),
        ("mmwr", _MMWR.search(words_of(title))),
        (spelled, spelled),
        ("iso", _ISO.search(words_of(title))),
        ("mmwr", title == "WEEK" or _MMWR.search(words_of(" ".join(table.columns)))),
    )
    if len(possible) == 1:
        return possible[0]
    shown = next((rule for rule, holds in signs if holds), None)
    if shown:
        return shown
    apart = [
        year
        for year in np.unique(years).tolist()
        if first_day_of_week(year, 1, "mmwr") > first_day_of_week(year, 1, "iso")
    ]
    if apart:
        row = table.rows[(years == apart[0]).argmax()]
        warn(
            f"{table.name}, row {row}: the weeks are taken as ISO weeks, and in {apart[0]} the MMWR weeks of"
            " the same numbers begin six days later",
            hint=f"give {option('weeks', 'iso')} or {option('weeks', 'mmwr')}",
            code="data-time",
        )
    return "iso"
