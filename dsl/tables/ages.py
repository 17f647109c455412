"""Reads the range of ages that a label spells, so that `0-4`, `[0,5)` and `0 a 4 anos` are one group."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from typing import NamedTuple

_AGE = r"(\d{1,3}(?:\.\d+)?)"
_WORDS = re.compile(
    r"(?<![a-z])(?:years?(?: old| of age)?|yrs?|yo?|anos?|ans?|anni|jahren?|ages?d?|de(?= \d)|edad"
    r"|idade)(?![a-z])\.?"
)
_INTERVAL = re.compile(rf"([\[(]) ?(-inf|{_AGE}) ?[,;] ?(inf|{_AGE})? ?([\])\[])")
_CLOSED = re.compile(rf"{_AGE} ?(?:-+|_|\.\.|to|a|bis|ate|t) ?{_AGE}")
_OPEN = re.compile(
    rf"{_AGE}[ _-]?(?:\+|plus|(?:and|or|&)[ _](?:over|older|above|up|more)|(?:e|ou) (?:mais|\+)|[yo] mas"
    rf"|et plus|und (?:alter|mehr)|e oltre)|(?:>=|ge|ab) ?{_AGE}"
)
_ABOVE = re.compile(rf"> ?{_AGE}")
_BELOW = re.compile(rf"(?:<|lt|under|less than|below|unter|menor(?:es)?(?: que)?|menos|moins)[ _]?{_AGE}")
_UP_TO = re.compile(rf"(?:<=|le|up to|ate|bis) ?{_AGE}")


class AgeRange(NamedTuple):
    """A range of ages in years. `high` is the first age that is not in it, and infinite for an open group."""

    low: float
    high: float


@functools.lru_cache(maxsize=4096)
def age_range(label: str) -> AgeRange | None:
    """Return the ages that a label spells, or None. A single number is that one year of age."""
    text = _plain(label)
    if interval := _INTERVAL.fullmatch(text):
        return _of_interval(interval)
    if closed := _CLOSED.fullmatch(text):
        low = float(closed[1])
        last = float(closed[2])
        return AgeRange(low, last + 1) if low <= last else None
    if opened := _OPEN.fullmatch(text):
        return AgeRange(float(opened[1] or opened[2]), math.inf)
    if above := _ABOVE.fullmatch(text):
        return AgeRange(float(above[1]) + 1, math.inf)
    if below := _BELOW.fullmatch(text):
        return AgeRange(0.0, float(below[1]))
    if up_to := _UP_TO.fullmatch(text):
        return AgeRange(0.0, float(up_to[1]) + 1)
    if re.fullmatch(_AGE, text):
        year = float(math.floor(float(text)))
        return AgeRange(year, year + 1)
    return None


def _plain(label: str) -> str:
    """Return the label in lower-case ASCII, without words such as "years"."""
    text = re.sub("[‐‑‒–—−]", "-", label[:60]).replace("≥", ">=").replace("≤", "<=").replace("∞", "inf")
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower().strip()
    if re.fullmatch(r"x\d+\.\d*", text):  # R's read.csv turns 0-4 into X0.4, and 75+ into X75.
        return text[1:].replace(".", "+" if text.endswith(".") else "-")
    text = re.sub(r"(^|-)a(?=\d)", r"\1", text)  # the Robert Koch Institute's A00-A04
    return " ".join(_WORDS.sub(" ", text).split()).strip("_ ")


def _of_interval(interval: re.Match[str]) -> AgeRange | None:
    """Return the ages of an interval as R's `cut` writes it. Ages are whole, so `(4,9]` is 5 to 9."""
    opening, _, first, _, last, closing = interval.groups()
    low = 0.0 if first is None else float(first) + (opening == "(")
    high = math.inf if last is None else float(last) + (closing == "]")
    return AgeRange(low, high) if low < high else None
