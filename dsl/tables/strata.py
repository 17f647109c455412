"""Reads long tables: the labels of a dimension, and one value for each stratum."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...grammar import limits
from ...grammar.errors import DataError, listing, warn
from .grid import Floats, Grid, Integers, distinct, is_counter, quoted
from .labels import (
    Axis,
    find,
    fold,
    locate,
    matching,
    total_rows,
    unguarded,
    warn_of_total,
    with_labels_from_index,
    words_of,
)
from .layout import after_a_gap, table_in
from .loading import load
from .numbers import is_number
from .options import ReadOptions
from .table import Table, body_of, column_index, numbers_at, title_of, with_header


class Cells(NamedTuple):
    positions: Integers  # One row for each value, one column for each axis, from 0.
    values: Floats


_TITLE = re.compile(
    r"\b(?:name|label|code?|id|key|x|v1|region|place|location|area|town|cit(?:y|ie)|count(?:r?y|r?ie)|state"
    r"|province"
    r"|district|patch|zone|site|age|group|sex|strat(?:um|a)|nom[eb]?|nombre|codigo|municip\w+|cidade|regiao"
    r"|estado"
    r"|uf|kreis|land)(?:s|es)?\b"
)


def _may_lack_header(grid: Grid, names: Sequence[str]) -> bool:
    """Say whether the first row is like the others, and says nothing that a title would."""
    first = grid.cells[0]
    below = grid.cells[1:50]
    if grid.rows[0] == 0 or not first[0] or not len(below):
        return False
    if len(first) > 1:
        numeric = [place for place in range(1, len(first)) if all(map(is_number, below[:, place]))]
        is_year = [bool(re.fullmatch(r"(?:19|20)\d\d", first[place])) for place in numeric]
        if not numeric or all(is_year) or not all(is_number(first[place]) for place in numeric):
            return False
        if len(numeric) > 2 and is_counter(first[numeric]):
            return False
    words = words_of(first[0])
    if _TITLE.search(words) and not any(_TITLE.search(words_of(cell)) for cell in below[:, 0]):
        return False
    if words and any(words in words_of(name) for name in names) and len(words) > 2:
        return False
    return any(_style(cell) == _style(first[0]) for cell in below[:, 0])


def _style(text: str) -> tuple[bool, bool, bool]:
    return text[:1].isupper(), text.isupper(), any(map(str.isdigit, text))


def read_labels(path: Path, column: str | None, options: ReadOptions, dimension: str = "") -> tuple[str, ...]:
    """Read the different texts of a column, in order of first appearance."""
    grid = table_in(load(path, options, column), column)
    # A name of a column does not start with a digit as codes and age groups do.
    bare = column is None and all(cell[:1].isdigit() for cell in grid.cells[:2, 0])
    if options.header is not None:
        bare = options.header == "no"
    elif column is None and not bare and _may_lack_header(grid, [dimension, path.stem]):
        warn(
            f"{grid.name}, row {grid.rows[0]}: {quoted(grid.cells[0, 0])} is taken as the header, but looks"
            " like a label",
            hint='give header="no" if the list has no header, or header="yes"',
            code="data-layout",
        )
    table = _without_header(grid) if bare else with_header(grid)
    place = _unnumbered(table, 1)[0] if column is None else column_index(table, column)
    body = body_of(table)
    codes, texts = distinct(body.cells[:, place])
    labels = [unguarded(text).replace("\u00a0", " ") for text in texts]
    if not labels:
        raise DataError(f"{table.name} has a header and no rows")
    if "" in labels:
        raise body.fault(
            (codes == labels.index("")).argmax(), f"the cell in {title_of(table, place)} is empty"
        )
    if len(labels) > limits.LABELS:
        raise DataError(f"{table.name} has {len(labels):,} labels, and the limit is {limits.LABELS:,}")
    spellings: dict[str, str] = {}
    for label in labels:
        spellings.setdefault(fold(label), label)
    last = labels[-1]
    like_a_note = len(last.split()) > 2 and (last.endswith(".") or after_a_gap(body)[codes.argmax()])
    if len(labels) > 1 and (like_a_note or fold(last) == "total"):
        place_in_file = f"{table.name}, row {body.rows[codes.argmax()]}"
        warn(
            f"{place_in_file}: {quoted(last)} is taken as a label", hint="remove it if it is a note or a sum"
        )
    if len(labels) < len(codes):  # Where labels repeat anyway, another spelling is one more repeat.
        return tuple(spellings.values())
    twin = next((label for label in labels if spellings[fold(label)] != label), None)
    if twin:
        warn(f"{table.name}: {quoted(spellings[fold(twin)])} and {quoted(twin)} are taken as two labels")
    return tuple(dict.fromkeys(labels))


def read_strata(
    path: Path,
    column: str | None,
    axes: Sequence[Axis],
    by: Sequence[str] | None,
    complete: bool,
    options: ReadOptions,
) -> Cells:
    """Read a value for each stratum that has a row. If `complete`, every stratum needs one."""
    wanted = column or (by[0] if by else None)
    grid = with_labels_from_index(table_in(load(path, options, wanted), wanted), [] if by else axes)
    table = with_header(grid) if wanted else _keyed_table(grid, axes)
    value = None if column is None else column_index(table, column)
    if by is None:
        keys = key_columns(table, axes, value)
    elif len(by) != len(axes):
        raise DataError(f"by must name one column of {table.name} for each of {_names(axes)}, not {len(by)}")
    else:
        keys = [column_index(table, name) for name in by]
        if len(set(keys)) < len(keys):
            raise DataError(f"by names a column of {table.name} twice")
    table = _without_totals(table, keys, axes)
    positions = _positions(table, keys, axes, complete)
    return Cells(positions, np.ones(len(positions)) if value is None else numbers_at(table, value, False))


def only_values(grid: Grid, axes: Sequence[Axis], column: str | None = None) -> Cells:
    """Read the one column of values of a complete long table, or of several the one titled `column`."""
    table = _keyed_table(grid, axes)
    keys = key_columns(table, axes, None)
    rest = [place for place in _unnumbered(table, len(axes) + 1) if place not in keys]
    table = _without_totals(table, keys, axes)
    numeric = [place for place in rest if any(map(is_number, body_of(table).cells[:20, place]))] or rest
    if len(numeric) == 2 and numeric[0] == 0 and is_counter(body_of(table).cells[:, 0]):
        numeric = numeric[1:]
    numeric = [place for place in numeric if column and place in matching(column, table.columns)] or numeric
    if len(numeric) != 1:
        present = f"it has {listing(title_of(table, place) for place in numeric) or 'none'}"
        raise DataError(f"{table.name} needs one column of values beside {_names(axes)}, and {present}")
    return Cells(_positions(table, keys, axes, True), numbers_at(table, numeric[0], False))


def key_columns(table: Table, axes: Sequence[Axis], value: int | None) -> list[int]:
    """Return each axis's column of labels: the one of its name, or else the first that is left."""
    names = [axis.name for axis in axes]
    named = {
        name: column_index(table, name)
        for name in names
        if names.count(name) == 1 and matching(name, table.columns)
    }
    named = {name: place for name, place in named.items() if place != value}
    spare = [
        place
        for place in _unnumbered(table, len(axes) + (value is not None))
        if place != value and place not in named.values()
    ]
    if len(spare) + len(named) < len(axes):
        raise DataError(
            f"{table.name} needs a column of labels for each of {_names(axes)}",
            hint=f"its columns are {listing(map(quoted, table.columns))}",
        )
    return [named[name] if name in named else spare.pop(0) for name in names]


