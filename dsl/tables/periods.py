"""Weeks, months, quarters and years: how they are spelled, and which days they cover.

An ISO 8601 week runs from Monday, and the CDC's MMWR week from Sunday. In both, week 1 is the first with at
least four days in the year, so it holds 4 January. Days are ordinals.
"""

from __future__ import annotations

import functools
import re
import unicodedata
from datetime import date
from typing import NamedTuple

import numpy as np

from .dates import MONTHS, UNIX_EPOCH, full_year
from .grid import Floats

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_YEAR = r"(?P<year>[12]\d{3})"
_NUMBER = r"(?P<number>\d\d?)"
_MARK = r"(?P<mark>[a-z]+(?: [a-z]+)?)"
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR} (?:{_MARK} )?{_NUMBER}",
        rf"(?:{_MARK} )?{_NUMBER} {_YEAR}",
        rf"(?:{_MARK} )?{_YEAR}(?P<number>\d\d)",
        rf"{_YEAR} {_MARK}",
        rf"{_MARK} {_YEAR}",
        rf"{_MARK} {_NUMBER}",
        _MARK,
    )
]
_WEEK_MARKS = {
    **dict.fromkeys(("w", "kw", "mw", "woche", "iso week", "semaine"), "iso"),
    **dict.fromkeys(("ew", "se", "epiweek", "epi week", "mmwr", "mmwr week", "semana"), "mmwr"),
    **dict.fromkeys(("week", "wk", "s", "sem"), ""),
}


class Period(NamedTuple):
    """A label as it is written."""

    unit: str  # "week", "month" or "quarter"; "" where it could be a week or a month, as in 2021-01
    year: int  # 0 if it has none
    number: int
    weeks: str = ""  # "iso" or "mmwr", where the spelling shows it


@functools.lru_cache(maxsize=4096)
def read_period(text: str) -> Period | None:
    """Return the week, month or quarter that a text names, or None."""
    if len(text) > 40 or re.fullmatch(r"[\d,]*[.,]\d*|-\d+", text):
        return None
    plain = unicodedata.normalize("NFKD", text.replace("–", "-")).encode("ascii", "ignore").decode().lower()
    words = " ".join(word for word in re.findall(r"[a-z]+|\d+", plain) if word not in ("de", "of"))
    parts = next((match.groupdict() for form in _FORMS if (match := form.fullmatch(words))), None)
    if parts is None:
        return None
    mark = parts.get("mark")
    year = int(parts.get("year") or 0)
    number = int(parts.get("number") or 0)
    if mark in MONTHS:
        if not parts.get("number"):
            return Period("month", year, MONTHS[mark])
        short = not year and re.fullmatch(r"[a-z]+[-/]\d\d", plain)  # a spreadsheet's Jan-21
        return Period("month", full_year(number), MONTHS[mark]) if short else None
    if not 1 <= number <= 53:
        return None
    if mark in _WEEK_MARKS:
        return Period("week", year, number, _WEEK_MARKS[mark])
    if mark == "m" and year and number <= 12:
        return Period("month", year, number)
    if mark in ("q", "t") and year and number <= 4:
        return Period("quarter", year, number)
    return Period("", year, number) if mark is None else None


def first_day_of_week(year: int, week: int, weeks: str) -> int:
    fourth = date(year, 1, 4).toordinal()
    return int(week_starts(np.array(float(fourth)), weeks)) + 7 * (week - 1)


def weeks_in(year: int, weeks: str) -> int:
    return (first_day_of_week(year + 1, 1, weeks) - first_day_of_week(year, 1, weeks)) // 7


def week_number(day: int, weeks: str) -> int:
    middle = date.fromordinal(int(week_starts(np.array(float(day)), weeks)) + 3)
    return (middle.timetuple().tm_yday - 1) // 7 + 1


def week_starts(days: Floats, weeks: str) -> Floats:
    """Return the first day of the week that holds each day. Ordinal 1 is a Monday."""
    return np.asarray(days - (days - (weeks == "iso")) % 7, dtype=np.float64)


def months_of(days: Floats) -> Floats:
    """Return the month that holds each day, counted from January 1970."""
    dates = (days - UNIX_EPOCH).astype(np.int64).astype("datetime64[D]")
    return dates.astype("datetime64[M]").astype(np.float64)


def month_starts(months: Floats) -> Floats:
    """Return the first day of each month, where months are counted from January 1970."""
    dates = months.astype(np.int64).astype("datetime64[M]").astype("datetime64[D]")
    return dates.astype(np.float64) + UNIX_EPOCH


def enclosing(days: Floats, unit: str, weeks: str = "iso") -> tuple[Floats, Floats]:
    """Return the first and the last day of the day, week, month, quarter or year that holds each day."""
    if unit == "day":
        return days, days
    if unit == "week":
        first = week_starts(days, weeks)
        return first, first + 6
    length = MONTHS_IN[unit]
    months = months_of(days) // length * length
    return month_starts(months), month_starts(months + length) - 1
