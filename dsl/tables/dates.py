"""Reads cells as calendar days. A time of day is dropped, so a date is the day as it is written."""

from __future__ import annotations

import functools
import re
import unicodedata
from datetime import date
from typing import NamedTuple

import numpy as np

from .grid import Floats, Grid, Texts, distinct, quoted
from .options import option

# English, Portuguese, Spanish, French, German and Italian, without accents.
_MONTH_NAMES = (
    "january janeiro enero janvier januar gennaio",
    "february fevereiro febrero fevrier februar febbraio",
    "march marco marzo mars marz mrz",
    "april abril avril aprile",
    "may maio mayo mai maggio",
    "june junho junio juin juni giugno",
    "july julho julio juillet juli luglio",
    "august agosto aout",
    "september setembro septiembre septembre settembre",
    "october outubro octubre octobre oktober ottobre",
    "november novembro noviembre novembre",
    "december dezembro diciembre decembre dezember dicembre",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"
}
_CLOCK = re.compile(
    r"(?:t|,? (?:at )?)\d\d?[:h]\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)? ?(?:z|utc|gmt)?"
    r" ?(?:[+-]\d\d(?::?\d\d)?|[a-z]{3,4})?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[,. ]+")
_IN_FIGURES = re.compile(r"(\d{4}|\d\d?) ?([-/.]) ?(\d\d?) ?\2 ?(\d{4}|\d\d?)\.?")
_FILLER = re.compile(r"(?<=\d)(?:st|nd|rd|th|er|o)\b|\b(?:de|of)\b")
_ISO = re.compile(r"(?:[12]\d{3}-\d\d-\d\d\n)*+", re.ASCII)
UNIX_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH = date(1899, 12, 30).toordinal()


class _Reading(NamedTuple):
    """The day that a text means if the day comes first, and if the month does. 0 where there is none."""

    dmy: int
    mdy: int
    ymd: int = 0  # Only for a year of two digits.


def is_date(text: str) -> bool:
    return _read(text) is not None


def from_numbers(values: Floats, serial_shift: int = 0) -> Floats | None:
    """Return the days meant by Excel's serial numbers (1927 to 2119) or by 20200327, or else None."""
    if ((values >= 10_000) & (values < 80_000)).all():
        return np.asarray(np.floor(values) + _EXCEL_EPOCH + serial_shift)
    if ((values >= 1000_00_00) & (values < 3000_00_00)).all() and not (values % 1).any():
        days = np.array([_day(n // 10_000, n // 100 % 100, n % 100) for n in map(int, values)], np.float64)
        return days if days.all() else None
    return None


def parse_dates(column: Grid, whole: Texts, title: str) -> Floats:
    """Return the column's dates as ordinal days.

    `whole` is the column before any rows were left out, which may show whether the day or the month comes
    first.
    """
    codes, texts = distinct(column.cells)
    if _ISO.fullmatch("\n".join(texts) + "\n"):
        try:
            return (np.array(texts, dtype="datetime64[D]").astype(np.float64) + UNIX_EPOCH)[codes]
        except ValueError:
            pass  # The slow way finds the row.
    readings = np.array([_read(text) or _Reading(0, 0) for text in texts], dtype=np.int64).reshape(-1, 3)
    dmy, mdy, ymd = readings[codes].T

    def refuse(wrong: np.ndarray, problem: str, hint: str = "") -> None:
        if wrong.any():
            text = column.cells[wrong.argmax(), 0]
            raise column.fault(
                wrong.argmax(), f"{quoted(text) if text else 'the cell'} in {title} {problem}", hint
            )

    refuse(column.cells[:, 0] == "", "is empty")
    refuse((dmy == 0) & (mdy == 0), "is not a date", "write it as 2020-03-27")
    order = column.options.dates or _order(dmy, mdy)
    if order is None:
        others = np.array([_read(text) or _Reading(0, 0) for text in distinct(whole)[1]]).reshape(-1, 3)
        order = _order(others[:, 0], others[:, 1]) or ("dmy" if all("." in t[:3] for t in texts) else None)
    if order is None:
        hint = f"give {option('dates', 'dmy')} if the day comes first, or {option('dates', 'mdy')}"
        refuse(dmy != mdy, "could have the day or the month first", hint)
    days, first = (mdy, "month") if order == "mdy" else (dmy, "day")
    because = "as the option dates says" if column.options.dates else "as in other rows"
    refuse(days == 0, f"is not a date with the {first} first, {because}")
    if not column.options.dates and len(days) and ymd.all() and np.ptp(ymd) < np.ptp(days):
        refuse(
            ymd != days,
            "could have the year first",
            f"write the year in full, or give {option('dates', order or 'dmy')}",
        )
    return np.asarray(days, dtype=np.float64)


def _order(dmy: np.ndarray, mdy: np.ndarray) -> str | None:
    """Return "dmy" or "mdy" by the dates that can be read in only one way, or None if there are none."""
    day_first = (dmy > 0) & (mdy == 0)
    month_first = (mdy > 0) & (dmy == 0)
    if not (day_first.any() or month_first.any()):
        return None
    return "dmy" if day_first.sum() >= month_first.sum() else "mdy"


@functools.lru_cache(maxsize=4096)
def _read(text: str) -> _Reading | None:
    """Return the days that a text could mean, or None if it does not have the form of a date."""
    if not 6 <= len(text) <= 80:
        return None
    if not text.isascii():
        text = re.sub("[年月–‐‑−]", "-", text).replace("日", "")
        text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    text = _WEEKDAY.sub("", _CLOCK.sub("", " ".join(text.lower().split())))
    if in_figures := _IN_FIGURES.fullmatch(text):
        return _read_figures(in_figures[1], in_figures[3], in_figures[4])
    words = re.findall(r"[a-z]+|\d+", _FILLER.sub(" ", text))
    figures = [word for word in words if word.isdigit()]
    months = [MONTHS[word] for word in words if word in MONTHS]
    if (len(words), len(figures), len(months)) != (3, 2, 1):
        return None
    day, year = reversed(figures) if len(figures[0]) == 4 else figures
    ordinal = _day(full_year(int(year)), months[0], int(day)) if len(year) in (2, 4) else 0
    return _Reading(ordinal, ordinal)


def _read_figures(left: str, middle: str, right: str) -> _Reading | None:
    """Return the days that three numbers such as 03/04/20 could mean."""
    first, second, third = int(left), int(middle), int(right)
    if len(left) == 4:
        day = _day(first, second, third)
        return _Reading(day, day)
    if len(right) == 1:
        return None
    year = full_year(third)
    year_first = _day(full_year(first), second, third) if len(left) == len(right) == 2 else 0
    return _Reading(dmy=_day(year, second, first), mdy=_day(year, first, second), ymd=year_first)


def full_year(year: int) -> int:
    """Return the year in four digits. Two digits mean 1969 to 2068, as in POSIX."""
    return year if year >= 100 else year + (2000 if year < 69 else 1900)


def _day(year: int, month: int, day: int) -> int:
    """Return the date's ordinal, or 0 if there is no such date."""
    try:
        return date(year, month, day).toordinal()
    except (ValueError, OverflowError):
        return 0