def _without_totals(table: Table, keys: Sequence[int], axes: Sequence[Axis]) -> Table:
    """Return the table without the rows labelled as totals, with a warning."""
    totals = np.zeros(len(table.rows), dtype=bool)
    for key, axis in zip(keys, axes, strict=True):
        totals |= total_rows(body_of(table).cells[:, key], axis)
    if not totals.any():
        return table
    warn_of_total(table.name, f"row {table.rows[totals.argmax()]}")
    return table.take(~totals)


def _names(axes: Sequence[Axis]) -> str:
    return f"[{', '.join(axis.name for axis in axes)}]"


def _unnumbered(table: Table, needed: int) -> list[int]:
    """Return the columns, without the row numbers that pandas and R write first if they can be spared."""
    places = list(range(len(table.columns)))
    spare = any(table.columns) and not table.columns[0] and len(places) > needed
    return places[1:] if spare and is_counter(body_of(table).cells[:, 0]) else places


def _without_header(grid: Grid) -> Table:
    return Table(("",) * grid.cells.shape[1], grid, grid)


def _keyed_table(grid: Grid, axes: Sequence[Axis]) -> Table:
    """Return the grid as a table, which has no header if its first row already holds labels."""
    first = grid.cells[0]
    known = [find(first[n : n + 1], axis)[0] >= 0 for n, axis in enumerate(axes[: len(first)])]
    return _without_header(grid) if any(known) else with_header(grid)


def _positions(table: Table, keys: list[int], axes: Sequence[Axis], complete: bool) -> Integers:
    """Return each row's position on each axis, and refuse a stratum that is repeated or missing."""
    body = body_of(table)
    positions = np.empty((len(body.rows), len(axes)), dtype=np.int64)
    for n, (key, axis) in enumerate(zip(keys, axes, strict=True)):

        def fault(row: int, problem: str, hint: str, key: int = key) -> DataError:
            return body.fault(row, f"in {title_of(table, key)}, {problem}", hint)

        positions[:, n] = locate(body.cells[:, key], axis, fault)

    def stratum(position: Sequence[int]) -> str:
        parts = (f"{axis.name} {quoted(axis.labels[at])}" for axis, at in zip(axes, position, strict=True))
        return ", ".join(parts) or "the value"

    order = np.lexsort(positions.T[::-1]) if axes else np.arange(len(positions))
    ordered = positions[order]
    repeats = np.flatnonzero((ordered[1:] == ordered[:-1]).all(axis=1))
    if len(repeats):
        at = repeats[order[repeats + 1].argmin()]
        raise body.fault(order[at + 1], f"{stratum(ordered[at])} is already in row {body.rows[order[at]]}")
    missing = math.prod(len(axis.labels) for axis in axes) - len(positions)
    if complete and missing:
        every = itertools.product(*(range(len(axis.labels)) for axis in axes))
        pairs = itertools.zip_longest(every, map(tuple, ordered.tolist()))
        absent = next(expected for expected, actual in pairs if expected != actual)
        more = f", nor for {missing - 1:,} more" if missing > 1 else ""
        raise DataError(
            f"{table.name} has no row for {stratum(absent)}{more}",
            hint="add what is missing, or give table(...) a default",
        )
    return positions
