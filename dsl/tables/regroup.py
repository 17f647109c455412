"""Carries figures from one set of age groups to another."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...grammar.errors import DataError, listing, warn
from .ages import AgeRange, age_range
from .grid import Floats, distinct, quoted
from .labels import Axis, is_everyone
from .layout import table_in
from .loading import load
from .options import ReadOptions
from .strata import key_columns, read_strata
from .table import body_of, column_index, with_header

# Within an open group such as 75+, numbers are taken to halve in so many years of age.
_HALVING = 5.0
_OLD_AGE = 90  # a source that reaches this age may stand for an open group


class Overlap(NamedTuple):
    shares: Floats  # (band, group): how much of each group of the source lies in each band of the model
    cut: list[str]  # the closed groups that a band cuts through
    cut_open: str | None  # the open group, if a band cuts through it

    def note(self) -> str:
        return f"the model's ages cut through {listing(self.cut)}, which is shared out by years"


def is_of_ages(axis: Axis) -> bool:
    """Say whether the axis's labels are ages. Plain numbers are only in a dimension that is named so."""
    ranges = [age_range(label) for label in axis.labels[:200]]
    return all(ranges) and ("age" in axis.name.casefold() or not all(map(str.isdigit, axis.labels)))


def _ranges(labels: Sequence[str], whose: str) -> list[AgeRange]:
    """Return each label's ages, and refuse labels that are no ages or that overlap."""
    ranges = []
    for label in labels:
        ages = age_range(label)
        if ages is None:
            hint = 'write groups such as "0-4", "[5,20)" or "65+"'
            raise DataError(
                f"{quoted(label)} in {whose} is not a range of ages", hint=hint, code="data-label"
            )
        ranges.append(ages)
    for (first, label), (second, other) in pairwise(sorted(zip(ranges, labels, strict=True))):
        if second.low < first.high:
            hint = '"0-4" ends just before 5, and so does "[0,5)"'
            message = f"{quoted(label)} and {quoted(other)} in {whose} overlap"
            raise DataError(message, hint=hint, code="data-label")
    return ranges


def _share(group: AgeRange, band: AgeRange) -> float:
    """Return the share of the source's `group` that lies in the model's `band`."""
    low, high = max(group.low, band.low), min(group.high, band.high)
    if high <= low:
        return 0.0
    if math.isinf(group.high):
        return math.exp2((group.low - low) / _HALVING) - math.exp2((group.low - high) / _HALVING)
    return (high - low) / (group.high - group.low)


def overlap(groups: Sequence[str], source: str, axis: Axis) -> Overlap:
    """Return how the source's groups fall into the axis's bands, each of which they must cover."""
    fine = _ranges(groups, source)
    bands = _ranges(axis.labels, axis.name)
    oldest = max(group.high for group in fine)
    for label, band in zip(axis.labels, bands, strict=True):
        reached = band.low
        for group in sorted(fine):
            if group.low <= reached < group.high:
                reached = group.high
        if reached < band.high and not (band.low < reached == oldest >= _OLD_AGE):
            message = f"{source} has nothing for age {reached:g}, which {quoted(label)} holds"
            raise DataError(message, hint="add it, or change the model's ages", code="data-label")
    shares = np.array([[_share(group, band) for group in fine] for band in bands])
    is_cut = np.asarray(((shares > 0) & (shares < 1)).any(axis=0))
    cut = [(label, group) for label, group, yes in zip(groups, fine, is_cut, strict=True) if yes]
    return Overlap(
        shares,
        cut=[label for label, group in cut if math.isfinite(group.high)],
        cut_open=next((label for label, group in cut if math.isinf(group.high)), None),
    )


def refuse_open_sum(parts: Overlap, source: str, hint: str) -> None:
    """Refuse to divide an open group such as 75+ between bands."""
    if parts.cut_open:
        message = f"the model's ages cut through {parts.cut_open}, and {source} does not say how it divides"
        raise DataError(message, hint=hint, code="data-label")


def _age_axis(axes: Sequence[Axis]) -> int:
    """Return which of the axes holds the ages, and refuse unless exactly one does."""
    places = [at for at, axis in enumerate(axes) if is_of_ages(axis)]
    if len(places) != 1:
        hint = 'their labels are ranges such as "0-19" and "65+"'
        raise DataError(f"regroup needs one dimension of ages, not {len(places)}", hint=hint, code="shape")
    return places[0]


def read_regrouped(
    path: Path,
    column: str | None,
    axes: Sequence[Axis],
    by: Sequence[str] | None,
    options: ReadOptions,
    *,
    how: str,
    weights: str | None,
) -> Floats:
    """Read a long table with its own groups of age as an array over the axes, by "sum" or "mean"."""
    if how not in ("sum", "mean") or column is None or (weights and how == "sum"):
        hint = 'write table("file.csv", "column", regroup="sum"), or regroup="mean", weights="people"'
        raise DataError("this is no way to regroup", hint=hint, code="arguments")
    at = _age_axis(axes)
    table = with_header(table_in(load(path, options, column), column))
    if by is None:
        by = [table.columns[key] for key in key_columns(table, axes, column_index(table, column))]
    if len(by) != len(axes):
        raise DataError(f"by must name one column of {table.name} for each dimension", code="arguments")
    labels = distinct(body_of(table).cells[:, column_index(table, by[at])])[1]
    kept = [place for place, label in enumerate(labels) if len(labels) == 1 or not is_everyone(label)]
    if not kept:
        raise DataError(f"{table.name} has no rows of ages", code="data-layout")
    parts = overlap([labels[place] for place in kept], table.name, axes[at])
    fine_axes = [*axes[:at], Axis(axes[at].name, tuple(labels)), *axes[at + 1 :]]

    def by_age(name: str) -> Floats:
        """Return one column of the table as an array, with the ages on its last axis."""
        cells = read_strata(path, name, fine_axes, by, True, options)
        values = np.zeros([len(axis.labels) for axis in fine_axes])
        values[tuple(cells.positions.T)] = cells.values
        return np.moveaxis(values, at, -1)[..., kept]

    if parts.cut:
        warn(f"{table.name}: {parts.note()}", hint="match the file's groups to be exact", code="regrouped")
    values = by_age(column)
    if how == "sum":
        refuse_open_sum(parts, table.name, "merge the model's oldest groups, or give a finer table")
        return np.moveaxis(values @ parts.shares.T, -1, at)
    people = by_age(weights) if weights else _years([labels[place] for place in kept], parts, table.name)
    totals = people @ parts.shares.T
    if (people < 0).any() or (totals == 0).any():
        message = f"the weights in {table.name} must not be negative, nor all 0 in one of the model's groups"
        raise DataError(message, code="data-cell")
    return np.moveaxis((values * people) @ parts.shares.T / totals, -1, at)


def _years(groups: Sequence[str], parts: Overlap, source: str) -> Floats:
    """Return the years in each group, as the weights of a mean that was given none."""
    years = np.array([ages.high - ages.low for ages in _ranges(groups, source)])
    is_open = np.isinf(years)
    if ((parts.shares[:, is_open] > 0).any(axis=1) & (parts.shares[:, ~is_open] > 0).any(axis=1)).any():
        hint = 'name a column of people: weights="count"'
        raise DataError(
            f"a mean over an open group of ages in {source} needs weights", hint=hint, code="arguments"
        )
    return np.where(is_open, 1.0, years)
