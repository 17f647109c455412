"""Matches the labels in a file to those of a model. A label is text, and never a number or missing."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...grammar.errors import DataError, listing, suggest, warn
from .ages import AgeRange, age_range
from .grid import Grid, Integers, Texts, distinct, quoted

_LOOKALIKES = str.maketrans("‐‑‒–—−‘’", "------''")
_GUARDED = re.compile(r"""'('*[=+\-@\t\r].*)|="(.*)\"""", re.DOTALL)
_TOTAL = re.compile(
    r"(?:grand |sub ?)?(?:totals?|totale|totaux|sum|soma|suma|summe|gesamt|insgesamt|overall)(?: geral"
    r"| general)?"
)
_EVERYONE = (
    "all",
    "all ages",
    "all_ages",
    "both",
    "both sexes",
    "todos",
    "todas",
    "alle",
    "tous",
    "00+",
    "0+",
)


class Axis(NamedTuple):
    name: str
    labels: tuple[str, ...]


@functools.lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Return the text without differences of letter case, spacing or kind of dash."""
    text = unicodedata.normalize("NFKC", unguarded(text)).translate(_LOOKALIKES)
    return " ".join(text.casefold().split())


@functools.lru_cache(maxsize=4096)
def words_of(title: str) -> str:
    """Return a title as plain words: `data_iniSE` gives "data ini se", and `Año` gives "ano"."""
    text = unicodedata.normalize("NFKD", title[:200]).encode("ascii", "ignore").decode()
    return " ".join(re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))


def is_total(text: str) -> bool:
    return bool(_TOTAL.fullmatch(words_of(text)))


def is_everyone(text: str) -> bool:
    """Say whether a label stands for all the others together, as "Total", "all ages" and "00+" do."""
    return is_total(text) or fold(text) in _EVERYONE


def unguarded(text: str) -> str:
    """Return the text without the marks that keep a spreadsheet from taking it for a formula or number."""
    guard = _GUARDED.fullmatch(text)
    return (guard[1] or guard[2]) if guard else text


def matching(name: str, names: Sequence[str]) -> list[int]:
    """Return where the name stands among the names: exactly, or else apart from letter case and spaces."""
    exact = [place for place, other in enumerate(names) if name in (other, unguarded(other))]
    folded = fold(name)
    return exact or [place for place, other in enumerate(names) if fold(other) == folded]


def find(cells: Texts, axis: Axis) -> Integers:
    """Return each cell's position on the axis, or -1 if it is no label."""
    codes, texts = distinct(cells)
    exact = {label: place for place, label in enumerate(axis.labels)}
    places = [exact.get(unguarded(text), exact.get(text, -1)) for text in texts]
    if -1 in places:
        folded: dict[str, int] = {}
        for place, key in enumerate(map(fold, axis.labels)):
            folded[key] = -1 if key in folded else place
        places = [
            folded.get(fold(text), -1) if at < 0 else at for text, at in zip(texts, places, strict=True)
        ]
    if -1 in places and (groups := age_groups(axis)):
        # A bare number is a code as often as an age, and codes are text.
        ranges = [None if text.isdigit() else age_range(unguarded(text)) for text in texts]
        places = [
            groups.get(ages, -1) if at < 0 and ages else at for ages, at in zip(ranges, places, strict=True)
        ]
    return np.array(places, dtype=np.int64)[codes]


def age_groups(axis: Axis) -> dict[AgeRange, int]:
    """Return the position of each range of ages on the axis, or nothing if its labels are not ages."""
    if len(axis.labels) > 200:
        return {}
    ranges = [age_range(label) for label in axis.labels]
    groups = {ages: place for place, ages in enumerate(ranges) if ages and ranges.count(ages) == 1}
    return groups if any(ages.high - ages.low > 1 for ages in groups) else {}


def find_within(cells: Texts, axis: Axis) -> Integers:
    """Return positions as `find` does, and put an age or a narrower group in the group that holds it."""
    places = find(cells, axis)
    groups = age_groups(axis)
    if not groups or (places >= 0).all():
        return places
    codes, texts = distinct(cells)

    def holder(ages: AgeRange | None) -> int:
        holding = (
            at for group, at in groups.items() if ages and group.low <= ages.low < ages.high <= group.high
        )
        return next(holding, -1)

    return np.where(places >= 0, places, np.array([holder(age_range(text)) for text in texts])[codes])


def total_rows(cells: Texts, axis: Axis) -> NDArray[np.bool_]:
    """Mark the cells that name a total, unless the axis has that label."""
    codes, texts = distinct(cells)
    unknown = find(np.array(texts, dtype=object), axis) < 0
    totals = [stranger and is_total(text) for stranger, text in zip(unknown, texts, strict=True)]
    return np.isin(codes, np.flatnonzero(totals))


def warn_of_total(name: str, place: str) -> None:
    warn(f"{name}, {place}: a total, which is left out", code="data-layout")


def with_labels_from_index(grid: Grid, axes: Sequence[Axis]) -> Grid:
    """Return the grid with a frame's unnamed index as a column, if only it holds an axis's labels."""
    if grid.index is None or not axes:
        return grid
    holders = [
        sum(mostly_labels(column, axis) for column in grid.cells[1:200].T[:20]) < list(axes).count(axis)
        for axis in axes
        if mostly_labels(grid.index[1:], axis)
    ]
    too_few = grid.cells.shape[1] == 1 or (len(axes) == 2 and grid.cells.shape[1] == len(axes[1].labels))
    return grid.with_index() if any(holders) or (holders and too_few) else grid


def mostly_labels(cells: Texts, axis: Axis) -> bool:
    """Say whether more than half of the cells are labels of the axis."""
    return bool(2 * (find(cells, axis) >= 0).sum() > len(cells))


def locate(cells: Texts, axis: Axis, fault: Callable[[int, str, str], DataError]) -> Integers:
    """Return each cell's position on the axis, and raise an error for one that is no label."""
    places = find(cells, axis)
    if (places >= 0).all():
        return places
    at = int(places.argmin())
    if not cells[at]:
        raise fault(at, f"the label of {axis.name} is empty", "")
    raise fault(at, f"{quoted(cells[at])} is not a label of {axis.name}", _why_unknown(cells[at], axis))


def _why_unknown(text: str, axis: Axis) -> str:
    """Return a hint on why a cell matches no label."""
    for label in axis.labels:
        if text.isdigit() and label.lstrip("0") == text.lstrip("0"):
            return f"did you mean {label!r}? Labels are text, and spreadsheets drop leading zeros"
    if re.fullmatch(r"\d{4}-\d\d-\d\d|\d\d?[-/][^\W\d]{3}|[^\W\d]{3}[-/]\d\d", text):
        return "a spreadsheet may have turned a label such as 5-9 into a date"
    known = f"its labels are {listing(map(quoted, axis.labels))}"
    if is_total(text):
        return f"remove the totals; {known}"
    return suggest(text[:200], axis.labels[:20_000], known)
