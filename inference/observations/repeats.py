"""Deals with rows of one stratum that share a time: they are added up, kept as replicates, or refused."""

from __future__ import annotations

import re

import numpy as np

from ...dsl.ir.arrays import Floats, Ints
from ...dsl.ir.model import Clock
from ...dsl.tables import Table
from ...dsl.tables.cells import Readings
from ...dsl.tables.dates import is_date
from ...dsl.tables.grid import distinct
from ...dsl.tables.labels import words_of
from ...dsl.tables.numbers import is_gap, is_number
from ...dsl.tables.table import body_of, column_index
from ...dsl.tables.times import version_column
from ...grammar.errors import DataError
from .column_roles import ColumnRole, Rule, combined
from .dataset import Remarks, Reports, SeriesRequest, format_time
from .options import flag

_REPLICATE_TITLE = re.compile(
    r"(?:\w+ )?(?:rep|replic\w*|duplicate|sample|specimen|aliquot|well|run|assay|batch|lab|laboratory|survey"
    r"|study|note|comment)s? ?(?:\w+)?|id|"
)


def summed_by_time(reports: Reports, wanted: SeriesRequest, remarks: Remarks) -> Reports:
    """Add up the values of each time, and combine each `column()` as its role requires."""
    firsts = np.flatnonzero(np.diff(reports.times.last, prepend=-np.inf))
    cells = reports.cells
    blank = np.isnan(cells.low)
    empty = np.logical_and.reduceat(blank, firsts)
    partial = blank & ~np.repeat(empty, np.diff(firsts, append=len(blank)))
    if partial.any():
        remarks.add_finding(
            f"{reports.place(partial.argmax())}: {wanted.column} adds up rows of which {partial.sum():,} have"
            " no value",
            f"they add nothing; if their cells mean 0, say so as in {flag('zero', '-')}",
            "data-cell",
        )

    def added(values: Floats) -> Floats:
        return np.where(empty, np.nan, np.add.reduceat(np.where(blank, 0, values), firsts))

    extra = {}
    for title, column in reports.extra.items():
        rule = wanted.role_of(title).over_rows or _rule_of_factor(reports, title, firsts, remarks)
        extra[title] = combined(column, rule, firsts, np.where(blank, 0.0, 1.0))
    withheld, dashes = (empty & np.logical_or.reduceat(x, firsts) for x in (cells.withheld, cells.dashes))
    totals = Readings(added(cells.low), added(cells.high), withheld, dashes)
    return Reports(reports.file, reports.rows[firsts], reports.times.take(firsts), totals, extra)


def _rule_of_factor(reports: Reports, title: str, firsts: Ints, remarks: Remarks) -> Rule:
    """Tell by its values whether a factor is an exposure, which adds up, or a share, which does not."""
    column = reports.extra[title]
    known = column[~np.isnan(column)]
    differs = np.fmax.reduceat(column, firsts) > np.fmin.reduceat(column, firsts)
    hint = "if that is wrong, give a file with one row for each time"
    if known.max(initial=0) > 1 and not (known % 1).any():
        if differs.any():
            remarks.note(f"`{title}` is added up over the rows of each time, as a number of people or tests.")
        else:
            problem = f"{title!r} is the same in all rows of a time, and is added up as a number of people"
            remarks.add_finding(f"{reports.place(0)} on: {problem}", hint)
        return "add"
    if differs.any():
        problem = f"{title!r} differs between the rows that are added up, and is averaged as a share"
        remarks.add_finding(f"{reports.place(firsts[differs.argmax()])}: {problem}", hint)
    return "average"


def check_replicates(
    reports: Reports, table: Table, value: int, wanted: SeriesRequest, clock: Clock, remarks: Remarks
) -> None:
    """Refuse repeated times unless they are independent samples. `table` has the same rows as `reports`."""
    repeats = np.flatnonzero(np.diff(reports.times.last) == 0)
    roles: list[ColumnRole] = [wanted.role_of(title) for title in wanted.extra]
    values = reports.cells.low
    is_sample = any(role.is_trials for role in roles)
    is_concentration = (
        wanted.continuous and wanted.kind != "total" and bool((values[np.isfinite(values)] % 1).any())
    )
    cells = body_of(table).cells
    read = [value, *(column_index(table, title) for title in wanted.extra)]
    are_copies = bool((cells[repeats][:, read] == cells[repeats + 1][:, read]).all())
    label = _telling_column(table, repeats, read)
    may_repeat = wanted.may_repeat and (wanted.kind == "level" or is_sample or is_concentration)
    # Without a density to say that rows are samples, one repeated time is more likely a slip.
    is_slip = wanted.span is None and len(repeats) == 1
    if may_repeat and label is None and not (are_copies or is_slip):
        remarks.note(
            f"{len(repeats):,} of the rows of `{wanted.column}` repeat a time, and each is taken as an"
            f" independent sample. To add them up instead, match 'sum({table.columns[value]})'."
        )
        return

    first = repeats[0]
    hint = (
        f"to add the rows of one time up, match 'sum({table.columns[value]})'; to count them, match 'count()'"
    )
    if label is not None:
        title = table.columns[label]
        if is_date(cells[first, label]):
            hint = f"to take the last version of each, give {flag('latest', title)}; {hint}"
        else:
            hint = (
                f"to pick one place, give --where '{title}={cells[first, label]}' (where= in Python); {hint}"
            )
            hint += f"; to take each as a sample, rename {title!r} to 'replicate'" * may_repeat
    when = f"{'the date ' * bool(clock.origin)}{format_time(clock, reports.times.last[first])}"
    message = f"{reports.place(first + 1)}: {when} is already in row {reports.rows[first]}"
    raise DataError(message, hint=hint, code="data-time")


def _telling_column(table: Table, repeats: Ints, read: list[int]) -> int | None:
    """Return a column that tells rows of one time apart as places or versions: names first, then codes."""
    cells = body_of(table).cells
    names, codes, dates = [], [], []
    for index, title in enumerate(table.columns):
        if index in read or title == version_column(table) or _REPLICATE_TITLE.fullmatch(words_of(title)):
            continue
        if (cells[repeats, index] == cells[repeats + 1, index]).all():
            continue
        texts = [text for text in distinct(cells[:, index])[1] if not is_gap(text)]
        if any(map(is_date, texts[:20])):
            dates.append(index)
        elif not all(map(is_number, texts)):
            names.append(index)
        elif all(map(str.isdigit, texts)) and (cells[repeats, index] != cells[repeats + 1, index]).all():
            # A code comes back at each time, unlike another measurement.
            codes += [index] * (2 * len(texts) <= len(cells))
    return next(iter(names + codes + dates), None)
